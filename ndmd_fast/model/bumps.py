"""Modes as sums of round Gaussians, for sources whose parts differ a hundredfold in size and leave most sky empty."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor, nn

from ndmd_fast.model.modes import ModeField

_VALUES_AT_ONCE, _WAVES_AT_ONCE = 1 << 22, 4096


class BumpModes(ModeField):
    """Row c is Σₖ weights[c, k] × bump k, and a bump that lies inside the field has a mean of 1 over it.

    `bumps` (K, 3) holds x, y and σ. It is cheap on grids if the bumps of each σ lie on a lattice.
    """

    bumps: Tensor

    def __init__(self, rows: int, count: int):
        super().__init__()
        self.config = {"rows": rows, "count": count}
        self.register_buffer("bumps", torch.ones(count, 3, dtype=torch.float64))
        self.weights = nn.Parameter(torch.zeros(rows, count, dtype=torch.float32))

    @classmethod
    def from_weights(cls, weights: Tensor, bumps: Tensor) -> "BumpModes":
        modes = cls(*weights.shape)
        modes.bumps.copy_(bumps)
        modes.weights.data.copy_(weights)
        return modes

    def forward(self, points: Tensor) -> Tensor:
        x, y, width = self.bumps.T
        parts = []
        for chunk in points.double().split(max(1, _VALUES_AT_ONCE // len(width))):
            squares = ((chunk[:, :1] - x) ** 2 + (chunk[:, 1:] - y) ** 2) / width**2
            parts.append(self.weights @ (2 / math.pi / width**2 * (-squares / 2).exp()).float().T)
        return torch.cat(parts, dim=1)

    def on_grid(self, x: Tensor, y: Tensor) -> Tensor:
        """Means over the cells around the grid's points, since a bump may be narrower than they are."""
        values = self.weights.new_zeros(len(self.weights), len(y), len(x))
        for width, across, down, weights in self._lattices(self.weights):
            columns, rows = _cell_means(x, across, width), _cell_means(y, down, width)
            near_x, near_y = _reached(columns), _reached(rows)
            values[:, near_y, near_x] += rows[near_y] @ (weights @ columns[near_x].T)
        return values

    def transform(self, mixture: Tensor, wavenumbers: Tensor) -> Tensor:
        """The mean over the field of `mixture` (C,) of the rows, times exp(ik·x), for each k (N, 2) in float64."""
        weights, total = mixture @ self.weights, torch.zeros(len(wavenumbers), dtype=torch.complex128)
        for width, across, down, (table,) in self._lattices(weights[None]):
            seen = table.abs() > 1e-8 * weights.abs().max()
            across, down, table = across[seen.any(0)], down[seen.any(1)], table[seen.any(1)][:, seen.any(0)]
            taper = (-0.5 * width**2 * wavenumbers.square().sum(1)).exp()
            for rows in (taper > 1e-7).nonzero()[:, 0].split(_WAVES_AT_ONCE):
                x, y = (wavenumbers[rows, k, None].float() * axis.float() for k, axis in enumerate((across, down)))
                real, imaginary, cos, sin = y.cos() @ table, y.sin() @ table, x.cos(), x.sin()
                sums = torch.complex((real * cos - imaginary * sin).sum(1), (real * sin + imaginary * cos).sum(1))
                total[rows] += taper[rows] * sums
        return total

    def _lattices(self, weights: Tensor) -> Iterator[tuple[float, Tensor, Tensor, Tensor]]:
        """For each σ: the axes x and y of its lattice, and `weights` (R, K) laid out on it, (R, ny, nx)."""
        for width in self.bumps[:, 2].unique().tolist():
            own = self.bumps[:, 2] == width
            (across, column), (down, row) = (self.bumps[own, axis].unique(return_inverse=True) for axis in range(2))
            table = weights.new_zeros(len(weights), len(down) * len(across))
            table = table.index_add(1, row * len(across) + column, weights[:, own])
            yield width, across, down, table.unflatten(1, (len(down), len(across)))


def _cell_means(points: Tensor, centres: Tensor, width: float) -> Tensor:
    """(P, n) of one-dimensional bumps. Cells meet halfway between the points; a lone point is a narrow cell."""
    points = points.to(centres)
    gaps = points.diff() if len(points) > 1 else points.new_full((1,), 1e-3 * width)
    edges = torch.cat([points[:1] - gaps[:1] / 2, (points[1:] + points[:-1]) / 2, points[-1:] + gaps[-1:] / 2])
    means = ((edges[:, None] - centres) / (math.sqrt(2) * width)).erf().diff(dim=0) / edges.diff()[:, None]
    return means.where(means > 1e-9, 0.0).float()  # denormal numbers would slow the products


def _reached(means: Tensor) -> slice:
    rows = means.any(1).nonzero()[:, 0].tolist()
    return slice(rows[0], rows[-1] + 1) if rows else slice(0)
