"""A model at scattered places and times, in bounded memory, however many points and modes there are."""

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, cast

import numpy as np
import torch

from ndmd_fast.inference.kriging.modes import Expansion, KrigedModes, chunks, places_at_once
from ndmd_fast.inference.kriging.tiles import SMALL_TILE, tiles
from ndmd_fast.model.modes import LatticeModes, ModeField, cosine_features
from ndmd_fast.model.neural_dmd import NeuralDMD, distance_from_window, modal_dynamics
from ndmd_fast.model.spectrum import Spectrum
from ndmd_fast.model.threads import one_blas_thread

if TYPE_CHECKING:
    from scipy import sparse

_VALUES_AT_ONCE, _READ_AT_ONCE = 1 << 22, 1 << 19
_FEWEST_FOURIER_MODES = 16
_DIRECT_WORK = 2e10  # multiplications; beyond them a lattice is interpolated
_MOST_SINGLE_WEIGHT = 100.0
_TAPS = np.arange(-2, 4)
# Row k holds the coefficients of fᵏ in the quintic B-spline's six weights, at the fraction f past a knot.
_SPLINE = (
    np.array(
        [
            [1, 26, 66, 26, 1, 0],
            [-5, -50, 0, 50, 5, 0],
            [10, 20, -60, 20, 10, 0],
            [-10, 20, 0, -20, 10, 0],
            [5, -20, 30, -20, 5, 0],
            [-1, 5, -10, 10, -5, 1],
        ]
    )
    / 120
)


