"""What sets the result of the jet imager apart, for those who show or export it."""

from typing import TYPE_CHECKING

import numpy as np

from ndmd_fast.data.epochs import epoch_hours, epoch_slices, night_slices

if TYPE_CHECKING:
    from ndmd_fast.result.result import Result


def is_jet(result: "Result") -> bool:
    return result.provenance.get("notes", {}).get("imager") == "jet"


def is_still_by_night(result: "Result") -> bool:
    """Whether the image changes at most between nights or epochs, for which it has dynamic modes too."""
    return is_jet(result) or result.provenance.get("notes", {}).get("motion") == "still" or not len(result.model.fade)


def nights_of(result: "Result") -> list[np.ndarray]:
    """The time stamps of each night, or of each epoch of a jet."""
    stamps = result.times
    return [stamps[each] for each in (epoch_slices if is_jet(result) else night_slices)(stamps)]


def distinct_times(result: "Result") -> np.ndarray:
    """The observed times at which the movie differs: of a jet, which is still within an epoch, one for each."""
    return epoch_hours(result.data.index.times) if is_jet(result) else result.times
