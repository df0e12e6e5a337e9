"""The linear-Gaussian solve: for a fixed spectrum the movie is linear in its modes.

The movie is Re Σ z_jk exp(iω_j (t − ½)) ψ_k(x). An *atom* is one pair (mode j, function k). Only the atoms that
the data can see are solved for, each as a real and an imaginary part, in units of its prior deviation.
"""

from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ndmd_fast.caching import cached_property
from ndmd_fast.kernels import dense_kernels
from ndmd_fast.kernels.reference.atoms import Spectra, WaveAtoms, mode_weights
from ndmd_fast.search.dense.basis import Basis
from ndmd_fast.search.dense.host import host, placed
from ndmd_fast.search.dense.hypothesis import Hypothesis
from ndmd_fast.search.dense.packing import hyperprior, pack
from ndmd_fast.search.dense.problem import FrameGrams, Step

_TICKS_PER_RADIAN = 2**30  # beats closer than a tick are the same
_WOBBLES = 4  # give a station's leverage to about 5 %
FAINTEST_ATOM = 0.1  # squared signal-to-noise that an atom would have at its prior deviation


@dataclass(frozen=True)
class Atoms:
    basis: Basis
    waves: WaveAtoms  # at their prior deviations
    column: Tensor  # (A,) a function of the basis, or one of the likelihood's own unknowns after them
    columns: int
    backend: str

    def __len__(self) -> int:
        return len(self.column)

    @property
    def omega(self) -> Tensor:
        """(J,) of all modes, the static one first."""
        return self.waves.omega

    @property
    def mode(self) -> Tensor:
        """(A,) sorted."""
        return self.waves.mode

    def mode_weights(self, whitened: Tensor) -> Tensor:
        """Unknowns (..., 2A) -> complex weights (..., J, columns) of the real functions."""
        return mode_weights(self.waves, whitened, self.columns)

    def trajectories(self, whitened: Tensor, times: Tensor) -> Tensor:
        """Unknowns (..., 2A) -> each frame's weights (..., T, columns)."""
        return dense_kernels(self.backend).atom_trajectories(self.waves, times, whitened, self.columns)

    def project(self, per_frame: Tensor, times: Tensor) -> Tensor:
        """The adjoint of `trajectories`."""
        return dense_kernels(self.backend).atom_projection(self.waves, times, per_frame)


@dataclass(frozen=True)
class Solution:
    hypothesis: Hypothesis
    grams: FrameGrams
    atoms: Atoms
    whitened: Tensor  # (2A,) posterior mean
    cost: float  # −2 log(evidence × hyperprior)
    _factor: list[Tensor] = field(repr=False)  # empty once it is shed

    @property
    def upper(self) -> Tensor:
        """(2A, 2A) the upper Cholesky factor of the posterior precision."""
        if not self._factor:
            self._factor.append(_precision_factor(self.grams, self.atoms))
        return self._factor[0]

    def shed_factor(self) -> None:
        """It is the largest thing in a fit, and can be made again if it is wanted after all."""
        self._factor.clear()

    def set_aside(self) -> None:
        """Keep what `step` needs, and free what only a further solve would."""
        _ = self.determined, self._wobble
        self.shed_factor()
        self.grams.memo.clear()

    @property
    def evidence_cost(self) -> float:
        """`cost`, in a form that can be compared between levels of noise."""
        return self.cost + self.grams.normaliser

    @cached_property
    def mode_weights(self) -> Tensor:
        return self.atoms.mode_weights(self.whitened)

    @cached_property
    def trajectories(self) -> Tensor:
        return self.atoms.trajectories(self.whitened, self.grams.times)

    @cached_property
    def residual(self) -> Tensor:
        """The weighted residual of each frame, projected on the columns: (T, columns)."""
        return self.grams.projection - self.grams.applied(self.trajectories[None])[0]

    @cached_property
    def determined(self) -> Tensor:
        """(A,) how many of each atom's two parts the data, not the prior, decide."""
        variances = host(self.grams.kernels.inverse_diagonal(self.upper))
        return placed(2 - variances[::2] - variances[1::2], self.whitened)

    @cached_property
    def _wobble(self) -> Tensor:
        change = self.grams.kernels.substitute(self.upper, placed(_signs(len(self.whitened)), self.whitened))
        return self.atoms.trajectories(change, self.grams.times)

    def step(self, fixed: int = 0) -> Step:
        """With `fixed` further columns in front, of weight 1."""
        trajectories, wobble = self.trajectories, self._wobble
        if fixed:
            trajectories, wobble = pad(trajectories, (fixed, 0), value=1.0), pad(wobble, (fixed, 0))
        return Step(trajectories, float(host(self.determined).sum()), wobble)

    def mean_image(self) -> Tensor:
        functions = self.atoms.basis.functions
        return torch.tensordot(self.trajectories.mean(0)[: len(functions)].float(), functions, 1)

    def movie(self, times: Tensor) -> Tensor:
        functions, weights = self.atoms.basis.functions, self.atoms.trajectories(self.whitened, times)
        return torch.tensordot(weights[:, : len(functions)].float(), functions, 1)


