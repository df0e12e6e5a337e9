"""The uncertainty of kriged modes, in closed form.

The variance at a place and time is that of kriging from a full table, plus what the gaps near there leave unknown,
plus what is lost between and after the observed times.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import torch
from torch import Tensor

from ndmd_fast.inference.kriging.modes import KrigedModes, Places, chunks
from ndmd_fast.inference.kriging.tiles import Tile, tiles
from ndmd_fast.model.neural_dmd import NeuralDMD, distance_from_window, modal_dynamics, nearest_stretch
from ndmd_fast.model.threads import one_blas_thread
from ndmd_fast.priors.covariance import COMMON, DRIFT, KERNELS, LOCAL, MATERN, BandCovariance

COVERAGES = np.array([0.2, 0.4, 0.5, 0.6, 0.7, 0.8, 0.85, 0.9, 0.95, 0.98, 0.99, 0.995, 0.999])
_NEIGHBOURS, _CONTINUUM_GROUPS = 4, 4
_TILE_ERROR = 0.005  # of the variance
_WAVES = 192  # for each kernel, in a random field


@dataclass(frozen=True, eq=False)
class KrigedPosterior:
    """In the model's units. The covariance itself is held by the modes."""

    draws: np.ndarray  # how many movies may be drawn
    band_shares: np.ndarray  # (B,) of the functions of time
    times: np.ndarray  # (T,)
    gaps: np.ndarray  # (2, T or 1, P) the variance that gaps add: beside each station, and at it
    ticks: np.ndarray
    unknown: np.ndarray  # at each tick, the share of the continuum's variance that no reading tells
    omega_error: np.ndarray  # (M,)
    alpha_error: np.ndarray  # (L,) of the lines, which come first
    multiples: np.ndarray  # the standard deviations that cover each of `COVERAGES` of new readings
    station_multiples: np.ndarray | None = None  # the same at the stations themselves, if they differ there
    seed: np.ndarray | int = 0  # of the draws

    def __len__(self) -> int:
        return int(self.draws)

    @property
    def omega(self) -> Tensor:
        """As for `Posterior`: deviations whose root mean square is the error."""
        return torch.tensor(self.omega_error)[None]

    @property
    def alpha(self) -> Tensor:
        return torch.tensor(np.pad(self.alpha_error, (0, len(self.omega_error) - len(self.alpha_error))))[None]

    def at(self, model: NeuralDMD, points: np.ndarray) -> "Variances":
        return Variances(self, model, points)


