"""Sampling a regular grid at station sites, by bilinear interpolation."""

from dataclasses import dataclass

import numpy as np

from ndmd_fast.data.checks import warn
from ndmd_fast.errors import InputError
from ndmd_fast.io.tables.places import Coordinates

# Axes are often float32, so a site meant to lie on the edge can miss it by a rounding error.
_EDGE_TOLERANCE = 1e-7


@dataclass(frozen=True)
class Bilinear:
    """The sites inside a grid, the block of it that they need, and their corners within that block."""

    x: np.ndarray
    y: np.ndarray
    rows: slice
    columns: slice
    corner_rows: np.ndarray  # (2, 1, sites)
    corner_columns: np.ndarray  # (1, 2, sites)
    weights: np.ndarray  # (2, 2, sites)

    def __call__(self, block: np.ndarray) -> np.ndarray:
        """(..., rows, columns) to (..., sites); NaN where a corner that counts is NaN."""
        corners = block[..., self.corner_rows, self.corner_columns]
        return np.where(self.weights > 0, corners * self.weights, 0).sum(axis=(-3, -2))


def plan_bilinear(x_axis: np.ndarray, y_axis: np.ndarray, sites: Coordinates, geographic: bool) -> Bilinear:
    x, y = sites.x, sites.y
    columns, x_weights = _bracket(x_axis, x, geographic)
    rows, y_weights = _bracket(y_axis, y, False)
    inside = np.isfinite(x_weights[0] + y_weights[0])
    extent = f"x {x_axis[0]:g} to {x_axis[-1]:g}, y {y_axis.min():g} to {y_axis.max():g}"
    if not inside.any():
        raise InputError(
            f"none of the {len(x):,} sites "
            f"(x {np.fmin.reduce(x):g} to {np.fmax.reduce(x):g}, y {np.fmin.reduce(y):g} to {np.fmax.reduce(y):g}) "
            f"lies within the grid ({extent}); give sites= that do"
        )
    if not inside.all():
        warn(f"dropped {(~inside).sum():,} of {len(x):,} sites, which lie nowhere within the grid ({extent})")
    rows, columns = rows[:, None, inside], columns[None, :, inside]
    return Bilinear(
        x[inside],
        y[inside],
        slice(rows.min(), rows.max() + 1),
        slice(columns.min(), columns.max() + 1),
        rows - rows.min(),
        columns - columns.min(),
        y_weights[:, None, inside] * x_weights[None, :, inside],
    )


def _bracket(axis: np.ndarray, points: np.ndarray, longitude: bool) -> tuple[np.ndarray, np.ndarray]:
    """The two neighbours on an axis of each point and their weights, each (2, points); weights are NaN outside it."""
    nodes, index = np.unique(axis % 360 if longitude else axis, return_index=True)
    if len(nodes) < 2 or not np.isfinite(nodes).all():
        raise InputError("sites= needs a grid with at least two points along each axis, and no NaN in its axes")
    tolerance = _EDGE_TOLERANCE * np.abs(axis).max()
    if longitude:
        # The axis starts after its widest gap. If that is no wider than its other steps, it circles the globe.
        gaps = np.diff(nodes, append=nodes[0] + 360)
        start = int(gaps.argmax()) + 1
        nodes, index = np.concatenate([nodes[start:] - 360, nodes[:start]]), np.roll(index, -start)
        if gaps.max() < 1.5 * np.sort(gaps)[-2]:
            nodes, index = np.append(nodes, nodes[0] + 360), np.append(index, index[0])
        points = (points - nodes[0] + tolerance) % 360 + nodes[0] - tolerance
    below = np.clip(np.searchsorted(nodes, points) - 1, 0, len(nodes) - 2)
    share = np.clip((points - nodes[below]) / (nodes[below + 1] - nodes[below]), 0, 1)
    share[(points < nodes[0] - tolerance) | (points > nodes[-1] + tolerance)] = np.nan
    return index[[below, below + 1]], np.stack([1 - share, share])
