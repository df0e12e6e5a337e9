"""How samples lie in space, and the box, the lattice and the spatial functions that suit them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy.spatial import KDTree

from ndmd_fast.data import Samples
from ndmd_fast.fields.sample_likelihood import Points
from ndmd_fast.priors.separable import Axis, SeparableSpace

_MOST_SITES = 6000  # More places are a grid or a scatter, unless they are plainly stations.
_MOST_GRID_LINES = 2048
_MOST_COEFFICIENTS = 4_000_000
_MOST_LATTICE_VALUES = 12_000_000
_MOST_VIEW_VALUES = 24_000_000
_MARGIN_PIXELS = 4  # The model's cosines are flat at the edge of the box, so the data stay clear of it.


@dataclass(frozen=True)
class Side:
    """One side of the box: its edges in the user's units, and the lattice's pixels along it."""

    edges: tuple[float, float]
    pixels: int

    @classmethod
    def around(cls, nodes: np.ndarray, steps: int, margin: int = _MARGIN_PIXELS) -> Side:
        """Pixel centres on the first and last of the sorted `nodes`, `steps` apart."""
        if nodes[0] == nodes[-1]:
            half = max(0.5, 1e-6 * abs(nodes[0]))
            return cls((nodes[0] - half, nodes[0] + half), 1)
        reach = (margin + 0.5) * (nodes[-1] - nodes[0]) / steps
        return cls((float(nodes[0] - reach), float(nodes[-1] + reach)), steps + 1 + 2 * margin)

    @property
    def half_width(self) -> float:
        return (self.edges[1] - self.edges[0]) / 2

    def scale(self, positions: np.ndarray) -> np.ndarray:
        return (positions - np.mean(self.edges)) / self.half_width


class Layout:
    """The places of a set of samples.

    Attributes:
        kind: "grid" if they fill a product grid, "sites" for fixed stations, or else "scattered".
        has_stations: Whether they are fixed stations, however many.
        points, point_index: The distinct places in the model's coordinates, and each sample's own.
        sides: The box along y and along x.
    """

    def __init__(self, data: Samples, frame_index: np.ndarray, rows: int, effects: int = 0) -> None:
        """`rows` is the most that the model will have. With the covariates' `effects`, that bounds its lattice."""
        self._geographic, self._frame_index, self._rows = data.geographic, frame_index, rows
        x, self._around_the_world = unwrap_longitudes(data.x) if data.geographic else (data.x, False)
        (self.x_nodes, column), (self.y_nodes, row) = (np.unique(axis, return_inverse=True) for axis in (x, data.y))
        cell = row * len(self.x_nodes) + column
        places, place = np.unique(cell, return_inverse=True)
        self._x, self._y = self.x_nodes[places % len(self.x_nodes)], self.y_nodes[places // len(self.x_nodes)]
        self.kind = self._classify()
        self._rows *= 1 if self.kind == "sites" else 1 + effects
        self.sides = {"grid": self._grid_sides, "sites": self._site_sides, "scattered": self._scatter_sides}[
            self.kind
        ]()
        for flat, other in ((0, 1), (1, 0)):
            if self.sides[flat].pixels == 1 < self.sides[other].pixels:
                # A line of sensors says little of what lies further to its side than a fraction of its length.
                centre = np.mean(self.sides[flat].edges)
                half = max(self.sides[other].half_width / 4, 1e-9 * abs(centre))
                self.sides[flat] = Side((float(centre - half), float(centre + half)), 1)
        y, x = (self.y_nodes, self.x_nodes) if self.kind == "grid" else (self._y, self._x)
        self.points = Points(self.sides[1].scale(x), self.sides[0].scale(y), grid=self.kind == "grid")
        self.point_index = cell if self.kind == "grid" else place

    @property
    def lattice(self) -> tuple[int, int]:
        return self.sides[0].pixels, self.sides[1].pixels

    def view(self, rows: int = 1) -> tuple[tuple[int, int], tuple[tuple[float, float], tuple[float, float]]]:
        """The shape and the x and y edges of a default movie: the lattice without its margin.

        Between stations it is coarser, if that many `rows` of it would not fit in memory.
        """
        counts, edges = [], []
        coarser = 1.0 if self.kind == "grid" else max(rows * np.prod(self.lattice) / _MOST_VIEW_VALUES, 1) ** 0.5
        for side, nodes in zip(self.sides, (self.y_nodes, self.x_nodes), strict=True):
            step = 2 * side.half_width / side.pixels
            counts.append(max(round(np.ptp(nodes) / step / coarser), min(round(np.ptp(nodes) / step), 7)) + 1)
            step = np.ptp(nodes) / (counts[-1] - 1) if counts[-1] > 1 else step
            edges.append((float(nodes[0] - step / 2), float(nodes[-1] + step / 2)))
        return (counts[0], counts[1]), (edges[1], edges[0])

    def space(self, channels: int, device: torch.device) -> SeparableSpace:
        points, periods = self.points, (None, 360 / self.sides[1].half_width if self._around_the_world else None)
        if points.grid:
            share = min(1, (_MOST_COEFFICIENTS * 1.5 / (self._rows * len(points))) ** 0.5)
            nodes = [points.y, points.x]
            counts = [max(round(share * len(axis)), min(len(axis), 8)) for axis in nodes]
        else:
            counts = self._scatter_counts
            nodes = [np.linspace(z.min(), z.max(), 4 * n) for z, n in zip((points.y, points.x), counts, strict=True)]
        rows, columns = (
            Axis.build(nodes[k], counts[k], 2 / self.sides[k].pixels if points.grid else None, periods[k])
            for k in (0, 1)
        )
        return SeparableSpace(
            (rows, columns), points.y, points.x, self.lattice, device, scattered=not points.grid, channels=channels
        )

    def density(self, space: SeparableSpace, weights: np.ndarray, frames: int) -> np.ndarray:
        """(frames, ny, nx) the samples' weights at the nearest nodes of a space. One frame gathers all times."""
        places, (y, x) = self.points.take(self.point_index), (axis.nodes for axis in space.axes)
        row, column = (np.searchsorted((z[1:] + z[:-1]) / 2, at) for z, at in ((y, places.y), (x, places.x)))
        cells = np.ravel_multi_index((self._frame_index % frames, row, column), shape := (frames, len(y), len(x)))
        return np.bincount(cells, weights, np.prod(shape)).reshape(shape)

    def _classify(self) -> str:
        places, samples, frames = len(self._x), len(self._frame_index), self._frame_index.max() + 1
        regular = all(
            len(nodes) <= _MOST_GRID_LINES and (len(nodes) == 1 or _grid_steps(nodes) < 4 * len(nodes))
            for nodes in (self.x_nodes, self.y_nodes)
        )
        filled = places / (len(self.x_nodes) * len(self.y_nodes)) if regular else 0
        is_grid = (filled >= 0.9 and places >= 64) or (filled > 0.5 and places > _MOST_SITES // 2)
        self.has_stations = not is_grid and samples / places >= min(3, frames / 2)
        self.has_stations &= places <= _MOST_SITES or (filled <= 0.1 and samples / places >= 3)
        if self.has_stations and places <= _MOST_SITES:
            return "sites"
        return "grid" if filled > 0.1 and places >= 64 else "scattered"

    def _flat_places(self) -> np.ndarray:
        return np.c_[self._y, self._x] / [np.ptp(self.y_nodes) or 1, np.ptp(self.x_nodes) or 1] * self._spans

    def _grid_sides(self) -> list[Side]:
        return [
            Side.around(nodes, _grid_steps(nodes) if len(nodes) > 1 else 1) for nodes in (self.y_nodes, self.x_nodes)
        ]

    def _scatter_sides(self) -> list[Side]:
        return [
            Side.around(nodes, round(1.25 * count))
            for nodes, count in zip((self.y_nodes, self.x_nodes), self._scatter_counts, strict=True)
        ]

    def _site_sides(self) -> list[Side]:
        """Two pixels between typical neighbours, as far as memory allows, and a margin as wide as a typical gap."""
        pixels = 1024.0
        if len(self._x) > 1 and self._spans.all():
            flat = self._flat_places()
            nearest = np.median(KDTree(flat).query(flat, 2)[0][:, 1])
            wanted = min(4 * self._spans.prod() / nearest**2, 128 * len(flat))
            pixels = max(pixels, min(wanted, _MOST_LATTICE_VALUES / self._rows, 2**18))
        elif len(self._x) > 1:
            pixels = float(np.clip(8 * len(self._x), 64, _MOST_GRID_LINES))
        margin = _MARGIN_PIXELS + round(min((pixels / len(self._x)) ** 0.5, 12))
        return [
            Side.around(nodes, steps, margin)
            for nodes, steps in zip((self.y_nodes, self.x_nodes), self._share_out(pixels), strict=True)
        ]

    @cached_property
    def _scatter_counts(self) -> list[int]:
        """Functions along y and x: up to one for every few samples, and a few for each station."""
        wanted = min(len(self._x) * (4 if self.has_stations else 1), len(self._frame_index) / 5)
        total = np.clip(wanted, 64, max(_MOST_COEFFICIENTS / 6 / self._rows, 1024))
        return self._share_out(min(total, 256.0**2 if self._spans.all() else 512))

    def _share_out(self, total: float) -> list[int]:
        """Counts along y and x whose product is about `total`, for square cells."""
        if not self._spans.all():
            return [round(total) if span else 1 for span in self._spans]
        cell = (self._spans.prod() / total) ** 0.5
        return [int(np.clip(span / cell, 6, total / 6)) for span in self._spans]

    @cached_property
    def _spans(self) -> np.ndarray:
        """The data's extent along y and x in one unit."""
        spans = np.array([np.ptp(self.y_nodes), np.ptp(self.x_nodes)])
        if self._geographic:
            return spans * [1, max(np.cos(np.radians(self._y)).mean(), 0.05)]
        # So long a strip more likely means that x and y have different units.
        return np.ones(2) if spans.all() and spans.max() > 20 * spans.min() else spans / (spans.max() or 1)


def unwrap_longitudes(longitudes: np.ndarray) -> tuple[np.ndarray, bool]:
    """Longitudes in one unbroken range, the user's own if it is one, and whether they go around the world."""
    nodes = np.unique(longitudes % 360)
    gaps = np.diff(nodes, append=nodes[0] + 360)
    around = bool(gaps.max() <= 45)
    if np.ptp(longitudes) < 360 and (around or 360 - np.ptp(longitudes) >= gaps.max() - 1e-9):
        return longitudes, around
    cut = longitudes.min() if around else nodes[gaps.argmax()] + gaps.max() / 2
    unwrapped = longitudes - 360 * np.floor((longitudes - cut) / 360)
    if not around:
        unwrapped -= 360 * np.floor((unwrapped.min() + 180) / 360)
    return unwrapped, around


def _grid_steps(nodes: np.ndarray) -> int:
    """Lattice steps across the nodes: their own if they are evenly spaced, missing ones apart, or else finer ones."""
    steps = round(min(np.ptp(nodes) / np.median(np.diff(nodes)), 1e9))
    places = (nodes - nodes[0]) / np.ptp(nodes) * steps
    return steps if np.abs(places - places.round()).max() < 0.02 and np.diff(places).min() > 0.5 else 2 * steps
