"""What sets the result of the jet imager apart, for those who show or export it."""

from typing import TYPE_CHECKING

import numpy as np

from ndmd_fast.data.epochs import epoch_hours, epoch_slices, night_slices
from ndmd_fast.model.bumps import BumpModes

if TYPE_CHECKING:
    from ndmd_fast.result.result import Result

_STILL = 0.02  # RMS share of the image; the modes that join the nights leave up to half of it within one


def is_jet(result: "Result") -> bool:
    return isinstance(result.model.modes, BumpModes)


def is_still_by_night(result: "Result") -> bool:
    """Whether the image of the sky changes at most between nights or epochs, for which it has dynamic modes too."""
    if is_jet(result) or not len(result.model.fade):
        return True
    if len(nights := nights_of(result)) < 2:
        return False
    frames = result.movie(np.quantile(max(nights, key=len), [0, 0.15, 0.4, 0.7, 1]), 32).values
    return bool(np.linalg.norm(frames - frames.mean(0)) < _STILL * np.linalg.norm(frames))


def nights_of(result: "Result") -> list[np.ndarray]:
    """The time stamps of each night, or of each epoch of a jet."""
    stamps = result.times
    return [stamps[each] for each in (epoch_slices if is_jet(result) else night_slices)(stamps)]


def distinct_times(result: "Result") -> np.ndarray:
    """The observed times at which the movie differs: of a jet, which is still within an epoch, one for each."""
    return epoch_hours(result.data.index.times) if is_jet(result) else result.times
