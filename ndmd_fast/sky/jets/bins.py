"""One epoch's averaged visibilities as tensors, with how far each bin reaches in the uv plane."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ndmd_fast.data import Visibilities
from ndmd_fast.data.averaging import Averaging, even_bins
from ndmd_fast.data.units import RADIANS_PER_UAS


@dataclass(frozen=True, eq=False)
class Bins:
    """Sorted by frame, the span of time over which a station has one gain."""

    data: Visibilities  # before any thinning
    uv: Tensor  # (N, 2) cycles per fringe
    smear: Tensor  # (N, 3) the covariance uu, uv, vv of the rows in a bin, which dims all that is far from the centre
    vis: Tensor
    sigma: Tensor
    frame: Tensor
    ends: Tensor  # (2, N) station numbers

    @classmethod
    def of(cls, raw: Visibilities, fringe_uas: float, seconds: float, band_share: float) -> "Bins":
        """Average over `seconds`, and over parts of the band that are `band_share` of the frequency wide."""
        bands = np.log(raw.channel_hz / raw.channel_hz.min()) // band_share
        averaging = Averaging(raw, even_bins(raw.index.times, seconds), bands)
        data, unit = replace(raw, **averaging.fields(raw._cross_hands)), fringe_uas * RADIANS_PER_UAS
        index, uv = data.index, np.c_[data.u, data.v] * unit
        du, dv = averaging.sign * unit * [raw.u, raw.v] - uv[averaging.group].T
        smear = np.transpose([averaging.mean(each) for each in (du * du, du * dv, dv * dv)])
        ends = np.array([index.station1, index.station2])
        return cls(data, *map(torch.tensor, (uv, smear, data.vis, data.sigma, index.frame, ends)))

    def __len__(self) -> int:
        return len(self.vis)

    @property
    def frames(self) -> int:
        return int(self.frame[-1]) + 1

    @property
    def stations(self) -> int:
        return len(self.data.index.stations)

    def thinned(self, most: int) -> "Bins":
        """Every so many frames, for about `most` bins at most."""
        stride = -(-len(self) // most)
        kept = self.frame % stride == 0
        rows = {name: getattr(self, name)[kept] for name in ("uv", "smear", "vis", "sigma")}
        return replace(self, **rows, frame=self.frame[kept] // stride, ends=self.ends[:, kept])