class Variances:
    """The variances at some points (n, 2 + F), for any times.

    Attributes:
        kriging: (n,) the variance that a full table would leave.
        sensor: (n,) what a new reading adds: noise, and away from the stations the site's own part.
    """

    @one_blas_thread()
    def __init__(self, posterior: KrigedPosterior, model: NeuralDMD, points: np.ndarray) -> None:
        from scipy.spatial import KDTree

        self._posterior, self._model, self._modes = posterior, model, cast(KrigedModes, model.modes)
        self._places, covariance = self._modes.place(points), self._modes.covariance
        station, shares = self._places.station, posterior.band_shares
        pooled, sizes = self._pooled(covariance)
        # Of the variance: what kriging leaves, what it tells of the lines and of the continuum, all that moves, and
        # what it leaves of the lines.
        band = np.arange(len(sizes))
        sums = np.array([[band >= 0, band < 0], *([-1 * k, k] for k in (band == 1, band > 1)), [band < 0, band > 0]])
        sums, totals = (np.r_[sums, [[band == 1, band < 0]]] * sizes).reshape(5, -1), np.zeros((len(points), 5))
        for patch, reached, weights in self._modes.patches.blend(self._places.positions):
            members, places = pooled.take(patch.members), self._places.take(reached)
            kriging = _Kriging(members, patch.members, len(covariance.noise))
            for tile in tiles(points[reached], self._modes.locate, members.positions, kriging):
                for rows, found in kriging.variances(places, tile):
                    totals[reached[rows]] += (sums @ found.reshape(-1, len(rows)) * weights[rows]).T
        self.kriging, self._lines, self._continuum, moving, self._missed_lines = totals.T
        # Where the stations tell little, so do their gaps.
        self._reach = ((self._lines + self._continuum) / (moving + 1e-300) * 1.25).clip(0, 1)
        new_site = shares @ covariance.local.mean(1) + covariance.noise.mean()
        self.at_station = station >= 0
        self.sensor = np.where(station >= 0, covariance.noise[station], new_site)
        if posterior.gaps.any():
            ranks = np.arange(min(_NEIGHBOURS, len(covariance.noise))) + 1
            distance, self._near = KDTree(covariance.positions).query(self._places.positions, ranks)
            closeness = 1 / (distance**2 + 1e-24)
            self._closeness = closeness / closeness.sum(1, keepdims=True)

    def variance(self, point: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Of the field, at the points with these numbers and these times, which broadcast together."""
        posterior, far = self._posterior, self._posterior.unknown.max(initial=1)
        continuum = (
            np.interp(times, posterior.ticks, posterior.unknown, far, far) if len(posterior.ticks) else 0 * times
        )
        lost, grown = self._changes_of_lines(times)
        variance = self.kriging[point] + continuum * self._continuum[point] + lost * self._lines[point]
        variance += grown * self._missed_lines[point]
        if posterior.gaps.any():
            row = np.interp(times, posterior.times, np.arange(len(posterior.times))).round().astype(int)
            at_station = (self._places.station[point] >= 0).astype(int)
            for near, closeness in zip(self._near.T, self._closeness.T, strict=True):
                gaps = posterior.gaps[at_station, row, near[point]]
                variance += gaps * (closeness * self._reach)[point] * (1 - continuum).clip(0)
        return variance

    def deviations(self, times: np.ndarray, count: int) -> Iterator[np.ndarray]:
        """Random errors (T, n): what kriging misses of a field drawn from the prior, scaled to `variance`."""
        modes, covariance = self._modes, self._modes.covariance
        bands, mixing = modes.array("bands"), modes.array("mixing")
        stations = Places(covariance.positions, np.arange(len(covariance.noise)))
        # The rows of the continuum are amplitudes, not orthonormal coefficients, and the two differ by this factor.
        sizes = np.sqrt(self._posterior.band_shares[bands] / np.bincount(bands)[bands] / 2)
        sizes[: len(mixing)] = 1
        spectrum = self._model.spectrum()
        dynamics = modal_dynamics(spectrum, torch.tensor(times), 0 * self._model.fade).numpy(force=True)
        added = (self.variance(np.arange(len(self.kriging)), times[:, None]) - self.kriging).clip(0)
        own, at = self._places.station, self._places.station >= 0
        moving = self._posterior.band_shares[1:] @ covariance.amplitudes[1:, :LOCAL].sum(1) + 1e-300
        for draw in range(count):
            rng = np.random.default_rng([draw, int(self._posterior.seed)])
            field, other = (_RandomField(covariance, bands, rng) for _ in range(2))
            local = np.sqrt(covariance.local[bands]) * rng.standard_normal((len(bands), len(covariance.noise)))
            noise = np.sqrt(covariance.noise) * rng.standard_normal(local.shape)
            truth, free = (sizes[:, None] * each.rows(self._places) for each in (field, other))
            truth[:, at] += sizes[:, None] * local[:, own[at]]
            free[0] = 0
            for rows in (truth, free):
                rows[: len(mixing)] = mixing @ rows[: len(mixing)]
            missed = truth - modes.krige(self._places, sizes[:, None] * (field.rows(stations) + local + noise))
            yield dynamics @ missed + np.sqrt(added / moving) * (dynamics @ free)

    def _pooled(self, covariance: BandCovariance) -> tuple[BandCovariance, np.ndarray]:
        """A few bands in place of all: the constant, the lines, and groups of the continuum's that have like power."""
        shares, first = self._posterior.band_shares, 1 + len(self._posterior.alpha_error)
        # Noise is spread over all the stations, so a field far weaker than it is still seen.
        power = np.log(covariance.amplitudes[first:].sum(1) + covariance.noise.mean() / len(covariance.noise) ** 0.5)
        power -= power.min(initial=np.inf)
        level = power // max(power.max(initial=0) / (_CONTINUUM_GROUPS - 1e-6), 1.5)
        members = (np.r_[np.arange(first).clip(max=1), 2 + level] == np.arange(2 + _CONTINUUM_GROUPS)[:, None]) * shares
        sizes = members.sum(1)
        return replace(covariance, amplitudes=members @ covariance.amplitudes / sizes.clip(1e-300)[:, None]), sizes

    def _changes_of_lines(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """In shares of the lines' power: what the errors of their rates leave unknown, and what growth adds."""
        posterior, model, (lost, grown) = self._posterior, self._model, np.zeros((2, *times.shape))
        power = self._modes.covariance.amplitudes[1 : 1 + len(posterior.alpha_error)].sum(1)
        fade, alpha, when = model.fade.numpy(force=True), model.spectrum().alpha.numpy(force=True), torch.tensor(times)
        outside, (start, end) = distance_from_window(when, model.gaps).numpy(), nearest_stretch(when, model.gaps)
        for line, share in enumerate(power / (power.sum() + 1e-300)):
            size, pivot = np.ones_like(times), (start + end).numpy() / 2
            if (rate := 2 * alpha[line]) > 0:
                size, pivot = (
                    np.exp((rate * times).clip(max=120)) * rate / np.expm1(rate),
                    1 - 1 / rate + 1 / np.expm1(rate),
                )
            slip = (posterior.omega_error[line] ** 2 + posterior.alpha_error[line] ** 2) * (times - pivot) ** 2
            kept = np.exp(-2 * fade[line] * outside)  # lines fade in results of format 2
            lost += share * size * (1 - kept - 2 * kept * np.expm1(-slip / 2))
            grown += share * (size - 1).clip(0)
        return lost, grown


class _Kriging:
    """The variances of kriging from the stations of one patch. As a `tiles.Summand`, it has a layer for each band."""

    def __init__(self, covariance: BandCovariance, members: np.ndarray, stations: int) -> None:
        self._covariance, self._used = covariance, np.flatnonzero(covariance.amplitudes.any(1))
        self._whiteners = covariance.whiteners()[self._used]
        left = (covariance.local + covariance.noise).min(1) / covariance.amplitudes[:, KERNELS].sum(1).clip(1e-30)
        self._least_left = left.min()
        self._member = np.full(stations + 1, -1)
        self._member[members] = np.arange(len(members))

    def terms(self, positions: np.ndarray) -> np.ndarray:
        amplitudes, kernels = self._covariance.amplitudes[self._used], self._covariance.kernels(positions)
        return np.tensordot(amplitudes[:, KERNELS], kernels, 1) + amplitudes[:, COMMON, None, None]

    def columns(self, near: np.ndarray) -> np.ndarray:
        return near

    def bears(self, terms: np.ndarray, errors: np.ndarray) -> bool:
        whitened = self._whiteners @ np.concatenate([terms, terms + errors], axis=1).transpose(0, 2, 1)
        exact, rough = np.split(np.square(whitened).sum(1), 2, axis=1)
        left = self._covariance.amplitudes[self._used, :LOCAL].sum(1, keepdims=True) - exact
        return bool((np.abs(rough - exact) <= _TILE_ERROR * left).all())

    def variances(self, places: Places, tile: Tile) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The numbers of some of the tile's places, and the variances (2, B, n) there: after kriging, and before."""
        covariance, whiteners, near = self._covariance, self._whiteners, self._covariance.take(tile.near)
        amplitudes, local = covariance.amplitudes[self._used], near.local[self._used]
        if tiled := not tile.near.all():
            distant = whiteners @ tile.at_nodes.transpose(0, 2, 1)
            terms = np.concatenate([whiteners[..., tile.near], distant], axis=2)
            whiteners = cast(np.ndarray, np.linalg.qr(terms, mode="r"))  # the same sums of squares, from fewer rows
        # Single precision is twice as fast, and serves unless kriging leaves next to nothing of the variance.
        dtype: type = np.float32 if self._least_left > (3e-4 if tiled else 1e-3) else np.float64
        whiteners, amplitudes = whiteners.astype(dtype), amplitudes.astype(dtype)
        column = np.append(np.cumsum(tile.near) - 1, -1)
        for rows, smooth in tile.parts(dtype):
            kernels, own = near.kernels(places.positions[rows], dtype), column[self._member[places.station[rows]]]
            found, at = np.zeros((2, len(covariance.amplitudes), len(rows))), np.flatnonzero(own >= 0)
            drift = np.square(near.drift(places.positions[rows])).sum(1)
            for band, whitener, mix, added in zip(self._used, whiteners, amplitudes, local[:, own[at]], strict=True):
                cross = np.tensordot(mix[KERNELS], kernels, 1) + mix[COMMON]
                cross[at, own[at]] += added
                found[1, band] = mix[:LOCAL].sum() + mix[DRIFT].sum() * (drift - 1)
                found[1, band, at] += added
                whitened = whitener @ (np.concatenate([cross.T, smooth.T]) if tiled else cross.T)
                found[0, band] = found[1, band] - np.einsum("pn,pn->n", whitened, whitened)
            yield rows, found.clip(0)


class _RandomField:
    """A draw of every row from the prior, without the stations' own parts, as a sum of random waves."""

    def __init__(self, covariance: BandCovariance, bands: np.ndarray, rng: np.random.Generator) -> None:
        # A Matérn kernel of order ν has Student's distribution with 2ν degrees of freedom for its spectrum.
        spread = np.stack([rng.chisquare(1, _WAVES), rng.chisquare(3, _WAVES), np.full(_WAVES, 0.5)]) ** -0.5
        self._covariance, amplitudes, axes = covariance, covariance.amplitudes[bands], len(covariance.positions.T)
        self._waves = rng.standard_normal((axes, 3 * _WAVES)) * (spread / covariance.lengths[:3, None]).ravel()
        variances = np.c_[
            np.repeat(amplitudes[:, MATERN] / _WAVES, 2 * _WAVES, 1),
            np.repeat(amplitudes[:, DRIFT], axes - 3, 1),
            amplitudes[:, COMMON],
        ]
        self._weights = np.sqrt(variances) * rng.standard_normal(variances.shape, dtype=np.float32)

    def rows(self, places: Places) -> np.ndarray:
        rows = np.empty((len(self._weights), len(places)))
        for part in chunks(len(places), 1024):
            angles = (places.positions[part] @ self._waves).astype(np.float32)
            waves = np.stack([np.cos(angles), np.sin(angles)], axis=2).reshape(len(angles), -1)
            waves = np.c_[waves, self._covariance.drift(places.positions[part])]
            rows[:, part] = self._weights[:, :-1] @ waves.T + self._weights[:, -1:]
        return rows
