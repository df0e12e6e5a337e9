"""The likelihood of measurements through a user's operator."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ndmd_fast import ops
from ndmd_fast.fields.gaussian import GaussianLikelihood, Readings
from ndmd_fast.inference.matrix_free.solver import pull_back
from ndmd_fast.model import ModeField, pixel_centres

_MOST_SMALL_VALUES = 60_000  # in a pass of the operator; a second thread paid from about here
Function = Callable[[Tensor], Tensor]


class OperatorLikelihood(GaussianLikelihood):
    """`measure` maps the model's movie (T, ny, nx) to real measurements (N,). `linear` allows a constant term."""

    def __init__(self, measure: Function, linear: bool, shape: tuple[int, int], readings: Readings):
        super().__init__(readings)
        # In a tuple, or an operator that is a module would have its own parameters trained.
        self._measure = (measure,)
        self.linear, self.shape = linear, shape
        self._y, self._x = (pixel_centres(count, readings.device) for count in shape)

    @property
    def has_small_steps(self) -> bool:
        return max(len(self.values), len(self.times) * self.shape[0] * self.shape[1]) <= _MOST_SMALL_VALUES

    def locate(self, field: ModeField) -> Tensor:
        return field.on_grid(self._x, self._y).flatten(1)

    def predict(self, modes: Tensor, dynamics: Tensor) -> Tensor:
        return self._measure[0](self._movie(modes, dynamics))

    def linearise(self, modes: Tensor, dynamics: Tensor) -> tuple[Callable[[Tensor, Tensor], Tensor], Tensor]:
        """The operator's tangent at this movie, and the data less what the tangent leaves out."""
        movie = self._movie(modes, dynamics)
        tangent = Tangent(self._measure[0], movie, self.linear)
        target = self.weights * (self.values - tangent.value + tangent.push(movie))
        return lambda modes, dynamics: self.weights * _Apply.apply(self._movie(modes, dynamics), tangent), target

    def _movie(self, modes: Tensor, dynamics: Tensor) -> Tensor:
        return ops.synthesis(modes, dynamics, backend=self.backend).unflatten(1, (-1, self.shape[1]))


class Tangent:
    """Products with a function's Jacobian at one point, and with its transpose."""

    def __init__(self, function: Function, point: Tensor, linear: bool = False):
        self._function, self._linear = function, linear
        with torch.enable_grad():
            self._point = point.detach().clone().requires_grad_()
            self._output = function(self._point)
        self.value = self._output.detach()
        self._at_zero = function(torch.zeros_like(point)).detach() if linear else self.value
        self._twice = None if linear else self._transposed_graph()

    def pull(self, vector: Tensor) -> Tensor:
        gradient = pull_back(self._output, self._point, vector)
        return gradient if self._linear else gradient.nan_to_num(0, 0, 0)  # at a kink, no direction is better

    def push(self, direction: Tensor) -> Tensor:
        if self._twice is not None:
            return pull_back(*self._twice, direction).nan_to_num(0, 0, 0)
        size = torch.stack(direction.aminmax()).abs().max().clamp(min=1e-30)
        with torch.no_grad():
            if self._linear:
                return (self._function(direction / size) - self._at_zero) * size
            return self.difference(direction / size) * size

    def difference(self, direction: Tensor, step: float = 0.02) -> Tensor:
        """The push along a direction of order one, from the function's values alone."""
        ahead, behind = (self._function(self._point.detach() + sign * step * direction) for sign in (1, -1))
        return ((ahead - behind) / (2 * step)).nan_to_num(0, 0, 0)

    def _transposed_graph(self) -> tuple[Tensor, Tensor] | None:
        """The pull is linear in its vector, so its own derivative is the push. None if torch cannot take that."""
        with torch.enable_grad():
            vector = torch.zeros_like(self._output, requires_grad=True)
            try:
                pulled = torch.autograd.grad(torch.dot(self._output, vector), self._point, create_graph=True)[0]
                pushed = torch.autograd.grad(pulled.sum(), vector, retain_graph=True)[0]
            except RuntimeError:
                return None
        # A hand-written backward pass can drop part of the graph without any error.
        probe = torch.cos(torch.arange(len(pushed), device=pushed.device, dtype=torch.float32) ** 2.0)
        terms = probe * pushed.nan_to_num(0, 0, 0)
        return (pulled, vector) if (terms.sum() - self.pull(probe).sum()).abs() <= 1e-2 * terms.norm() + 1e-6 else None


class _Apply(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, movie: Tensor, tangent: Tangent) -> Tensor:
        ctx.tangent = tangent
        return tangent.push(movie)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return ctx.tangent.pull(gradient), None
