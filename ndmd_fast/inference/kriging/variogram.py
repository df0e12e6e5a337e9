"""Ordinary kriging, one time at a time: an isotropic Matérn kernel with a nugget, by restricted likelihood."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ndmd_fast.priors.covariance import distances, matern

_FITTED_READINGS, _SNAPSHOT_STATIONS = 1200, 64
UNKNOWN_MEAN = 1e3  # its variance, in sills

Snapshot = tuple[np.ndarray, np.ndarray]  # places (n, 3) and their readings (n,) at one time


class Variogram(NamedTuple):
    """The kernel's order is 1/2, or 3/2 if `smooth`. The nugget is a multiple of the sill."""

    smooth: float = 0
    length: float = 1.0
    nugget: float = 0.1

    def __call__(self, distance: np.ndarray) -> np.ndarray:
        """The covariance in sills, with that of an unknown mean."""
        return self.correlation(distance) + UNKNOWN_MEAN

    def correlation(self, distance: np.ndarray) -> np.ndarray:
        return matern(distance / self.length, int(self.smooth))

    def matrix(self, places: np.ndarray) -> np.ndarray:
        return self(distances(places, places)) + self.nugget * np.eye(len(places))


def fit_variogram(snapshots: Sequence[Snapshot]) -> Variogram:
    """Pooled over some of the snapshots, on a grid of lengths and nuggets."""
    from scipy import linalg

    snapshots = [snapshot for snapshot in snapshots if len(snapshot[1]) > 2 and np.ptp(snapshot[1])]
    if not snapshots:
        return Variogram()
    size = min(float(np.mean([len(values) for _, values in snapshots])), _SNAPSHOT_STATIONS)
    chosen = np.linspace(0, len(snapshots) - 1, min(int(_FITTED_READINGS / size), 48)).round().astype(int)
    rng, parts = np.random.default_rng(0), []
    for places, values in (snapshots[number] for number in np.unique(chosen)):
        near = np.argsort(distances(places[rng.integers(len(places))][None], places)[0])[:_SNAPSHOT_STATIONS]
        contrasts = linalg.null_space(np.ones((1, len(near))))
        parts.append((distances(places[near], places[near]), contrasts, values[near] @ contrasts))
    typical = float(np.median([np.median(distance) for distance, _, _ in parts])) or 1.0
    nuggets = np.geomspace(1e-6, 30, 44)[:, None]

    def best_nugget(kernel: Variogram) -> tuple[float, Variogram]:
        misfit, volume = np.full((2, len(nuggets)), 1e-300)
        for distance, contrasts, values in parts:
            strength, vectors = np.linalg.eigh(contrasts.T @ kernel(distance) @ contrasts)
            misfit += ((values @ vectors) ** 2 / (strength + nuggets)).sum(1)
            volume += np.log(strength + nuggets).sum(1)
        costs = sum(len(values) for _, _, values in parts) * np.log(misfit) + volume
        return costs.min(), kernel._replace(nugget=float(nuggets[costs.argmin(), 0]))

    fits = []
    for smooth in (0, 1):
        best = min(best_nugget(Variogram(smooth, typical * 4.0**power)) for power in range(-2, 2))
        for factor in (2, 2**0.5):
            best = min(best, *(best_nugget(Variogram(smooth, best[1].length * factor**sign)) for sign in (-1, 1)))
        fits.append(best)
    return min(fits)[1]
