"""A prior for images that have edges, and that move in few places: a Gaussian scale mixture.

Each function of time has an image c. At each pixel its value and its gradient have variances u and v of their own:

    −2 log p(c) = Σ (c² / u + |∇c|² / v) / 3.

A complex image is first turned by the smoothed phase of the still one, so that its second part is mostly small.
Expectation maximisation sets u and v to the posterior mean squares about that pixel, at like frequencies. As in
approximate message passing, the error at held-out data gives the noise with which a pixel is measured.
"""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ndmd_fast.inference.conjugate_gradients import conjugate_gradients
from ndmd_fast.inference.matrix_free.problem import SETTINGS
from ndmd_fast.inference.matrix_free.solver import Solver, dot, pull_back

_TERMS = 3  # the value, and the differences along y and x


class LocalSolver(Solver):
    """For linear measurements of all the pixels.

    Attributes:
        local_variance: (2, J, C, ny, nx) u and v.
    """

    def start_near(self, other: Solver) -> LocalSolver:
        self.mean = torch.tensordot(self._overlap(other), other.mean, 1)
        self.noise, self._gain = other.noise, other._gain
        self._linearise()
        self.find_phase()
        self.local_variance = self._pooled(self._squares())
        self.local_variance += self.local_variance.mean((3, 4), keepdim=True)
        self.local_variance += SETTINGS.local_start * other.noise / self._pixel_gain
        return self

    def solve(self, iterations: int | None = None, tolerance: float | None = None) -> None:
        most = SETTINGS.local_iterations[iterations is not None]
        self.mean, self.converged = self._solution(self._target, self.noise, 0.0, self._images(), most), True

    def learn(self) -> None:
        squares = self.residuals().square()
        held_out, fitted = squares[self.used == 0], squares[self.used > 0]
        # Clipped, or a few measurements would outweigh the rest, as the centre of k-space does.
        error, variance = float(held_out.clamp(max=held_out.quantile(SETTINGS.clip)).mean()), self.local_variance
        self.find_phase()
        measured = error / self._pixel_gain * variance.new_tensor([1, 2]).view(2, 1, 1, 1, 1)
        self.local_variance = self._pooled(self._squares() + variance * measured / (variance + measured))
        typical, floor = float(held_out.median()) / 0.455 + 1e-30, self.problem.noise_floor  # the median of χ²₁
        # A fit shrinks the residuals of its own data by the same factor as it swells those of others.
        shrink = min(float(fitted.median()) / 0.455 / typical, 1) ** 0.5
        self.understated = shrink * typical > SETTINGS.understated * floor
        stated = self.problem.noise_known and not self.understated
        self.noise = max(floor if stated else min(self.noise, typical), SETTINGS.least_noise * error, floor)
        self.freedom = (1 - shrink) * len(fitted)
        self.variance = self.bands.mean(self.mean.square()) + 1e-16

    def draw(self, iterations: int) -> Tensor:
        """The solution for noise alone, under a prior whose terms are centred on draws from it."""
        value, slope = (_TERMS * self.local_variance) ** -0.5
        own, down, across = self._normal(torch.Size([_TERMS, *self._images().shape]))
        force = _add_divergence(value * own, (slope * down)[..., 1:, :], (slope * across)[..., 1:])
        noise = max(self.noise, self.error)  # what the prior misses is noise to it too
        data = noise**0.5 * self._normal(self.used.shape)
        return self._solution(data, noise, force, torch.zeros_like(own), iterations)

    def _solution(self, target: Tensor, noise: float, force: Tensor | float, images: Tensor, most: int) -> Tensor:
        """The coefficients after up to `most` steps from these `images`."""
        weight, (value, slope) = self.used / noise, 1 / (_TERMS * self.local_variance)

        def curvature(images: Tensor, data: Tensor | float = 0.0) -> Tensor:
            with torch.enable_grad():
                model = self._response(
                    self._turned(point := images.detach().requires_grad_(), 1).flatten(1), self.dynamics
                )
            total = pull_back(model, point, weight * (model.detach() - data)).addcmul_(value, images)
            return _add_divergence(
                total, images.diff(dim=2).mul_(slope[..., 1:, :]), images.diff().mul_(slope[..., 1:])
            )

        inverse = 1 / (self._pixel_gain / noise + value + 4 * slope)
        steps = conjugate_gradients(curvature, inverse, images, force - curvature(images, target), dot)
        for done, (size, fall) in enumerate(steps):
            if done == most or size == 0 or max(size, fall) < SETTINGS.local_tolerance * self.freedom:
                break
            self.iterations += 1
        return self.problem.space.analyse(self._turned(images, 1))

    def find_phase(self) -> None:
        still = self._smoothed(
            self.problem.space.on_lattice(self.mean[0], self.problem.space.lattice), SETTINGS.phase_pixels
        )
        phase = torch.atan2(still[-1], still[0])
        self._cosine, self._sines = phase.cos(), torch.stack([-phase.sin(), phase.sin()])

    def _turned(self, images: Tensor, sign: int) -> Tensor:
        if images.shape[1] == 1:
            return images
        return (self._cosine * images).addcmul_(self._sines, images.flip(1), value=sign)

    def _smoothed(self, images: Tensor, pixels: float) -> Tensor:
        rows, columns = (self._tensor(_average(np.arange(count) / pixels)) for count in images.shape[-2:])
        return rows @ (images @ columns.T)

    def _images(self) -> Tensor:
        images = self.problem.space.expand(self.mean).view(*self.mean.shape[:2], *self.problem.space.lattice)
        return self._turned(images, -1)

    def _squares(self) -> Tensor:
        """Of the values and of the differences."""
        images = self._images()
        slopes = pad(images.diff(dim=2).square(), (0, 0, 1, 0)) + pad(images.diff().square(), (1, 0))
        squares = torch.stack([images.square(), slopes / 2]) + 1e-20
        return squares.lerp(squares.mean(2, keepdim=True), SETTINGS.local_sharing)

    def _pooled(self, squares: Tensor) -> Tensor:
        """Averaged over the nearest pixels; and in shape, though not in level, over the continuum's nearest orders."""
        orders = np.r_[-10 * np.arange(self.basis.sharp, 0, -1), np.log(self.basis.orders + 0.5)]
        squares = self._smoothed(squares, SETTINGS.local_pixels)
        level = squares.mean((3, 4), keepdim=True)
        shapes = self._tensor(_average(orders / SETTINGS.local_log_order)) @ (squares / level).flatten(2)
        return level * shapes.view_as(squares)

    @property
    def _pixel_gain(self) -> float:
        return float(self._diagonal().mean()) / math.prod(self.problem.space.lattice)


def _add_divergence(total: Tensor, down: Tensor, across: Tensor) -> Tensor:
    """Add the transposes of the differences along y and x."""
    total[..., 1:, :].add_(down)
    total[..., :-1, :].sub_(down)
    total[..., 1:].add_(across)
    total[..., :-1].sub_(across)
    return total


def _average(places: np.ndarray) -> np.ndarray:
    """The matrix of a Gaussian running mean of unit width."""
    distance = np.abs(np.subtract.outer(places, places))
    weights = np.exp(-(distance**2) / 2) * (distance < 4)
    return weights / weights.sum(1, keepdims=True)
