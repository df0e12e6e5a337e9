"""A stationary Gaussian process, as a smooth table of variances over temporal and spatial frequency."""

from __future__ import annotations

import math

import numpy as np
import torch
from scipy import sparse


def octave_groups(count: int, first: int = 1, ratio: float = 1.5) -> np.ndarray:
    """Group numbers for `count` functions in order of frequency; each group ends `ratio` times further on."""
    edges = [first]
    while edges[-1] * ratio**0.5 < count:
        edges.append(max(edges[-1] + first, round(edges[-1] * ratio)))
    return np.searchsorted(edges[:-1], np.arange(count), side="right")


class Bands:
    """Groups coefficients (J, C, Ky, Kx) into bands of like frequency, each with one variance."""

    def __init__(
        self, time_groups: np.ndarray, sharp_groups: int, space_shape: tuple[int, int, int], effects: int
    ) -> None:
        """The last channels hold the `effects` of covariates."""
        self.groups = (time_groups, np.arange(space_shape[0]), *map(octave_groups, space_shape[1:]))
        self.shape = tuple(int(groups[-1]) + 1 for groups in self.groups)
        self.counts = np.einsum("i,j,k,l->ijkl", *(np.bincount(groups) for groups in self.groups)).astype(float)
        slopes, bends = (_differences(self.shape, sharp_groups, order) for order in (1, 2))
        self.differences = sparse.vstack([slopes, bends]).tocsr()
        self.is_slope = np.arange(self.differences.shape[0]) < slopes.shape[0]
        self.is_effect = np.indices(self.shape)[1] >= self.shape[1] - effects

    def mean(self, values: torch.Tensor) -> np.ndarray:
        """Average over each band."""
        members = [values.new_tensor(np.eye(groups[-1] + 1)[groups]) for groups in self.groups]
        sums = torch.tensordot(members[0].T, members[2].T @ (values @ members[3]), 1)
        return sums.double().cpu().numpy() / self.counts

    def spread(self, table: np.ndarray, device: torch.device) -> torch.Tensor:
        """Give each coefficient its band's entry."""
        values = torch.as_tensor(table, dtype=torch.float32, device=device)
        for axis in (3, 2, 0):
            values = values.index_select(axis, torch.as_tensor(self.groups[axis], device=device))
        return values

    def red_spectrum(self, falls: tuple[float, float]) -> np.ndarray:
        """A first guess of order one, which `falls` from each band to the next: in a field, and in an effect."""
        table = np.where(self.is_effect, falls[1], falls[0]) ** np.indices(self.shape)[[0, 2, 3]].sum(0)
        return table / table.sum((0, 2, 3), keepdims=True) / self.counts


def _differences(shape: tuple[int, ...], sharp_groups: int, order: int) -> sparse.csr_matrix:
    """Differences along each axis of a table but the channels'. In time they join only the continuum's groups."""
    cells = sparse.identity(math.prod(shape), format="csr")
    numbers, blocks = np.arange(math.prod(shape)).reshape(shape), []
    for joined, axis in ((numbers[sharp_groups:], 0), (numbers, 2), (numbers, 3)):
        starts, stride = np.moveaxis(joined, axis, 0)[:-order].ravel(), math.prod(shape[axis + 1 :])
        weights = np.diff(np.eye(order + 1), order)[:, 0]
        blocks.append(sum(weight * cells[starts + step * stride] for step, weight in enumerate(weights)))
    return sparse.vstack(blocks).tocsr()
