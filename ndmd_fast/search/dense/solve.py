"""The linear-Gaussian solve: for a fixed spectrum the movie is linear in its modes.

The movie is Re Σ z_jk exp(iω_j (t − ½)) ψ_k(x). An *atom* is one pair (mode j, function k). Only the atoms that
the data can see are solved for, each as a real and an imaginary part, in units of its prior deviation.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ndmd_fast.search.dense.basis import Basis
from ndmd_fast.search.dense.hypothesis import Hypothesis
from ndmd_fast.search.dense.packing import hyperprior, pack
from ndmd_fast.search.dense.problem import FrameGrams

_TICKS_PER_RADIAN = 2**30  # beats closer than a tick are the same
FAINTEST_ATOM = 0.1  # squared signal-to-noise that an atom would have at its prior deviation


@dataclass(frozen=True)
class Atoms:
    basis: Basis
    omega: Tensor  # (J,) of all modes, the static one first
    mode: Tensor  # (A,) sorted
    column: Tensor  # (A,) a function of the basis, or one of the likelihood's own unknowns after them
    deviation: Tensor  # (A,)
    columns: int

    def __len__(self) -> int:
        return len(self.mode)

    def waves(self, times: Tensor) -> Tensor:
        """(T, J)"""
        phase = (times[:, None] - 0.5) * self.omega
        return torch.complex(phase.cos(), phase.sin())

    def mode_weights(self, whitened: Tensor) -> Tensor:
        """Unknowns (..., 2A) -> complex weights (..., J, columns) of the real functions."""
        table = whitened.new_zeros(*whitened.shape[:-1], len(self.omega), self.columns, dtype=torch.complex128)
        table[..., self.mode, self.column] = torch.complex(whitened[..., 0::2], whitened[..., 1::2]) * self.deviation
        return self.basis.to_real(table)

    def trajectories(self, mode_weights: Tensor, times: Tensor) -> Tensor:
        """(..., J, columns) -> each frame's weights (..., T, columns)."""
        waves = self.waves(times)
        return waves.real @ mode_weights.real - waves.imag @ mode_weights.imag

    def project(self, per_frame: Tensor, times: Tensor) -> Tensor:
        """The adjoint of unknowns -> trajectories."""
        waves = self.waves(times).T
        table = self.basis.make_complex(torch.complex(waves.real @ per_frame, waves.imag @ per_frame))
        return torch.view_as_real((table[..., self.mode, self.column] * self.deviation).conj_physical()).flatten(-2)


@dataclass(frozen=True)
class Solution:
    hypothesis: Hypothesis
    grams: FrameGrams
    atoms: Atoms
    factor: Tensor  # (2A, 2A) lower Cholesky factor of the posterior precision
    whitened: Tensor  # (2A,) posterior mean
    cost: float  # −2 log(evidence × hyperprior)
    unseen: float  # χ² that the atoms left out are expected to carry

    @cached_property
    def mode_weights(self) -> Tensor:
        return self.atoms.mode_weights(self.whitened)

    @cached_property
    def trajectories(self) -> Tensor:
        return self.atoms.trajectories(self.mode_weights, self.grams.times)

    @cached_property
    def residual(self) -> Tensor:
        """The weighted residual of each frame, projected on the columns: (T, columns)."""
        return self.grams.projection - (self.grams.gram @ self.trajectories[..., None])[..., 0]

    @cached_property
    def determined(self) -> Tensor:
        """(A,) how many of each atom's two parts the data, not the prior, decide."""
        return (1 - _triangular_inverse(self.factor.float()).square_().sum(0).double()).view(-1, 2).sum(1)

    def mean_image(self) -> Tensor:
        functions = self.atoms.basis.functions
        return torch.tensordot(self.trajectories.mean(0)[: len(functions)].float(), functions, 1)

    def movie(self, times: Tensor) -> Tensor:
        functions, weights = self.atoms.basis.functions, self.atoms.trajectories(self.mode_weights, times)
        return torch.tensordot(weights[:, : len(functions)].float(), functions, 1)


def solve(grams: FrameGrams, basis: Basis, hypothesis: Hypothesis, most_atoms: int) -> Solution:
    atoms, unseen = _visible_atoms(grams, basis, hypothesis, most_atoms)
    factor = _factorise(_normal_matrix(grams, atoms))
    half = torch.linalg.solve_triangular(factor, atoms.project(grams.projection, grams.times)[:, None], upper=False)
    whitened = torch.linalg.solve_triangular(factor.T, half, upper=True)[:, 0]
    mean, precision = hyperprior(hypothesis)
    cost = grams.energy + float(2 * factor.diagonal().log().sum() - half.square().sum())
    cost += float(precision @ (pack(hypothesis) - mean) ** 2)
    return Solution(hypothesis, grams, atoms, factor, whitened, cost, unseen)


