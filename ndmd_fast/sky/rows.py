"""Visibilities as the likelihoods read them: numbered stations and frames, which a batch shares with the whole."""

from typing import NamedTuple

import numpy as np

from ndmd_fast.data import Visibilities


class Rows(NamedTuple):
    frame: np.ndarray  # (N,) ascending from 0, with none missing
    station1: np.ndarray
    station2: np.ndarray
    u: np.ndarray
    v: np.ndarray
    vis: np.ndarray
    sigma: np.ndarray

    @classmethod
    def of(cls, data: Visibilities) -> "Rows":
        index = data.index
        return cls(index.frame, index.station1, index.station2, data.u, data.v, data.vis, data.sigma)

    @property
    def frame_offsets(self) -> np.ndarray:
        return np.searchsorted(self.frame, np.arange(self.frame[-1] + 2))

    def every(self, count: int, first: int) -> "Rows":
        """The frames first, first + count, first + 2 count, ..."""
        kept = Rows(*(column[self.frame % count == first] for column in self))
        return kept._replace(frame=kept.frame // count)
