"""The numbers that set the covariance in every band, and their fit by Fisher scoring.

Each band has its own five variances. A penalty ties neighbouring bands to one mix of them and to a smooth spectrum,
so a small table is in effect given a handful of numbers, and a large one as many as it can measure.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace

import numpy as np
from scipy import linalg

from ndmd_fast.inference.table.basis import Basis
from ndmd_fast.inference.table.settings import SETTINGS
from ndmd_fast.inference.table.table import Table
from ndmd_fast.priors.covariance import (
    COMMON,
    DRIFT,
    KERNELS,
    LOCAL,
    MATERN,
    BandCovariance,
    correlation_slopes,
    correlations,
    distances,
)

_NOISE = -6  # its place among the numbers; then come three lengths, and two for the stretch


@dataclass(frozen=True, eq=False)
class Evidence:
    """The scatter (B, P, P) of some stations' coefficients, summed over each band."""

    stations: np.ndarray
    scatter: np.ndarray

    def log_likelihood(self, basis: Basis, whiteners: np.ndarray) -> float:
        volume = np.log(np.einsum("bii->bi", whiteners)).sum(1)
        return float(basis.counts @ volume - 0.5 * np.vdot(whiteners @ self.scatter, whiteners))


@dataclass(frozen=True, eq=False)
class Prior:
    """Attributes:
    numbers: The logarithms of the amplitudes (B, parts), each effect's relevance, the noise and the three
        lengths; then the stretch.
    log_levels: (2, P), of each station's multiples.
    scales: (3 + F,) the factors that give the table's places a typical distance of one.
    guess: The logarithms of the first lengths, which the kernels stay near unless the data say otherwise.
    """

    numbers: np.ndarray
    log_levels: np.ndarray
    scales: np.ndarray
    guess: np.ndarray

    def to_arrays(self) -> dict[str, np.ndarray]:
        return dict(vars(self))

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> "Prior":
        return cls(*(np.array(arrays[field.name]) for field in fields(cls)))

    @property
    def log_amplitudes(self) -> np.ndarray:
        return self.numbers[: self._shared].reshape(-1, 5 + (len(self.scales) > 3))

    @property
    def _shared(self) -> int:
        """Where the numbers begin that all bands share."""
        return _NOISE - len(self.scales[3:])

    @property
    def white(self) -> float:
        """The noise variance of a typical station, beyond its floor."""
        return float(np.exp(self.numbers[_NOISE]))

    @property
    def metric(self) -> np.ndarray:
        along, across = self.numbers[-2:]
        size = np.hypot(along, across) + 1e-30
        even, (along, across) = np.cosh(size), np.sinh(size) / size * self.numbers[-2:]  # a matrix exponential
        up = np.exp(self.numbers[-2])  # as x is stretched: around the world, both lie in the plane of the equator
        relevance = np.diag(np.exp(self.numbers[self._shared : _NOISE]))
        return self.scales[:, None] * linalg.block_diag(up, [[even + along, across], [across, even - along]], relevance)

    def with_amplitudes(self, log_amplitudes: np.ndarray) -> "Prior":
        return replace(self, numbers=np.r_[log_amplitudes.ravel(), self.numbers[self._shared :]])

    def moved(self, step: np.ndarray) -> "Prior":
        numbers = self.numbers + step
        numbers[: _NOISE + 1] = numbers[: _NOISE + 1].clip(*SETTINGS.log_variance_range)
        numbers[-5:-2] = numbers[-5:-2].clip(*SETTINGS.log_length_range)
        return replace(self, numbers=numbers)

    def with_white_noise(self, basis: Basis, precision: np.ndarray) -> "Prior":
        """Count as noise what is a station's own and alike at all frequencies. No table can tell the two apart.

        `precision` (B, P, P) is that of some stations.
        """
        if not basis.continuum or len(basis.bands) <= basis.first_continuum_band:
            return self
        moved = replace(self, numbers=self.numbers.copy())
        numbers, logs = moved.numbers, moved.log_amplitudes
        local = np.exp(logs[:, LOCAL])
        # Where the field is strong and rough, a station's own part is hidden in it, and may have come out as nothing.
        alone = np.median(1 / np.einsum("bii->bi", precision), axis=1)
        hidden = SETTINGS.hidden_share * (alone - local - self.white - np.median(basis.table.floor)).clip(0)
        flat = min((local + hidden)[basis.first_continuum_band :].min(), local[-1])
        logs[:, LOCAL], numbers[_NOISE] = np.log(np.maximum(local - flat, 0.01 * local)), np.log(self.white + flat)
        return moved

    def covariance(self, basis: Basis, stations: np.ndarray | slice = slice(None)) -> BandCovariance:
        table, amplitudes, levels = basis.table, np.exp(self.log_amplitudes), np.exp(self.log_levels[:, stations])
        amplitudes[0, COMMON] += len(table.clock.times)  # the overall level is unknown, as in ordinary kriging
        amplitudes[basis.first_continuum_band :] *= basis.continuum
        noise = table.floor[stations] + self.white * levels[1]
        positions, lengths = table.places @ self.metric, np.exp(self.numbers[-5:-2])
        if len(self.scales) > 3:
            lengths = np.append(lengths, np.linalg.norm(positions[:, 3:]) / len(positions) ** 0.5)
        return BandCovariance(positions[stations], lengths, amplitudes, levels, noise)

    def improved(
        self, basis: Basis, evidence: Sequence[Evidence], *, amplitudes_only: bool = False
    ) -> tuple["Prior", float]:
        """One step of Fisher scoring, and the log-probability that it gains."""
        penalty, target = self._penalty(basis)
        bends = penalty @ self.numbers - target
        stiffness = 1 / np.sqrt(1 + bends**2)
        gradient, information = -penalty.T @ (stiffness * bends), penalty.T @ (stiffness[:, None] * penalty)
        before = sum(self._add_score(basis, part, gradient, information) for part in evidence) - (1 / stiffness).sum()
        if amplitudes_only:
            gradient[self._shared :] = information[self._shared :] = information[:, self._shared :] = 0
        # Damping each number that would move too far leaves the rest their whole step.
        damping = np.full(len(gradient), 0.02)
        for _ in range(6):
            step = np.linalg.solve(information + np.diag(damping), gradient)
            damping = np.where(np.abs(step) > SETTINGS.longest_step, 3 * damping + 0.3, damping)
        step /= max(1, np.abs(step).max() / SETTINGS.longest_step)

        def score(prior: Prior) -> float:
            bent = np.sqrt(1 + (penalty @ prior.numbers - target) ** 2).sum()
            return sum(prior._log_likelihood(basis, part) for part in evidence) - bent

        for length in (1, 0.4, 0.15, 0.04):
            if (gain := score(trial := self.moved(length * step)) - before) > 0:
                return trial, gain
        return self, 0.0

    def level_steps(self, basis: Basis, stations: np.ndarray, precision: np.ndarray, pulls: np.ndarray) -> np.ndarray:
        """A scoring step (2, P) for each station's levels, as if it moved alone.

        `pulls` (B, P) are the squares of precision @ coefficients, summed over each band.
        """
        covariance, diagonal = self.covariance(basis, stations), np.einsum("bii->bi", precision)
        slopes = np.stack([np.zeros_like(diagonal), covariance.local + self.white * covariance.levels[1]])
        slopes[0, 0] = covariance.local[0]
        slopes[1, 0] -= covariance.local[0]
        counts, stiffness = basis.counts[:, None], level_stiffness(log_levels := self.log_levels[:, stations])
        gradient = 0.5 * (slopes * (pulls - counts * diagonal)).sum(1) - stiffness * log_levels
        information = 0.5 * (counts * (slopes * diagonal) ** 2).sum(1) + stiffness
        return 0.7 * np.log1p((gradient / information).clip(-0.8, 10))

    def _log_likelihood(self, basis: Basis, evidence: Evidence) -> float:
        return evidence.log_likelihood(basis, self.covariance(basis, evidence.stations).whiteners())

    def _add_score(self, basis: Basis, evidence: Evidence, gradient: np.ndarray, information: np.ndarray) -> float:
        """Add these stations' gradient and Fisher information, and return their log likelihood."""
        covariance = self.covariance(basis, evidence.stations)
        (matrices, mixes), whiteners = self._derivatives(basis, covariance), covariance.whiteners()
        stations, parts = len(evidence.stations), len(covariance.amplitudes.T)
        # The information only steers, so a few probes serve for its traces. The first is the common part's own.
        probes = np.random.default_rng(0).normal(size=(stations, min(SETTINGS.probes, stations)))
        weights = np.r_[1, np.full(len(probes.T) - 1, (stations - 1) / max(len(probes.T) - 1, 1))] ** 0.5
        for band, (whitener, mix, count) in enumerate(zip(whiteners, mixes, basis.counts, strict=True)):
            where, precision = np.r_[band * parts + np.arange(parts), self._shared : 0], whitener.T @ whitener
            excess = precision @ evidence.scatter[band] @ precision - count * precision
            gradient[where] += 0.5 * mix @ (matrices.reshape(len(matrices), -1) @ excess.ravel())
            probes[:, 0] = whitener.sum(1)
            pushed = matrices.reshape(-1, stations) @ (whitener.T @ (np.linalg.qr(probes)[0] * weights))
            changes = whitener @ (mix @ pushed.reshape(len(matrices), -1)).reshape(-1, *probes.shape)
            information[np.ix_(where, where)] += 0.5 * count * np.tensordot(changes, changes, ((1, 2), (1, 2)))
        return evidence.log_likelihood(basis, whiteners)

    def _derivatives(self, basis: Basis, covariance: BandCovariance) -> tuple[np.ndarray, np.ndarray]:
        """Matrices (M, P, P), and the mixes (B, n, M) of them that are the derivatives of each band's covariance.

        The n numbers are the band's own, and then the shared ones.
        """
        positions, amplitudes = covariance.positions, covariance.amplitudes.copy()
        amplitudes[0, COMMON] = np.exp(self.log_amplitudes[0, COMMON])
        distance, kernels = distances(positions, positions), covariance.kernels(positions)
        slopes = correlation_slopes(distance, covariance.lengths[:3], kernels[:3])
        up, x, y, *effects = (np.subtract.outer(axis, axis) / (distance + 1e-30) for axis in positions.T)
        shares = np.mean(covariance.drift(basis.table.places @ self.metric) ** 2, axis=0)
        matern, always, offset = amplitudes[:, MATERN].T, np.ones(len(amplitudes)), np.arange(len(amplitudes)) == 0
        offsets, levels = map(np.diag, covariance.levels)
        # For each number, its matrices and their weights in each band.
        terms = [[(np.ones_like(distance), amplitudes[:, COMMON])]]
        terms += [[pair] for pair in zip(kernels, amplitudes[:, KERNELS].T, strict=True)]
        terms += [[(offsets, amplitudes[:, LOCAL] * offset), (levels, amplitudes[:, LOCAL] * ~offset)]]
        for along, drift, share in zip(effects, covariance.drift(positions).T, shares, strict=True):
            own = 2 * (np.outer(drift, drift) - share * kernels[-1]), amplitudes[:, DRIFT].sum(1)
            terms += [[*zip(-(along**2) * slopes, matern, strict=True), own]]
        terms += [[(levels, self.white * always)], *([pair] for pair in zip(slopes, matern, strict=True))]
        terms += [list(zip(-turn * slopes, matern, strict=True)) for turn in (up**2 + x**2 - y**2, 2 * x * y)]
        matrices, weights = map(np.array, zip(*(pair for own in terms for pair in own), strict=True))
        owners = np.repeat(np.eye(len(terms)), list(map(len, terms)), axis=1)
        return matrices, owners * weights.T[:, None]

    def _penalty(self, basis: Basis) -> tuple[np.ndarray, np.ndarray]:
        """A matrix and a target, such that matrix @ numbers − target should be of order one."""
        picks = np.eye(len(self.numbers))
        table, first = picks[: self._shared].reshape(*self.log_amplitudes.shape, -1), basis.first_continuum_band
        size = table.mean(1)
        mix = table - size[:, None]
        rows = [mix[:first] / SETTINGS.mix_spread]
        if basis.continuum and len(table) > first:
            rows += [
                mix[first:].mean(0) / SETTINGS.mix_spread,
                np.diff(mix[first:], axis=0) / SETTINGS.mix_drift,
                (mix[:first] - mix[first]) / SETTINGS.mix_tie,
                np.diff(size[first:], 2, axis=0) / SETTINGS.spectrum_bend,
                np.diff(size[first:], axis=0) / SETTINGS.spectrum_slope,
                (picks[_NOISE] - table[-1, LOCAL]) / SETTINGS.noise_spread,
            ]
        rows += [
            picks[self._shared : _NOISE] / SETTINGS.relevance_spread,
            picks[-2:] / SETTINGS.stretch_spread,
            picks[-5:-2] / SETTINGS.length_spread,
        ]
        matrix = np.concatenate([part.reshape(-1, len(picks)) for part in rows])
        return matrix, np.r_[np.zeros(len(matrix) - 3), self.guess / SETTINGS.length_spread]


