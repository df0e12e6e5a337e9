"""Giving the baselines of one integration one time stamp."""

import numpy as np

# Where the file states no integration time the cadence stands in, unless it is too slow to be one.
_LONGEST_GUESS_SECONDS = 60.0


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
