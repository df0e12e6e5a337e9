"""Prepared visibilities, night by night, in the tables that the kernels read."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ndmd_fast.data import Visibilities

_MOST_FRAMES = 256  # of a night's movie; further time stamps share frames, but keep their own gains and baselines
_FEWEST_STAMPS = 12
_SAME_POINT = 6e-4  # cycles per fringe: the baselines to two stations at one site are transformed once
_GAIN_ERROR = 0.02  # bounds the signal-to-noise by which stations are ranked


class UVPoints(NamedTuple):
    """Where the frames are transformed. Each frame's first point is the origin, which gives its total."""

    cycles: np.ndarray  # (frames, P, 2) per fringe
    counts: np.ndarray  # (frames,)
    frame: np.ndarray  # (N,) of each row
    point: np.ndarray
    sign: np.ndarray  # (N,) −1 where the row has the conjugate


class PhaseGroups(NamedTuple):
    """Rows that share a time stamp and are joined by their stations, which are numbered from the best measured on."""

    group: np.ndarray  # (N,)
    ends: np.ndarray  # (N, 2)


@dataclass(frozen=True, eq=False)
class Night:
    data: Visibilities
    uv: np.ndarray  # (N, 2) cycles per fringe
    is_short: np.ndarray  # (N,) within one site
    middle_hours: float
    unit_jy: float  # about the total flux
    stations: np.ndarray  # the numbers of its stations among those of all nights

    def thinned(self, factor: float) -> "Night":
        """With every so many of its time stamps."""
        stride = max(min(round(factor), len(self.data.index.times) // _FEWEST_STAMPS), 1)
        rows = self.data.index.frame % stride == stride // 2
        if stride == 1 or not (~self.is_short[rows]).any():
            return self
        data = self.data._take(rows, "thinned")
        kept = np.searchsorted(self.data.index.stations, data.index.stations)
        return Night(data, self.uv[rows], self.is_short[rows], self.middle_hours, self.unit_jy, self.stations[kept])

    @cached_property
    def typical(self) -> float:
        """The RMS amplitude between sites, as a share of the unit."""
        return math.sqrt(np.mean(abs(self.data.vis[~self.is_short]) ** 2)) / self.unit_jy

    @cached_property
    def least_variance(self) -> float:
        """In typical amplitudes: added noise below this is lost in that of the better rows."""
        return float(np.quantile(self.data.sigma / self.unit_jy / self.typical, 0.25) ** 2 + (_GAIN_ERROR / 2) ** 2)

    @cached_property
    def frame_of_stamp(self) -> np.ndarray:
        count = len(self.data.index.times)
        return np.arange(count) // math.ceil(count / _MOST_FRAMES)

    @cached_property
    def frame_hours(self) -> np.ndarray:
        """An even number of them: the last may stand twice."""
        hours = np.bincount(self.frame_of_stamp, self.data.index.times) / np.bincount(self.frame_of_stamp)
        return np.pad(hours, (0, len(hours) % 2), "edge")

    def points(self, moves: bool) -> UVPoints:
        index, sign = self.data.index, np.where(self.uv[:, 0] < 0, -1, 1)
        uv, twin = self.uv * sign[:, None], np.arange(len(sign))
        for start, end in zip(index.offsets[:-1], index.offsets[1:], strict=True):
            if end - start < _MOST_FRAMES:
                twin[start:end] = start + (abs(uv[start:end, None] - uv[start:end]).sum(2) < _SAME_POINT).argmax(1)
        own = (twin[twin] == np.arange(len(twin))) & (abs(uv).sum(1) >= _SAME_POINT)
        # A still image is transformed as two equal frames, each at half of the points.
        frame = self.frame_of_stamp[index.frame] if moves else (2 * own.cumsum() > own.sum() + 1).astype(int)
        counts = 1 + np.bincount(frame[own], minlength=len(self.frame_hours) if moves else 2)
        point = own * (own.cumsum() - (np.cumsum(counts - 1) - counts + 1)[frame])
        cycles = np.zeros((len(counts), counts.max(), 2))
        cycles[frame[own], point[own]] = uv[own]
        return UVPoints(cycles, counts, frame[twin[twin]], point[twin[twin]], sign)

    def groups(self, anchored: np.ndarray) -> PhaseGroups:
        """By Prim's method, for all stamps at once. `anchored` (S,) stations are joined to a reference, number 0."""
        index, amplitude = self.data.index, abs(self.data.vis)
        stamps, size = np.arange(len(index.times)), len(index.stations)
        strength = np.zeros((len(stamps), size, size))
        weight = 1e-9 + amplitude**2 / (self.data.sigma**2 + (_GAIN_ERROR * amplitude) ** 2)
        np.add.at(strength, (index.frame, index.station1, index.station2), weight)
        strength += strength.swapaxes(1, 2)
        left, pull = strength.max(2) > 0, np.tile(anchored * 1.0, (len(stamps), 1))
        part, count = np.zeros(len(stamps), int), np.full(len(stamps), int(anchored.any()))
        parts, numbers = np.zeros((2, len(stamps), size), int)
        for _ in range(size):
            joins = (pull * left).any(1)
            chosen = np.where(joins, (pull * left).argmax(1), (strength.sum(2) * left).argmax(1))
            part, count, at = part + ~joins, count * joins, stamps[left.any(1)]
            parts[at, chosen[at]], numbers[at, chosen[at]], left[stamps, chosen] = part[at], count[at], False
            pull, count = pull + strength[stamps, chosen], count + 1
        group = np.unique(index.frame * (size + 1) + parts[index.frame, index.station1], return_inverse=True)[1]
        return PhaseGroups(group, np.c_[numbers[index.frame, index.station1], numbers[index.frame, index.station2]])