def level_stiffness(log_levels: np.ndarray) -> np.ndarray:
    """The prior precision of each station's levels (2, P). It gives way upwards, since a few stations are far worse."""
    return np.array(SETTINGS.level_spread)[:, None] ** -2.0 / (1 + (log_levels.clip(0) / 1.2) ** 2)


def first_prior(basis: Basis, stations: np.ndarray, filled: np.ndarray) -> Prior:
    """Equal parts, at the length that best suits a roughly `filled` table (T, stations)."""
    table = basis.table
    moving = filled - filled.mean(0) if len(filled) > 3 else filled
    moving = moving - moving.mean(1, keepdims=True)
    choices = [(scales, *_best_length(table.places[stations] * scales, moving, 1)) for scales in _scalings(table)]
    scales, cost, length = min(choices, key=lambda choice: choice[1])
    smooth_cost, smooth_length = _best_length(table.places[stations] * scales, moving, 2)
    coefficients = basis.analyse(filled)
    power = np.array([np.mean(coefficients[band] ** 2) for band in basis.bands]) + 1e-6
    guess = np.log([2 * length, length, smooth_length])
    shares = np.full(parts := 5 + (len(scales) > 3), 1 / parts)
    if smooth_cost < cost - len(stations):  # else the rougher kernels, which forgive a wrong length, may win for good
        shares[[1, 2, LOCAL]] /= 100
    numbers = np.r_[
        np.log(np.outer(power, shares)).ravel(), 0 * scales[3:], np.log(power.min() * shares[LOCAL]), guess, 0, 0
    ]
    return Prior(numbers, np.zeros((2, len(table.places))), scales, guess)


