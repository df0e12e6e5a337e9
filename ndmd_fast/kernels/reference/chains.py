"""The instructions of `kernels.instructions`, and Langevin steps on their potential, for many chains in plain torch."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ndmd_fast.kernels import instructions
from ndmd_fast.kernels.instructions import Elementwise, Instruction, Misfit, Movie, Product, Program, Sums

_MIRROR = [[1, 1, 1, 1], [1, -1, 1, -1], [1, 1, -1, -1], [1, -1, -1, 1]]  # from the four parts to the four quadrants


def _exp(values: Tensor) -> Tensor:
    """Beyond the clamp it keeps its slope."""
    bound = instructions.LARGEST_EXPONENT
    return (values.detach().clamp(-bound, bound) + (values - values.detach())).exp()


def _uniform(counter: Tensor) -> Tensor:
    """With unit variance, from a hash of the low 32 bits."""
    for shift, factor in ((16, 0x7FEB352D), (15, 0x2C1B3C6D)):
        counter = counter & 0xFFFFFFFF
        counter = (counter ^ counter >> shift) * factor
    return (((counter & 0xFFFFFFFF) >> 9) * 2.0**-23 - 0.5) * 12**0.5


class ReferenceChains:
    """`values` is (groups, nodes, lanes), with one chain in each lane of each group. Here all are one group."""

    def __init__(self, program: Program, count: int, device: torch.device, dtype: torch.dtype = torch.float32):
        self.lanes, self._adjoints = count, program.adjoints
        self.values = torch.zeros((1, 2 * program.adjoints, count), dtype=dtype, device=device)
        self._nodes, self._pending = self.values[0], dict[int, tuple[Tensor, ...]]()
        self._nodes[0] = 1
        self._parameters, self._steps = self._tensor(program.parameters), list(map(self._step, program.instructions))

    def evaluate(self) -> None:
        for step in self._steps:
            step()

    def advance(self, state: tuple[Tensor, ...], steps: int, friction: float, stiffness: float, pace: float) -> None:
        """BAOAB steps (Leimkuhler and Matthews 2013) at a fixed speed, as in microcanonical Langevin dynamics.

        The state is velocity, squares, scale (1, parameters, chains), step and keys (1, chains), sums (1, W, chains)
        and the W nodes that they add up. `squares` sums the squared gradient. Each step's length moves, at this `pace`,
        to where (length × frequency)² of the stiffest directions is `stiffness`.
        """
        velocity, squares, scale, step, keys = (each[0] for each in state[:5])
        sums, watched = state[5][0], state[6]
        nodes, places, size = self._nodes, self._parameters, len(self._parameters)
        counter, last = keys.long() + torch.arange(size, device=nodes.device)[:, None], None
        for count in range(steps):
            self.evaluate()
            sums += nodes[watched]
            gradient = nodes[places + self._adjoints] + nodes[places]
            squares.addcmul_(gradient, gradient)
            force, factor = gradient * scale, torch.ones_like(step)
            if last is not None:
                found = step * (force - last).square().sum(0) / ((force - last) * velocity).sum(0).abs()
                factor = 1 + pace * (1 - found / stiffness).clamp(min=-2)
            before = (velocity - step * force).clamp(-instructions.FASTEST, instructions.FASTEST)
            kept, last = (-friction * step).exp(), force
            before *= before.square().mean(0).rsqrt()
            velocity.copy_(kept * before + (1 - kept**2).sqrt() * _uniform(counter + count * size))
            nodes.index_add_(0, places, step / 2 * scale * (before + velocity))
            step.mul_(factor).clamp_(max=instructions.LONGEST_STEP)

    def _tensor(self, table: np.ndarray) -> Tensor:
        real = self.values.dtype
        dtype = {"f": real, "c": real.to_complex(), "b": torch.bool}.get(table.dtype.kind, torch.long)
        return torch.tensor(table, dtype=dtype, device=self.values.device)

    def _block(self, first: int, *shape: int) -> Tensor:
        return self._nodes[first : first + int(np.prod(shape))].view(*shape, self.lanes)

    def _step(self, instruction: Instruction) -> Callable[[], object]:
        nodes, lanes = self._nodes, self.lanes
        match instruction:
            case Sums(out, ends, first, second, weight):
                rows = np.repeat(np.arange(len(out)), np.diff(ends, prepend=0))
                return partial(self._sums, *map(self._tensor, (out, rows, first, second, weight[:, None])))
            case Elementwise(name, start, inputs):
                function, places = _exp if name == "exp" else getattr(torch, name), self._tensor(inputs)
                return lambda: self._block(start, len(places)).copy_(function(nodes[places]))
            case Product(height, width, depth, start, left, left_strides, right, right_strides, table):
                to = self._block(start, height, width)
                b = nodes.as_strided((depth, width, lanes), (*np.multiply(right_strides, lanes), 1), right * lanes)
                if table is not None:
                    a = self._tensor(table).as_strided((height, depth), left_strides)
                    return lambda: to.copy_(torch.tensordot(a, b, 1))
                a = nodes.as_strided((height, depth, lanes), (*np.multiply(left_strides, lanes), 1), left * lanes)
                return lambda: to.copy_(torch.einsum("rdb,dcb->rcb", a, b))
            case Movie(adjoint=True):
                return partial(self._movie_adjoint, instruction)
            case Movie():
                return partial(self._movie, instruction, *map(self._tensor, _movie_tables(instruction)))
            case Misfit():
                return partial(self._misfit, instruction, *map(self._tensor, _misfit_tables(instruction)))

    def _sums(self, out: Tensor, rows: Tensor, first: Tensor, second: Tensor, weight: Tensor) -> None:
        terms = self._nodes.index_select(0, first).mul_(self._nodes.index_select(0, second)).mul_(weight)
        self._nodes.index_copy_(0, out, terms.new_zeros(len(out), self.lanes).index_add_(0, rows, terms))

    def _movie_blocks(self, movie: Movie, offset: int) -> tuple[Tensor, Tensor, Tensor]:
        (frames, points, _), (pixels, functions) = movie.cycles.shape, movie.functions.shape
        return (
            self._block(movie.still + offset, movie.channels, 4, pixels),
            self._block(movie.weights + offset, frames, movie.channels, functions),
            self._block(movie.visibilities + offset, frames, movie.channels, 2 * points),
        )

    @torch.enable_grad()
    def _movie(self, movie: Movie, mirror: Tensor, functions: Tensor, fourier: Tensor) -> None:
        *given, out = self._movie_blocks(movie, 0)
        still, weights = (each.clone().requires_grad_() for each in given)
        fields = (mirror @ still.flatten(2)).view(movie.channels, -1, self.lanes) + functions @ weights
        frames = _exp(fields[:, :1])
        if movie.channels > 1:
            shares = fields[:, 1:] * (1 + fields[:, 1:].square().sum(1, keepdim=True)).rsqrt()
            frames = torch.cat([frames, frames * shares], 1)
        self._pending[movie.visibilities] = still, weights, (visibilities := fourier[:, None] @ frames)
        out.copy_(visibilities.detach())

    def _movie_adjoint(self, movie: Movie) -> None:
        *inputs, visibilities = self._pending.pop(movie.visibilities)
        *slopes, incoming = self._movie_blocks(movie, self._adjoints)
        for slope, values in zip(slopes, torch.autograd.grad(visibilities, inputs, incoming), strict=True):
            slope.copy_(values)

    def _misfit(
        self, misfit: Misfit, observed: Tensor, group: Tensor, first: Tensor, second: Tensor, absent: Tensor
    ) -> None:
        rows, (groups, stations) = len(observed), absent.shape
        model = torch.complex(*self._block(misfit.model, rows, 2).unbind(1))
        weights, calibrated = self._block(misfit.weights, rows), observed[:, None]
        volume, log_determinant = torch.zeros_like(model), weights.new_zeros(())
        if stations:
            pairs, phased = (group * stations + first) * stations + second, (first > second)[:, None]
            coupling = model.new_zeros(groups * stations**2, self.lanes)
            coupling.index_add_(0, pairs, phased * weights * calibrated * model.conj())
            coupling = coupling.view(groups, stations, stations, -1).movedim(-1, 1)
            phasor, slope, log_determinant = _station_phases(coupling + coupling.mH, absent)
            volume = calibrated * slope[group, :, first, second].conj()
            calibrated = calibrated * phasor[group, :, first].conj() * phasor[group, :, second]
        residual = model - calibrated
        squares, pull = (residual * residual.conj()).real, weights * (residual + volume / 2)
        self._nodes[misfit.out] = ((weights * squares).sum(0) + log_determinant) / 2
        self._block(misfit.weights + self._adjoints, rows).copy_((squares + (volume * model.conj()).real) / 2)
        self._block(misfit.model + self._adjoints, rows, 2).copy_(torch.stack([pull.real, pull.imag], 1))


def _movie_tables(movie: Movie) -> tuple[np.ndarray, ...]:
    """The mirror; the functions on all P pixels of the four quadrants (P, J); and the transforms (T, 2 × points, P)."""
    mirror, widths = np.array(_MIRROR, float), np.diff(movie.line_ends, prepend=0)
    part = np.repeat(np.arange(4), np.diff(movie.function_ends, prepend=0))
    functions = (mirror[:, None, part] * movie.functions).reshape(4 * len(movie.functions), len(part))
    x, y = np.concatenate([np.arange(width) for width in widths]), np.repeat(np.arange(len(widths)), widths)
    places = np.array([np.outer(mirror[1], x + 0.5).ravel(), np.outer(mirror[2], y + 0.5).ravel()])
    angles = 2 * np.pi * movie.cycles @ places
    return mirror, functions, np.stack([np.cos(angles), np.sin(angles)], 2).reshape(len(angles), -1, len(functions))


def _misfit_tables(misfit: Misfit) -> tuple[np.ndarray, ...]:
    group = np.repeat(np.arange(len(misfit.stations)), np.diff(misfit.row_ends, prepend=0))
    first, second = misfit.baselines.T * (misfit.stations[group] > 0)
    return misfit.observed, group, first, second, np.arange(misfit.stations.max()) >= misfit.stations[:, None]


def _station_phases(coupling: Tensor, absent: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """From Hermitian (groups, chains, S, S): the phasors, the slope of log|H| in each coupling, and Σ log|H|."""
    strength, phasor = coupling.abs() + 1e-12, torch.ones_like(coupling[..., 0])
    for station in range(1, absent.shape[1]):
        phasor[..., station] = ((coupling[..., station, :station] * phasor[..., :station]).sum(-1) + 1e-12).sgn()
    diagonal = (strength.sum(-1) + instructions.PHASE_LEAK).masked_fill(absent[:, None], 1.0)
    factor = torch.linalg.cholesky_ex((diagonal.diag_embed() - strength)[..., 1:, 1:]).L
    inverse = torch.nn.functional.pad(torch.cholesky_inverse(factor), (1, 0, 1, 0))
    for _ in range(instructions.PHASE_ITERATIONS):
        pull = ((coupling * phasor[..., None, :]).sum(-1) * phasor.conj()).imag
        phasor = (phasor * (1 + 1j * (inverse * pull[..., None, :]).sum(-1))).sgn()
    own = inverse.diagonal(dim1=-2, dim2=-1)
    slope = (own[..., None] + own[..., None, :] - 2 * inverse) / strength * coupling
    return phasor, slope, 2 * factor.diagonal(dim1=-2, dim2=-1).log().sum((0, 2))
