"""Filling the gaps of one patch of the table, and finding its outliers.

A full table z has the precision Q, which is one matrix between stations for each band. A reading is z plus an extra
error: none for most, an infinite one in a gap, and a large one if it is an outlier. Conjugate gradients solve for the
entries that have any. Draws of the error of that solution stand in for the posterior covariance.
"""

import numpy as np

from ndmd_fast.inference.conjugate_gradients import conjugate_gradients
from ndmd_fast.inference.table.basis import Basis
from ndmd_fast.inference.table.hyperparameters import Evidence, Prior
from ndmd_fast.inference.table.screening import screen
from ndmd_fast.inference.table.settings import SETTINGS


class Completion:
    """Attributes:
    tables: (T, 1 + draws, P) the expected full table, and then draws of its error.
    outliers: (T, P) the extra variance given to outliers.
    precision: (B, P, P), under the prior of the last `solve`.
    """

    def __init__(self, basis: Basis, stations: np.ndarray, draws: int, seed: int) -> None:
        table = basis.table
        self.basis, self.stations, self._seed = basis, stations, seed
        self.seen = ~np.isnan(table.values[:, stations])
        self.readings = np.nan_to_num(table.values[:, stations])
        self._extra = np.where(self.seen, 0.0 if table.extra is None else table.extra[:, stations], np.inf)
        rough, self.outliers, self._events = screen(table.values[:, stations], table.places[stations, :3])
        self.tables = np.zeros((len(rough), 1 + draws * bool(self._extra.any()), len(stations)))
        self.tables[:, 0] = rough
        self.converged = True

    @property
    def filled(self) -> np.ndarray:
        return self.tables[:, 0]

    @property
    def errors(self) -> np.ndarray:
        return self.tables[:, 1:]

    @property
    def trusted(self) -> np.ndarray:
        return self.seen & (self.outliers == 0)

    def drawn(self) -> np.ndarray:
        """A full table whose gaps are as rough as its readings."""
        return self.tables[:, :2].sum(1)

    def solve(self, prior: Prior, iterations: int, tolerance: float = 1e-3) -> None:
        basis, extra = self.basis, self._extra + self.outliers
        roots = prior.covariance(basis, self.stations).whiteners()
        self.precision = roots.transpose(0, 2, 1) @ roots
        self._diagonal = basis.counts @ np.einsum("bii->bi", self.precision) / len(extra)
        free = extra * self._diagonal > 1e-4
        self.tables *= free[:, None]
        self.filled[~free] = self.readings[~free]
        if not free.any():
            return
        weight = np.divide(1, extra, out=np.zeros_like(extra), where=free)[:, None]
        target = np.zeros_like(self.tables)
        target[:, 0] = weight[:, 0] * self.readings
        if self.errors.size:
            # The same random numbers in every round, so that the rounds settle and each starts near its answer.
            signs = 2.0 * np.random.default_rng(self._seed).integers(2, size=(2, *self.errors.shape), dtype=np.int8) - 1
            target[:, 1:] = basis.synthesise(basis.per_band(roots, signs[0])) + np.sqrt(weight) * signs[1]

        def apply(tables: np.ndarray) -> np.ndarray:
            product = basis.filter(self.precision, tables)
            return product + weight * tables if has_weights else product

        has_weights, scale = weight.any(), free[:, None] / (self._diagonal + weight)
        steps = conjugate_gradients(apply, scale, self.tables, target - apply(self.tables), _dot)
        enough = tolerance**2 * free.sum()
        for done, (size, _) in enumerate(steps):
            if done == iterations or (size[0, 0] < enough and size.max() < max(enough, 1e-4 * free.sum())):
                break
        self.converged = bool(size[0, 0] < 1e-2 * free.sum())

    def _coefficients(self) -> np.ndarray:
        """Scaled so that sums of squares over the middle axis are expected squares."""
        coefficients = self.basis.analyse(self.tables)
        coefficients[:, 1:] /= np.sqrt(max(self.errors.shape[1], 1))
        return coefficients

    def evidence(self) -> Evidence:
        coefficients = self._coefficients()
        parts = (coefficients[band].reshape(-1, len(self.stations)) for band in self.basis.bands)
        return Evidence(self.stations, np.stack([part.T @ part for part in parts]))

    def review(self, prior: Prior) -> np.ndarray:
        """Mark the outliers anew, and return a step for the stations' levels."""
        basis = self.basis
        pulls = basis.per_band(self.precision, self._coefficients())
        self._pull = basis.synthesise(np.ascontiguousarray(pulls[:, 0]))
        self._mark_outliers(self._pull / self._diagonal)
        squares = np.stack([np.einsum("tdp,tdp->p", pulls[band], pulls[band]) for band in basis.bands])
        return prior.level_steps(basis, self.stations, self.precision, squares)

    def unexplained(self) -> float:
        """The mean square error of a reading that is predicted from all the others."""
        return float(self.seen.sum(0) @ (1 / self._diagonal) / self.seen.sum())

    def misfit(self, prior: Prior) -> float:
        """The mean square of the readings' residuals over their noise."""
        noise = prior.covariance(self.basis, self.stations).noise
        return float(np.mean((noise * self._pull**2)[self.seen]))

    def _mark_outliers(self, surprise: np.ndarray) -> None:
        """`surprise` is each entry of the full table less what all the other entries say of it."""
        miss = np.where(self.seen, self.readings - self.filled + surprise, 0)
        variance = 1 / self._diagonal + self._extra
        score = miss**2 / variance
        # In a storm every station is hard to predict, and none of them is at fault.
        fresh, counts = np.where(self.outliers > 0, 0, score), self.trusted.sum(1)
        ranked = np.sort(fresh, axis=1)[np.arange(len(score)), -1 - np.minimum(counts // 5 + 1, score.shape[1] - 1)]
        bar = SETTINGS.outlier**2 * np.maximum(ranked / 1.6, 1)[:, None]
        # An outlier makes its neighbours look wrong too, so only the worst around it is marked in one round.
        around = np.maximum(np.pad(fresh, [(1, 0), (0, 0)])[:-1], np.pad(fresh, [(0, 1), (0, 0)])[1:])
        worst = (fresh >= 0.7 * around) & (fresh >= 0.5 * fresh.max(1, keepdims=True))
        outliers = (score > bar) & (worst | (self.outliers > 0)) & ~self._events
        self.outliers = np.where(outliers, miss**2 * (1 - bar / np.maximum(score, bar)) ** 2, 0)


def _dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.einsum("tdp,tdp->d", first, second)[:, None]
