"""What users would otherwise run: inverse distance and ordinary kriging, one time at a time."""

from __future__ import annotations

import numpy as np
from scipy.spatial import KDTree

from ndmd_fast.inference.kriging.modes import chunks
from ndmd_fast.inference.kriging.variogram import Variogram, fit_variogram
from ndmd_fast.model.threads import one_blas_thread
from ndmd_fast.priors.covariance import distances

_MOST_AT_ONCE, _NEIGHBOURS = 400, 48  # With more stations than the first, each place is told by its nearest ones.


@one_blas_thread()
def interpolate(places: np.ndarray, frame: np.ndarray, values: np.ndarray, hidden: np.ndarray) -> dict[str, np.ndarray]:
    """Each method's guess of the `hidden` samples from the others of their frame; NaN where there are none.

    `places` (N, 3) are points whose straight distances are true ones.
    """
    order = np.lexsort((*places.T, frame))
    frames = np.split(order, np.flatnonzero(np.diff(frame[order])) + 1)
    pairs = [(rows[~hidden[rows]], rows[hidden[rows]]) for rows in frames]
    variogram = fit_variogram([(places[known], values[known]) for known, _ in pairs])
    guesses, layout = np.full((2, len(values)), np.nan), b""
    for known, wanted in pairs:
        if len(known) and len(wanted):
            if layout != (layout := places[known].tobytes() + b"|" + places[wanted].tobytes()):
                near, weights = _weights(places[known], places[wanted], variogram)
            guesses[:, wanted] = (weights * values[known][near]).sum(2)
    return {"inverse_distance": guesses[0, hidden], "kriging": guesses[1, hidden]}


def _weights(known: np.ndarray, wanted: np.ndarray, variogram: Variogram) -> tuple[np.ndarray, np.ndarray]:
    """The known places (n, k) that inform each wanted one, and both methods' weights (2, n, k) on them."""
    if len(known) <= _MOST_AT_ONCE:
        distance, near = distances(wanted, known), np.tile(np.arange(len(known)), (len(wanted), 1))
        kriging = np.linalg.solve(variogram.matrix(known), variogram(distance).T).T
    else:
        distance, near = KDTree(known).query(wanted, _NEIGHBOURS)
        kriging = np.empty(distance.shape)
        for part in chunks(len(near), 256):
            around = known[near[part]] - wanted[part, None]
            squares = np.square(around).sum(2)
            apart = np.sqrt((squares[:, None] + squares[..., None] - 2 * around @ around.transpose(0, 2, 1)).clip(0))
            systems = variogram(apart) + variogram.nugget * np.eye(_NEIGHBOURS)
            kriging[part] = np.linalg.solve(systems, variogram(distance[part])[..., None])[..., 0]
    kriging += (1 - kriging.sum(1, keepdims=True)) / near.shape[1]  # exactly unbiased, whatever the offset
    closeness = 1 / (distance**2 + (1e-9 * variogram.length) ** 2)
    return near, np.stack([closeness / closeness.sum(1, keepdims=True), kriging])
