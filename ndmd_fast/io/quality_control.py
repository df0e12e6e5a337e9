"""Two faults that show only in a whole record: a station with no position, and a clock that keeps summer time."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ndmd_fast.data import Samples
from ndmd_fast.data.checks import warn
from ndmd_fast.io.clocks import in_standard_time
from ndmd_fast.io.readings import row_keys


def quality_controlled(data: Samples) -> Samples:
    at_zero = (data.x == 0) & (data.y == 0)
    if at_zero.any() and _zero_is_remote(pd.unique((data.x + 1j * data.y)[~at_zero]), data.geographic):
        data = data._take(
            ~at_zero,
            f"dropped {at_zero.sum():,} readings at exactly 0, 0, which is far from all others and so stands for no "
            "position; if a station is truly there, move it a little",
        )
        warn(data.history[-1])
    naive = data.time.dtype.kind == "M" and not data.time_units
    if naive and (standard := in_standard_time(data.time, row_keys(data.x, data.y))) is not None:
        step = (
            "the times skip or repeat an hour just when clocks change, so those in daylight saving time were put back "
            "to winter time; if the clock never changed, end the time column's name with (UTC)"
        )
        data = replace(data, time=standard, history=(*data.history, step))
        warn(step)
    return data


def _zero_is_remote(others: np.ndarray, geographic: bool) -> bool:
    if len(others) < 2:
        return False
    if not geographic:  # an origin is often chosen to lie on a sensor
        return bool(np.abs(others).min() > 10 * np.abs(others - others[0]).max())
    points = np.c_[(others.real + 180) % 360 - 180, others.imag]
    if (nearest_deg := np.hypot(*points.T).min()) <= 1:
        return False
    from scipy.spatial import KDTree

    return bool(nearest_deg > 3 * np.quantile(KDTree(points).query(points, 2)[0][:, 1], 0.9, method="lower"))