def _spline_taps(places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The six knots (n, 6) around each place on a grid of unit step, and their weights."""
    first = np.floor(places)
    return first.astype(np.int64)[:, None] + _TAPS, np.polynomial.polynomial.polyvander(places - first, 5) @ _SPLINE


def _sparse_rows(knots: np.ndarray, weights: np.ndarray, width: int, dtype: type = np.float32) -> "sparse.csr_matrix":
    from scipy import sparse

    starts = knots[0].size * np.arange(len(knots) + 1)
    return sparse.csr_matrix((weights.ravel().astype(dtype), knots.ravel(), starts), shape=(len(knots), width))


class Dynamics:
    """Turns weights (C, F) of the model's rows into F series, and reads those at the given times.

    For a few distinct times the series are the values at them. For many, a Fourier basis is summed
    by a Fourier transform on a fine grid, and read by splines to about 10⁻⁵; the other modes are summed directly.
    """

    def __init__(self, model: NeuralDMD, times: np.ndarray) -> None:
        self._spectrum = Spectrum(*(part.detach().cpu() for part in model.spectrum()))
        self._fade, self._gaps, self._times = model.fade.cpu(), None if model.gaps is None else model.gaps.cpu(), times
        distinct, self._frame = np.unique(times, return_inverse=True)
        rows = 1 + 2 * len(self._fade)
        few = len(distinct) <= 2 * rows and len(distinct) * rows <= _VALUES_AT_ONCE
        self._frames = self._direct(distinct, np.arange(len(self._fade))) if few else None
        self._fourier = np.zeros(0, int) if few else self._find_harmonics()
        self._others = np.delete(np.arange(len(self._fade)), self._fourier)
        self._knots, self._read = 0, np.zeros(0, bool)
        if len(self._fourier):
            from scipy import fft

            omega = self._spectrum.omega.numpy()[self._fourier]
            self._base, self._harmonics = omega.min(), np.round(omega / omega.min()).astype(int)
            self._knots = fft.next_fast_len(6 * int(self._harmonics.max()), real=True)
            # Its period is several windows long, so the times read only some of the knots.
            self._read = np.zeros(self._knots, bool)
            self._read[(np.unique(self._on_knots(distinct).astype(int))[:, None] + _TAPS) % self._knots] = True
        self._row, self._kept = np.cumsum(self._read) - 1, int(self._read.sum())
        self.length = len(distinct) if few else self._kept + 1 + 2 * len(self._others)
        self.width = max(self.length, self._knots, rows)  # of the largest array that `series` makes, for each series

    def series(self, weights: np.ndarray) -> np.ndarray:
        """(length, F)"""
        if self._frames is not None:
            return self._frames @ weights
        series = np.empty((self.length, weights.shape[1]), weights.dtype)
        series[self._kept :] = weights[np.r_[0, (1 + 2 * self._others[:, None] + [0, 1]).ravel()]]
        if self._knots:
            from scipy import fft

            _, _, modulus, phase, _ = (part.numpy() for part in self._spectrum)
            size = (modulus * np.exp(1j * phase))[self._fourier] / np.sinc(self._harmonics / self._knots) ** 6
            waves = np.zeros((self._knots // 2 + 1, weights.shape[1]), np.result_type(weights, np.complex64))
            waves[self._harmonics] = size[:, None] * (
                weights[1 + 2 * self._fourier] + 1j * weights[2 + 2 * self._fourier]
            )
            series[: self._kept] = fft.irfft(waves, self._knots, axis=0, norm="forward")[self._read]
        return series

    def taps(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For the times with these numbers, the rows of a series (n, k) to add up, and their weights."""
        if self._frames is not None:
            return self._frame[points, None], np.ones((len(points), 1))
        times = self._times[points]
        weights = self._direct(times, self._others)
        rows = np.broadcast_to(self._kept + np.arange(weights.shape[1]), weights.shape)
        if not self._knots:
            return rows, weights
        knots, spline = _spline_taps(self._on_knots(times))
        outside = distance_from_window(torch.tensor(times), self._gaps).numpy()
        spline *= np.exp(-float(self._fade[self._fourier[0]]) * outside)[:, None]
        return np.c_[self._row.take(knots, mode="wrap"), rows], np.c_[spline, weights]

    @property
    def points_at_once(self) -> int:
        return _VALUES_AT_ONCE // (8 if self._frames is not None else 32 + 8 * len(self._others))

    def _on_knots(self, times: np.ndarray) -> np.ndarray:
        return times * self._base / (2 * np.pi) % 1 * self._knots

    def _direct(self, times: np.ndarray, modes: np.ndarray) -> np.ndarray:
        spectrum = Spectrum._make([*(part[modes] for part in self._spectrum[:4]), self._spectrum.static])
        return modal_dynamics(spectrum, torch.tensor(times), self._fade[modes], self._gaps).numpy()

    def _find_harmonics(self) -> np.ndarray:
        """The steady modes that fade alike, at distinct multiples of the slowest one's frequency."""
        alpha, omega, fade = self._spectrum.alpha.numpy(), self._spectrum.omega.numpy(), self._fade.numpy()
        steady = np.flatnonzero((alpha == 0) & (omega > 0))
        if len(steady) < _FEWEST_FOURIER_MODES:
            return steady[:0]
        steady = steady[fade[steady] == np.median(fade[steady])]
        spacing = np.median(np.diff(np.sort(omega[steady]))) if len(steady) > 1 else 0
        for base in (spacing, spacing / 2) if spacing else ():
            harmonics = np.round(omega[steady] / base)
            on_grid = (np.abs(omega[steady] / base - harmonics) < 1e-9 * harmonics) & (harmonics <= 4 * len(steady))
            found, first = np.unique(harmonics[on_grid], return_index=True)
            if len(found) >= _FEWEST_FOURIER_MODES and found[0] == 1:
                return steady[on_grid][first]
        return steady[:0]


class PointSet:
    """Points in the model's coordinates, grouped by place."""

    def __init__(self, points: np.ndarray, times: np.ndarray) -> None:
        self.times, self._order = times, np.lexsort(points.T)
        points = points[self._order]
        is_new = np.r_[True, (points[1:] != points[:-1]).any(1)]
        self.places, self._starts = points[is_new], np.r_[np.flatnonzero(is_new), len(points)]
        self.place = np.empty(len(points), np.int64)
        self.place[self._order] = np.cumsum(is_new) - 1

    def at(self, places: np.ndarray, most: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The points at the places with these numbers, in parts, and for each the index of its place among those."""
        counts = self._starts[places + 1] - self._starts[places]
        which = np.repeat(np.arange(len(places)), counts)
        rows = np.arange(len(which)) + (self._starts[places] - np.cumsum(counts) + counts)[which]
        for part in chunks(len(rows), most):
            yield self._order[rows[part]], which[part]


@torch.no_grad()
@one_blas_thread()
def evaluate(model: NeuralDMD, points: PointSet) -> np.ndarray:
    """The field at each point, in the model's units."""
    dynamics, values = Dynamics(model, points.times), np.zeros(len(points.times))

    def add(places: np.ndarray, series_at: Callable[[np.ndarray], np.ndarray]) -> None:
        """Make a series for each place, and read it at that place's times."""
        for part in chunks(len(places), 1 + min(4096, _VALUES_AT_ONCE // dynamics.width)):
            series = series_at(np.arange(len(places))[part])
            for rows, column in points.at(places[part], dynamics.points_at_once):
                taps, weights = dynamics.taps(rows)
                values[rows] += np.einsum("nk,nk->n", series[taps, column[:, None]], weights)

    if not isinstance(model.modes, KrigedModes):
        add(np.arange(len(points.places)), _series_maker(model.modes, dynamics, points.places))
        return values

    places = model.modes.place(points.places)
    for expansion, reached, shares in model.modes.expansions(places):
        # Many places share the series of the kernels instead. A station has a part of its own, and its own series.
        apart = (places.station[reached] >= 0) | (len(reached) <= expansion.weights.shape[1])
        few, weight = places.take(reached[apart]), shares[apart]
        add(reached[apart], lambda k, e=expansion, p=few, w=weight: dynamics.series(e.rows(p.take(k)) * w[k]))  # type: ignore[misc]
        if apart.all():
            continue
        reached, shares = reached[~apart], shares[~apart]
        for rows, which, found in _read_kernels(model.modes, expansion, dynamics, points, reached):
            values[rows] += shares[which] * found
    return values


def _read_kernels(
    modes: KrigedModes, expansion: Expansion, dynamics: Dynamics, points: PointSet, places: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """One patch's field at the places with these numbers: some points, the index of each one's place, and values."""
    where, small = points.places[places], max(SMALL_TILE, dynamics.length)  # each tile makes series of its own
    # Large weights that cancel come of data with little noise. All others are summed faster in single precision.
    bound = _MOST_SINGLE_WEIGHT * (3 if len(places) > small else 1)  # tiles are less exact anyway
    dtype: type = np.float32 if np.linalg.norm(expansion.weights) < bound else np.float64
    series: np.ndarray = np.ascontiguousarray(dynamics.series(expansion.weights.astype(dtype)).T, dtype)
    positions = modes.locate(where)
    for tile in tiles(where, modes.locate, expansion.covariance.positions, expansion, small):
        own = np.concatenate([tile.at_nodes.astype(dtype) @ series, series[expansion.columns(tile.near)]]).T.copy()
        nodes = len(tile.at_nodes)
        for part, smooth in tile.parts(dtype):
            features = expansion.features(positions[part], dtype, tile.near)
            for rows, which in points.at(places[part], min(dynamics.points_at_once, _READ_AT_ONCE // len(own.T))):
                weights = _sparse_rows(*dynamics.taps(rows), len(own), dtype) @ own
                distant = np.einsum("nf,nf->n", weights[:, :nodes], smooth[which])
                yield rows, part[which], distant + np.einsum("nf,nf->n", weights[:, nodes:], features[which])


@one_blas_thread()
def kriged_frames(model: NeuralDMD, points: np.ndarray, times: np.ndarray) -> np.ndarray:
    """(T, n) at all the times and points. The modes are summed first, as there may be far more of them than times."""
    modes, dynamics = cast(KrigedModes, model.modes), Dynamics(model, times)
    reader = _sparse_rows(*dynamics.taps(np.arange(len(times))), dynamics.length, np.float64)
    places, frames = modes.place(points), np.zeros((len(points), len(times)), np.float32)
    for expansion, reached, shares in modes.expansions(places):
        expansion.weights, expansion.own = (reader @ dynamics.series(w) for w in (expansion.weights, expansion.own))
        for part in chunks(len(reached), min(places_at_once(expansion.patch), 1 + _VALUES_AT_ONCE // len(times))):
            frames[reached[part]] += (expansion.rows(places.take(reached[part])) * shares[part]).T
    return frames.T


def _series_maker(field: ModeField, dynamics: Dynamics, places: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """A function from the numbers of some places to their series."""
    if not isinstance(field, LatticeModes) or len(places.T) > 2 or len(places) * field.weights.numel() <= _DIRECT_WORK:
        device = next(field.parameters()).device
        places = np.c_[places[:, :2].clip(-1, 1), places[:, 2:]]
        return lambda k: dynamics.series(field(torch.tensor(places[k], device=device)).numpy(force=True))
    weights = field.weights.numpy(force=True)
    rows, ny, nx = weights.shape
    if summed := dynamics.length <= rows:
        weights = np.stack([dynamics.series(line).astype(np.float32) for line in weights.transpose(1, 0, 2)], axis=1)
    # Spline coefficients on a lattice twice as fine, whose knots run a little past the edges.
    down, across = (_spline_cosines(count) for count in (ny, nx))
    fine = np.empty((len(down) * len(across), len(weights)), np.float32)
    for part in chunks(len(weights), 16):
        fine[:, part] = (down @ weights[part] @ across.T).reshape(-1, len(fine)).T

    def series_at(numbers: np.ndarray) -> np.ndarray:
        (columns, along_x), (lines, along_y) = (
            _spline_taps((axis.clip(-1, 1) + 1) * count + 2)
            for axis, count in zip(places[numbers].T, (nx, ny), strict=True)
        )
        knots = lines[:, :, None] * len(across) + columns[:, None]
        found = (_sparse_rows(knots, along_y[:, :, None] * along_x[:, None], len(fine)) @ fine).T
        return found if summed else dynamics.series(found)

    return series_at


def _spline_cosines(count: int) -> np.ndarray:
    """(2 count + 6, count) spline coefficients of the cosines, on knots 1 / count apart from −1 − 2 / count."""
    knots = np.arange(-2, 2 * count + 4) / count - 1
    mirrored = 1 - np.abs((knots + 1) % 4 - 2)
    response = np.sinc(np.arange(count) / (4 * count)) ** 6
    return (cosine_features(torch.tensor(mirrored), count).numpy() / response).astype(np.float32)
