"""The prior: a smooth table of variances over temporal and spatial frequency, fitted by evidence."""

from __future__ import annotations

import numpy as np
import torch
from scipy import linalg, sparse

SMALLEST_VARIANCE = 1e-16
LARGEST_VARIANCE = 1e4


def octave_groups(count: int, first: int = 1, ratio: float = 1.5) -> np.ndarray:
    """Group numbers for `count` functions in order of frequency; each group ends `ratio` times further on."""
    edges = [first]
    while edges[-1] * ratio**0.5 < count:
        edges.append(max(edges[-1] + first, round(edges[-1] * ratio)))
    return np.searchsorted(edges[:-1], np.arange(count), side="right")


class Bands:
    """Groups coefficients (J, Ky, Kx) into bands of like frequency, each with one variance."""

    def __init__(self, time_groups: np.ndarray, sharp_groups: int, space_shape: tuple[int, int]) -> None:
        self.groups = (time_groups, *(octave_groups(count) for count in space_shape))
        self.shape = tuple(int(groups[-1]) + 1 for groups in self.groups)
        self.counts = np.einsum("i,j,k->ijk", *(np.bincount(groups) for groups in self.groups)).astype(float)
        self._sharp_groups = sharp_groups
        self._slope, self._curvature = (self._differences(order) for order in (1, 2))

    def mean(self, values: torch.Tensor) -> np.ndarray:
        """Average over each band."""
        for axis, groups in enumerate(self.groups):
            shape = (*values.shape[:axis], self.shape[axis], *values.shape[axis + 1 :])
            values = values.new_zeros(shape).index_add_(axis, torch.as_tensor(groups, device=values.device), values)
        return values.double().cpu().numpy() / self.counts

    def spread(self, table: np.ndarray, device: torch.device) -> torch.Tensor:
        """Give each coefficient its band's entry."""
        values = torch.as_tensor(table, dtype=torch.float32, device=device)
        for axis in (2, 1, 0):
            values = values.index_select(axis, torch.as_tensor(self.groups[axis], device=device))
        return values

    def red_spectrum(self) -> np.ndarray:
        """A first guess of unit total variance, with as much in each band as in the next coarser one, nearly."""
        table = 0.7 ** np.indices(self.shape).sum(0)
        return table / table.sum() / self.counts

    def fit(self, power: np.ndarray, noise: np.ndarray, start: np.ndarray) -> np.ndarray:
        """The variances that best explain each band's mean `power`, measured with variance `noise`.

        This is Whittle's likelihood with a penalty on curvature in log-log axes, so that the spectrum goes on as a
        power law where it sinks below the noise.
        """
        counts, power, noise = self.counts.ravel(), power.ravel(), noise.ravel()
        clear = power > noise * (1 + 6 / np.sqrt(counts))
        bounds = np.log([SMALLEST_VARIANCE, LARGEST_VARIANCE])
        log_variance = np.log(np.where(clear, power - noise, np.minimum(start.ravel(), power + noise))).clip(*bounds)
        for _ in range(8):
            variance = np.exp(log_variance)
            share = variance / (variance + noise)
            excess = power / (variance + noise) - 1
            bend, slope = self._curvature @ log_variance, self._slope @ log_variance
            # Huber weights let a real peak stand. The weak pull on the slope rules only where the data say nothing.
            stiffness = 2 / np.sqrt(1 + bend**2)
            gradient = (
                -0.5 * counts * share * excess
                + self._curvature.T @ (stiffness * bend)
                + 0.05 * self._slope.T @ (slope + 1)
            )
            hessian = (
                sparse.diags(0.5 * counts * share * (share + np.abs(excess) * (1 - share)) + 1e-2)
                + self._curvature.T @ sparse.diags(stiffness) @ self._curvature
                + 0.05 * self._slope.T @ self._slope
            )
            step = _solve_banded(hessian, gradient)
            log_variance = (log_variance - step.clip(-2, 2)).clip(*bounds)
            if np.abs(step).max() < 0.1:
                break
        return np.exp(log_variance).reshape(self.shape)

    def _differences(self, order: int) -> sparse.csr_matrix:
        """Differences along each axis of the table. In time they join only the continuum's groups."""
        blocks = []
        for axis, size in enumerate(self.shape):
            factors = [sparse.identity(n) for n in self.shape]
            factors[axis] = sparse.csr_matrix(np.diff(np.eye(size)[self._sharp_groups * (axis == 0) :], order, axis=0))
            blocks.append(sparse.kron(sparse.kron(factors[0], factors[1]), factors[2]))
        return sparse.vstack(blocks).tocsr()


def _solve_banded(matrix: sparse.spmatrix, vector: np.ndarray) -> np.ndarray:
    lower = sparse.tril(matrix).tocoo()
    bands = np.zeros((int((lower.row - lower.col).max()) + 1, len(vector)))
    bands[lower.row - lower.col, lower.col] = lower.data
    return linalg.cho_solve_banded((linalg.cholesky_banded(bands, lower=True), True), vector)
