"""One epoch's visibilities in bins of time and frequency that remember how far they reach in the uv plane."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ndmd_fast.data import Visibilities
from ndmd_fast.data.averaging import _groups
from ndmd_fast.sky.likelihood import RADIANS_PER_UAS
from ndmd_fast.sky.preparation import time_bins


@dataclass(frozen=True, eq=False)
class Bins:
    """Sorted by frame, the span of time over which a station has one gain."""

    uv: Tensor  # (N, 2) cycles per fringe
    smear: Tensor  # (N, 3) the covariance uu, uv, vv of the rows in a bin, which dims all that is far from the centre
    vis: Tensor
    sigma: Tensor
    hours: Tensor
    frame: Tensor
    ends: Tensor  # (2, N) station numbers
    stations: int

    @classmethod
    def of(cls, data: Visibilities, fringe_uas: float, seconds: float, band_share: float) -> "Bins":
        """Average over `seconds`, and over parts of the band that are `band_share` of the frequency wide."""
        index = data._index
        frame = frames_of(data, seconds)
        ends = np.sort([index.station1, index.station2], axis=0)
        part = np.floor(np.log(data.channel_hz / data.channel_hz.min()) / band_share)
        group, first = _groups(frame, *ends, part)
        weight = (data.sigma[first][group] / data.sigma) ** 2
        total = np.bincount(group, weight)

        def mean(values: np.ndarray) -> np.ndarray:
            return np.bincount(group, weight * values) / total

        sign = np.where(index.station1 == ends[0], 1.0, -1.0)
        u, v = (sign * each * fringe_uas * RADIANS_PER_UAS for each in (data.u, data.v))
        du, dv = u - mean(u)[group], v - mean(v)[group]
        columns = (
            np.c_[mean(u), mean(v)],
            np.c_[mean(du * du), mean(du * dv), mean(dv * dv)],
            mean(data.vis.real) + 1j * mean(sign * data.vis.imag),
            data.sigma[first] / np.sqrt(total),
            data.time[first],
            frame[first],
            ends[:, first],
        )
        uv, smear, vis, sigma, hours, frames, pairs = map(torch.tensor, columns)
        return cls(uv, smear, vis, sigma, hours, frames, pairs, len(index.stations))

    def __len__(self) -> int:
        return len(self.vis)

    @property
    def frames(self) -> int:
        return int(self.frame[-1]) + 1

    def every(self, count: int) -> "Bins":
        """The frames 0, count, 2 count, ..."""
        kept = self.frame % count == 0
        uv, smear, vis, sigma, hours = (each[kept] for each in (self.uv, self.smear, self.vis, self.sigma, self.hours))
        return Bins(uv, smear, vis, sigma, hours, self.frame[kept] // count, self.ends[:, kept], self.stations)


def frames_of(data: Visibilities, seconds: float) -> np.ndarray:
    """The frame of each row, if frames last up to `seconds`; 0 leaves each time stamp by itself."""
    index = data._index
    return time_bins(index.times, seconds)[index.frame] if seconds else index.frame
