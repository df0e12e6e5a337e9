"""How far to trust the learnt prior between the stations, against ordinary kriging.

The prior assumes that the field behaves alike at all times and places. Where it does not, or where there are too few
stations to tell, kriging each time alone can be the better map. Stations that are left out in turn decide the blend.
"""

from typing import NamedTuple

import numpy as np

from ndmd_fast.inference.kriging.variogram import Variogram, fit_variogram
from ndmd_fast.inference.table.completion import Completion
from ndmd_fast.inference.table.hyperparameters import Prior
from ndmd_fast.inference.table.settings import SETTINGS
from ndmd_fast.priors.covariance import distances


class Blend(NamedTuple):
    """Attributes:
    kriging_share: The weight of plain kriging.
    variogram: Its variogram, for the table's places times `prior.scales`.
    """

    kriging_share: float = 0.0
    variogram: Variogram = Variogram()


def choose_blend(part: Completion, prior: Prior) -> Blend:
    basis, stations, trusted = part.basis, part.stations, part.trusted
    if len(stations) < SETTINGS.fewest_stations or not basis.has_continuum:
        return Blend()
    places, rows = basis.table.places[stations] * prior.scales, np.flatnonzero(trusted.sum(1) > 2)
    rows = np.sort(np.random.default_rng(0).permutation(rows)[: SETTINGS.scored_readings // len(stations)])
    variogram = fit_variogram([(places[trusted[row]], part.readings[row, trusted[row]]) for row in rows])
    matrices, (ours, plain) = prior.covariance(basis, stations).matrices(), np.zeros((2, len(rows), len(stations)))
    folds = (
        int(np.clip(SETTINGS.station_fits // len(stations), 5, len(stations))) if len(stations) > 5 else len(stations)
    )
    for fold in np.array_split(np.random.default_rng(0).permutation(len(stations)), folds):
        kept = np.setdiff1d(np.arange(len(stations)), fold)
        rest = Completion(basis, stations[kept], 0, 0)
        rest.outliers = part.outliers[:, kept]
        rest.solve(prior, 150, tolerance=0.03)
        if not rest.converged:  # only so with next to no noise, where the prior is far ahead
            return Blend()
        ours[:, fold] = basis.filter(rest.precision @ matrices[:, kept][:, :, fold], rest.filled)[rows]
        weights = np.linalg.solve(variogram.matrix(places[kept]), variogram(distances(places[kept], places[fold])))
        plain[:, fold] = filled_by_time(rest, variogram, places[kept], rows) @ weights
    misses, change = trusted[rows] * (part.readings[rows] - ours), trusted[rows] * (plain - ours)
    share = (misses * change).sum() / (size := (change**2).sum() + 1e-300)
    # One standard error in kriging's favour: the prior has more numbers, and was fitted to these stations too.
    share += np.linalg.norm(((misses - share * change) * change).sum(0)) / size
    return Blend(float(min(share, 1) if share > SETTINGS.least_share else 0), variogram)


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