def _scalings(table: Table) -> list[np.ndarray]:
    """True distances; and for a long, thin network, those in which x and y spread alike, as their units may differ."""
    places = table.places[np.random.default_rng(0).permutation(len(table.places))[:256], :3]
    spread = places[:, 1:].std(0)
    options = [np.ones(3)]
    if not table.same_units and 0 < 5 * spread.min() < spread.max():
        options.append(np.r_[1, spread.max() / spread])
    apart = [distances(places * scales, places * scales) for scales in options]
    effects = np.full(table.places.shape[1] - 3, SETTINGS.relevance)
    return [
        np.r_[each / (np.median(d[d > 0]) if d.any() else 1), effects] for each, d in zip(options, apart, strict=True)
    ]


def _best_length(positions: np.ndarray, rows: np.ndarray, kernel: int) -> tuple[float, float]:
    """The cost and the length at which one of the kernels, with a nugget, does best, for rows of zero mean."""
    count, scatter = len(positions), rows.T @ rows
    if count < 4 or not scatter.any():
        return 0.0, 0.5 * kernel
    contrasts, distance = linalg.null_space(np.ones((1, count))), distances(positions, positions)
    nuggets, fits = np.geomspace(1e-4, 10, 12)[:, None], []
    for length in 2.0 ** np.arange(-7, 2):
        strength, vectors = np.linalg.eigh(contrasts.T @ correlations(distance, np.full(3, length))[kernel] @ contrasts)
        power = np.einsum("ij,ij->j", contrasts @ vectors, scatter @ contrasts @ vectors)
        misfit = (power / (strength + nuggets)).sum(1).clip(1e-300)  # rounding alone may be left, of either sign
        costs = (count - 1) * np.log(misfit) + np.log(strength + nuggets).sum(1)
        fits.append((costs.min() + 0.3 * np.log(length / 0.5) ** 2, length))
    return min(fits)
