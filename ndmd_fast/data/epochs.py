"""Observations that lie days to years apart."""

import numpy as np

HOURS_PER_YEAR = 24 * 365.25
_GAP_HOURS = 30.0  # one session has shorter gaps, even if it sees the source only at its two ends
_DAYTIME_HOURS = 8.0  # no track has so long a gap, and two on following days have a longer one
_MJD_ZERO = np.datetime64("1858-11-17", "ms")


def night_slices(hours: np.ndarray) -> list[slice]:
    return epoch_slices(hours, _DAYTIME_HOURS)


def epoch_slices(hours: np.ndarray, gap_hours: float = _GAP_HOURS) -> list[slice]:
    """The runs of sorted `hours` that belong to one observation."""
    edges = [0, *(np.flatnonzero(np.diff(hours) > gap_hours) + 1).tolist(), len(hours)]
    return list(map(slice, edges[:-1], edges[1:]))


def epoch_hours(hours: np.ndarray) -> np.ndarray:
    """The middle of each observation."""
    return np.array([(hours[each.start] + hours[each.stop - 1]) / 2 for each in epoch_slices(hours)])


def dates_of(mjd: int, hours: np.ndarray | float) -> np.ndarray:
    """Hours from 0 UT of day `mjd` as dates, to the millisecond."""
    return _MJD_ZERO + np.round((24 * mjd + np.asarray(hours, float)) * 3.6e6).astype("timedelta64[ms]")
