"""One epoch's visibilities in bins of time and frequency that remember how far they reach in the uv plane."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ndmd_fast.data import Visibilities
from ndmd_fast.data.averaging import _groups
from ndmd_fast.data.cross_hands import turned_round
from ndmd_fast.data.units import RADIANS_PER_UAS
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
    hands: Tensor  # (N, 2) RL and conj(LR)
    hand_sigma: Tensor  # (N, 2) infinite where there are none
    feeds: Tensor  # (N, 2) exp(2iφ) of the two stations' feeds
    stations: int

    @classmethod
    def of(cls, data: Visibilities, fringe_uas: float, seconds: float, band_share: float) -> "Bins":
        """Average over `seconds`, and over parts of the band that are `band_share` of the frequency wide."""
        index = data.index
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
        hands, weights, feeds = np.zeros((3, len(first), 2), complex)
        if data.rl is not None:
            cross = turned_round(data._cross_hands, sign < 0)
            own = (data.sigma[first][group] / [cross["rl_sigma"], cross["lr_sigma"]]).T ** 2
            np.add.at(weights, group, own)
            np.add.at(hands, group, own * np.c_[cross["rl"], cross["lr"].conj()])
            turns = np.exp(2j * np.nan_to_num(data._feed_rotation_rad()))
            np.add.at(feeds, group, (weight / total[group] * turns[index.frame, ends]).T)
        counted = torch.tensor(weights.real)
        hand_sigma = torch.tensor(data.sigma[first, None]) * counted.rsqrt()
        cross_hands = torch.tensor(hands) / counted.clamp(min=1e-300), hand_sigma, torch.tensor(feeds)
        uv, smear, vis, sigma, hours, frames, pairs = map(torch.tensor, columns)
        return cls(uv, smear, vis, sigma, hours, frames, pairs, *cross_hands, len(index.stations))

    def __len__(self) -> int:
        return len(self.vis)

    @property
    def frames(self) -> int:
        return int(self.frame[-1]) + 1

    def every(self, count: int) -> "Bins":
        """The frames 0, count, 2 count, ..."""
        kept = self.frame % count == 0
        rows = {name: each[kept] for name, each in vars(self).items() if name not in ("ends", "stations")}
        rows |= {"frame": rows["frame"] // count, "ends": self.ends[:, kept]}
        return replace(self, **rows)


def multiplied(data: Visibilities, factor: np.ndarray) -> Visibilities:
    """Every hand times a factor for each row, and its σ with it."""
    hands = {"vis": data.vis, "sigma": data.sigma} | data._cross_hands
    scaled: dict[str, Any] = {name: each * (abs(factor) if "sigma" in name else factor) for name, each in hands.items()}
    return replace(data, **scaled)


def frames_of(data: Visibilities, seconds: float) -> np.ndarray:
    """The frame of each row, if frames last up to `seconds`; 0 leaves each time stamp by itself."""
    index = data.index
    return time_bins(index.times, seconds)[index.frame] if seconds else index.frame