def _visible_atoms(grams: FrameGrams, basis: Basis, hypothesis: Hypothesis, most: int) -> tuple[Atoms, float]:
    columns = grams.gram.shape[-1]
    log_variance = hypothesis.log_variance(basis, np.arange(1 + hypothesis.modes)[:, None], np.arange(len(basis)))
    variance = grams.gram.new_zeros(1 + hypothesis.modes, columns)
    variance[:, : len(basis)] = torch.from_numpy(np.exp(log_variance)).to(variance)
    variance[0, len(basis) :] = 1
    curvature = grams.total.diagonal()
    visibility = (variance * (curvature + curvature[basis.conjugates(columns)]) / 2).flatten()
    # The data see large scales at every frequency, faint as they may be there. Rank by the geometric mean of what an
    # atom adds to χ² and to the movie, so that the budget also goes to fine detail.
    power = torch.ones_like(curvature)
    power[: len(basis)] = torch.from_numpy(np.exp(basis.log_variance)).to(power)
    rank = (visibility * (variance * power).flatten()).where(visibility > FAINTEST_ATOM, -1)
    rank[0] = torch.inf
    chosen = rank.topk(min(most, int((rank > 0).sum()))).indices.sort().values
    omega = torch.from_numpy(hypothesis.omega).to(variance)
    atoms = Atoms(basis, omega, chosen // columns, chosen % columns, variance.flatten()[chosen].sqrt(), columns)
    return atoms, float(visibility.sum() - visibility[chosen].sum())


def _normal_matrix(grams: FrameGrams, atoms: Atoms) -> Tensor:
    """Posterior precision (2A, 2A). Two modes meet only through the sum and the difference of their frequencies."""
    present, mode = atoms.mode.unique(return_inverse=True)
    omega, columns = atoms.omega[present], atoms.columns
    beats = torch.stack([omega - omega[:, None], omega + omega[:, None]])
    # An even bank has few distinct beats, and a negative beat is the conjugate of a positive one.
    table, slot = _beat_sums(grams, atoms.basis, beats.abs())

    column, conjugate = atoms.column, atoms.basis.conjugates(columns)[atoms.column]
    precision = grams.gram.new_empty(len(atoms), 2, len(atoms), 2)
    start = 0
    for index, count in enumerate(mode.bincount().tolist()):  # a mode at a time keeps the gathers in cache
        rows = slice(start, start + count)
        start += count
        flipped = beats[0, index, mode] < 0
        first = torch.where(flipped, column[rows, None], conjugate[rows, None])
        difference = table.take(
            first * columns + (slot[0, index, mode] * columns**2 + conjugate.where(flipped, column))
        )
        difference.imag.mul_(1 - 2 * flipped.double())
        total = table.take(column[rows, None] * columns + (slot[1, index, mode] * columns**2 + column))
        scale = 0.5 * atoms.deviation[rows, None] * atoms.deviation
        torch.mul(torch.view_as_real((difference + total).conj_physical_()), scale[..., None], out=precision[rows, 0])
        torch.mul(
            torch.view_as_real((difference - total).conj_physical_() * 1j), scale[..., None], out=precision[rows, 1]
        )
    matrix = precision.view(2 * len(atoms), -1)
    matrix.diagonal().add_(1)
    return matrix


def _beat_sums(grams: FrameGrams, basis: Basis, beats: Tensor) -> tuple[Tensor, Tensor]:
    """Σ_t exp(iν(t − ½)) gram_t between the complex functions, for each distinct beat ν; and each beat's place in it.

    Tuning a bank changes no frequency, so the last table is kept with the Gram matrices.
    """
    ticks = (beats * _TICKS_PER_RADIAN).round()
    if not grams.memo or not torch.isin(ticks, grams.memo[0]).all():
        grams.memo.clear()
        distinct = ticks.unique()
        table = grams.gram.new_empty(len(distinct), *grams.gram.shape[1:], dtype=torch.complex128)
        for part, rates in zip(table.split(64), (distinct / _TICKS_PER_RADIAN).split(64), strict=True):
            phase = rates[:, None] * (grams.times - 0.5)
            sums = torch.cat([phase.cos(), phase.sin()]) @ grams.gram.flatten(1)
            torch.complex(*sums.view(2, *part.shape), out=part)
            basis.make_complex(basis.make_complex(part, 1), 2)
        grams.memo.extend([distinct, table])
    return grams.memo[1], torch.searchsorted(grams.memo[0], ticks)


def _factorise(precision: Tensor) -> Tensor:
    """Nearly noiseless data can push the prior's unit diagonal below rounding; then damp just enough."""
    for damping in (0, 1e-13, 1e-10, 1e-7):
        precision.diagonal().mul_(1 + damping)
        factor, failed = torch.linalg.cholesky_ex(precision.T)
        if not failed:
            return factor
    raise FloatingPointError("the search's normal equations are not positive definite")


def _triangular_inverse(lower: Tensor) -> Tensor:
    """By halves, which skips the zeros that a solve against the identity would work through."""
    size = len(lower)
    if size <= 192:
        return torch.linalg.solve_triangular(
            lower, torch.eye(size, dtype=lower.dtype, device=lower.device), upper=False
        )
    half, inverse = size // 2, torch.zeros_like(lower)
    inverse[:half, :half] = _triangular_inverse(lower[:half, :half])
    inverse[half:, half:] = _triangular_inverse(lower[half:, half:])
    inverse[half:, :half] = -inverse[half:, half:] @ (lower[half:, :half] @ inverse[:half, :half])
    return inverse