def solve(grams: FrameGrams, basis: Basis, hypothesis: Hypothesis, most_atoms: int) -> Solution:
    atoms = _visible_atoms(grams, basis, hypothesis, most_atoms)
    upper = _precision_factor(grams, atoms)
    half = grams.kernels.substitute(upper, atoms.project(grams.projection, grams.times), transposed=True)
    mean, precision = hyperprior(hypothesis)
    cost = grams.energy + 2 * np.log(host(upper.diagonal())).sum() - np.square(host(half)).sum()
    cost += precision @ (pack(hypothesis) - mean) ** 2
    return Solution(hypothesis, grams, atoms, grams.kernels.substitute(upper, half), float(cost), [upper])


@lru_cache(maxsize=16)
def _signs(size: int) -> np.ndarray:
    return np.random.default_rng(0).choice([-1.0, 1.0], (size, _WOBBLES)).T.copy()


def _visible_atoms(grams: FrameGrams, basis: Basis, hypothesis: Hypothesis, most: int) -> Atoms:
    columns, spectra = grams.columns, hypothesis.spectra(basis)
    conjugates, power = basis.conjugates(columns), np.exp(basis.log_variance)
    if own := columns - len(basis):  # they are static, with a unit prior
        ones = np.ones(own)
        tables = map(np.concatenate, zip((*spectra[:4], power), (ones, 0 * ones, ones, ones, ones), strict=True))
        static, peak, centre, width, power = tables
        spectra = Spectra(static, peak, centre, width, spectra.omega, spectra.level)
    # The data see large scales at every frequency, faint as they may be there. Rank by the geometric mean of what an
    # atom adds to χ² and to the movie, so that the budget also goes to fine detail.
    curvature = (grams.curvature + grams.curvature[conjugates]) / 2
    chosen, variance = grams.kernels.strongest_atoms(spectra, curvature, power, FAINTEST_ATOM, most)
    mode, column = np.divmod(chosen, columns)
    conjugate, pairs, weights = conjugates[column], np.empty((len(mode), 2), np.int64), np.empty((len(mode), 2))
    sense = np.sign(conjugate - column)
    pairs[:, 0], pairs[:, 1] = np.minimum(column, conjugate), np.maximum(column, conjugate)
    weights[:, 0] = np.sqrt(variance / (1 + abs(sense)))
    weights[:, 1] = weights[:, 0] * sense
    *waves, column_there = (placed(table, grams.times) for table in (spectra.omega, mode, pairs, weights, column))
    return Atoms(basis, WaveAtoms(*waves), column_there, columns, grams.backend)


def _normal_matrix(grams: FrameGrams, atoms: Atoms) -> Tensor:
    """The upper triangle of the posterior precision, (2A, 2A)."""
    mode = host(atoms.mode)
    present = np.bincount(mode) > 0
    table, slots = _beat_sums(grams, host(atoms.omega)[: len(present)][present])
    among_present = placed((present.cumsum() - 1)[mode], table)
    return grams.kernels.normal_matrix(table, slots, among_present, atoms.waves.columns, atoms.waves.weights)


class _BeatSums(NamedTuple):
    ticks: np.ndarray  # the distinct beats
    table: Tensor
    omega: bytes
    slots: Tensor


def _beat_sums(grams: FrameGrams, omega: np.ndarray) -> tuple[Tensor, Tensor]:
    """The table and the slots of `normal_matrix`, for modes of these frequencies.

    Tuning a bank changes no frequency, so the last table is kept with the Gram matrices.
    """
    kept: _BeatSums | None = next(iter(grams.memo), None)  # read once, since another thread may replace it
    if kept and kept.omega == omega.tobytes():
        return kept.table, kept.slots
    # An even bank has few distinct beats, and a negative beat is the conjugate of a positive one.
    beats = np.stack([omega - omega[:, None], omega + omega[:, None]])
    ticks = (abs(beats) * _TICKS_PER_RADIAN).round()
    if kept and np.array_equal(kept.ticks.take(place := kept.ticks.searchsorted(ticks), mode="clip"), ticks):
        distinct, table = kept.ticks, kept.table
    else:
        del kept  # the new table needs the room
        grams.memo.clear()
        distinct = np.unique(ticks)
        place = distinct.searchsorted(ticks)
        table = grams.kernels.beat_sums(grams.triangles, grams.times, distinct / _TICKS_PER_RADIAN)
    slots = placed(2 * place + (beats < 0), table)
    grams.memo[:] = [_BeatSums(distinct, table, omega.tobytes(), slots)]
    return table, slots


def _precision_factor(grams: FrameGrams, atoms: Atoms) -> Tensor:
    """Nearly noiseless data can push the prior's unit diagonal below rounding; then damp just enough."""
    precision = _normal_matrix(grams, atoms)
    for damping in (0, 1e-13, 1e-10, 1e-7):
        if damping:
            precision.diagonal().mul_(1 + damping)
        if (upper := grams.kernels.cholesky(precision)) is not None:
            return upper
    raise FloatingPointError("the search's normal equations are not positive definite")
