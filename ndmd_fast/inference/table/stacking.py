"""How far to trust the learnt prior between the stations, against two other maps.

The prior assumes that the field behaves alike at all times and places. Where it does not, or where there are too few
stations to tell, plain kriging of each time alone can be the better map. And the evidence puts a rough place or a
spike down to the stations' own variance, which smooths the whole map, so one that follows the nearest stations more
closely can be better too. Stations that are left out in turn decide the blend.
"""

from typing import NamedTuple

import numpy as np

from ndmd_fast.inference.kriging.modes import close_covariance
from ndmd_fast.inference.kriging.variogram import Variogram, fit_variogram
from ndmd_fast.inference.table.completion import Completion
from ndmd_fast.inference.table.hyperparameters import Prior
from ndmd_fast.priors.covariance import distances

_FEWEST_STATIONS = 4
_STATION_FITS = 200  # folds × stations
_SCORED_READINGS = 6000
_CAUTION = 1.0  # Standard errors in kriging's favour: the prior has more numbers, and was fitted to these stations too.
_LEAST_SHARE = 0.1
# Fifty stations tell the close map's share only to about 0.25, so it is drawn towards what suits real networks.
_USUAL_CLOSE_SHARE, _CLOSE_SPREAD = 0.3, 0.15


class Blend(NamedTuple):
    """Attributes:
    kriging_share: The weight of plain kriging.
    variogram: Its variogram, for the table's places times `prior.scales`.
    close_share: The weight, in the rest, of the map that `close_covariance` gives.
    """

    kriging_share: float = 0.0
    variogram: Variogram = Variogram()
    close_share: float = 0.0


def choose_blend(part: Completion, prior: Prior) -> Blend:
    basis, stations, trusted = part.basis, part.stations, part.trusted
    if len(stations) < _FEWEST_STATIONS or not basis.has_continuum:
        return Blend()
    places, rows = basis.table.places[stations] * prior.scales, np.flatnonzero(trusted.sum(1) > 2)
    rows = np.sort(np.random.default_rng(0).permutation(rows)[: _SCORED_READINGS // len(stations)])
    variogram = fit_variogram([(places[trusted[row]], part.readings[row, trusted[row]]) for row in rows])
    covariance, (ours, close, plain) = prior.covariance(basis, stations), np.zeros((3, len(rows), len(stations)))
    matrices = covariance.matrices()
    folds = int(np.clip(_STATION_FITS // len(stations), 5, len(stations))) if len(stations) > 5 else len(stations)
    for fold in np.array_split(np.random.default_rng(0).permutation(len(stations)), folds):
        kept = np.setdiff1d(np.arange(len(stations)), fold)
        rest = Completion(basis, stations[kept], 0, 0)
        rest.wild = part.wild[:, kept]
        rest.solve(prior, 150, tolerance=0.03)
        if not rest.converged:  # only so with next to no noise, where the prior is far ahead
            return Blend()
        cross, close_matrices = matrices[:, kept][:, :, fold], close_covariance(covariance.take(kept)).matrices()
        ours[:, fold] = basis.filter(rest.precision @ cross, rest.filled)[rows]
        close[:, fold] = basis.filter(np.linalg.solve(close_matrices, cross), rest.filled)[rows]
        weights = np.linalg.solve(variogram.matrix(places[kept]), variogram(distances(places[kept], places[fold])))
        plain[:, fold] = filled_by_time(rest, variogram, places[kept], rows) @ weights
    readings, scored = part.readings[rows], trusted[rows]
    share, error = _best_share(scored * (readings - ours), scored * (close - ours))
    close_share = _bounded(share + (_USUAL_CLOSE_SHARE - share) * error**2 / (error**2 + _CLOSE_SPREAD**2))
    ours += close_share * (close - ours)
    share, error = _best_share(scored * (readings - ours), scored * (plain - ours))
    return Blend(_bounded(share + _CAUTION * error), variogram, close_share)


def _best_share(misses: np.ndarray, change: np.ndarray) -> tuple[float, float]:
    """How much of a `change` (T, P) of the map best takes away its `misses`, and the standard error of that."""
    size = (change**2).sum() + 1e-300
    share = (misses * change).sum() / size
    return share, np.linalg.norm(((misses - share * change) * change).sum(0)) / size


def _bounded(share: float) -> float:
    return float(min(share, 1) if share > _LEAST_SHARE else 0)


def filled_by_time(
    part: Completion, variogram: Variogram, places: np.ndarray, rows: np.ndarray | slice = slice(None)
) -> np.ndarray:
    """The table with each gap kriged from its own row. Rows with no readings are left as `part` filled them."""
    trusted, matrix = part.trusted[rows], variogram.matrix(places)
    precision, filled = np.linalg.inv(matrix), np.where(trusted, part.readings[rows], part.filled[rows])
    patterns: dict[bytes, list[int]] = {}
    for row in np.flatnonzero(trusted.any(1) & ~trusted.all(1)):
        patterns.setdefault(trusted[row].tobytes(), []).append(int(row))
    for alike in patterns.values():
        known, gaps = trusted[alike[0]], ~trusted[alike[0]]
        readings = filled[alike][:, known].T
        if 2 * known.sum() > len(known):  # the same answer, from the smaller system
            guesses = -np.linalg.solve(precision[gaps][:, gaps], precision[gaps][:, known] @ readings)
        else:
            guesses = matrix[gaps][:, known] @ np.linalg.solve(matrix[known][:, known], readings)
        filled[np.ix_(alike, gaps)] = guesses.T
    return filled
