"""Giving the baselines of one integration one time stamp."""

import numpy as np

from ndmd_fast.errors import InputError

# Where the file states no integration time the cadence stands in, unless it is too slow to be one.
_LONGEST_GUESS_SECONDS = 60.0
_COARSE_STEPS_A_DAY = 256  # of a modified Julian date in single precision; a Julian date has 4
_CLEAR_TURN_RAD = 0.005


def check_resolution(days: np.ndarray, baseline: np.ndarray, u: np.ndarray, v: np.ndarray) -> None:
    """Refuse dates that were rounded to single precision: all are round, and baselines turn while they stand still."""
    if (days * _COARSE_STEPS_A_DAY % 1).any():
        return
    order = np.lexsort((days, baseline))
    repeats = (np.diff(days[order]) == 0) & (np.diff(baseline[order]) == 0)
    first = order[np.maximum.accumulate(np.where(repeats, 0, np.arange(1, len(days))))]
    if (abs(np.angle((u + 1j * v)[order[1:]] * (u - 1j * v)[first])) > _CLEAR_TURN_RAD).any():
        raise InputError(
            "its dates are too coarse to give the times: they were rounded to single precision, so that many "
            "integrations share one; export it again with the day and its fraction apart, or in double precision"
        )


def shared_stamps(hours: np.ndarray, baseline: np.ndarray, integration_seconds: float) -> np.ndarray:
    """Merge stamps that differ by a small part of an integration.

    Averaging in AIPS and CASA stamps each baseline with the centroid of its own unflagged data. Gains are solved for
    each stamp, so left apart those rows would close no triangle and say nothing of phase.
    """
    stamps, stamp_of_row = np.unique(hours, return_inverse=True)
    order = np.lexsort((hours, baseline))
    repeats = np.diff(hours[order])[np.diff(baseline[order]) == 0]
    if not integration_seconds > 0:
        integration_seconds = _LONGEST_GUESS_SECONDS if (repeats > 0).any() else 1.0
    integration_hours = integration_seconds / 3600
    reach = 0.45 * min(repeats[repeats > 0].min(initial=np.inf), integration_hours)
    starts = np.diff(stamps, prepend=-np.inf) > reach
    cluster = np.cumsum(starts) - 1
    first, last = stamps[starts], stamps[np.append(starts[1:], True)]
    # A longer chain of near stamps is no single integration, and could hold a baseline twice.
    merged = np.where((last - first <= 2 * reach)[cluster], ((first + last) / 2)[cluster], stamps)
    return merged[stamp_of_row]
