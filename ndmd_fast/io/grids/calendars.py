"""Times of a dataset, in the civil calendar or a climate model's."""

import warnings
from typing import Any

import numpy as np
import xarray as xr

from ndmd_fast.data.checks import warn
from ndmd_fast.data.samples import as_times
from ndmd_fast.io.grids.variables import attribute

# Monthly means keep their dates: a season matters more to them than the day or two by which months differ.
_MONTHLY_SECONDS = 27 * 86400
Origins = dict[str, Any]  # the first date read in each model calendar, shared by the files of one list


def decoded_times(variable: xr.DataArray, origins: Origins) -> tuple[np.ndarray, np.ndarray | None]:
    """The times as they are labelled, and the model's own dates where those labels may hide a jump."""
    values, units = variable.values, attribute(variable, "units")
    calendar = attribute(variable, "calendar").lower() or "standard"
    if values.dtype.kind in "iuf" and " since " in units:
        coded = xr.Dataset({"coded": (variable.dims, values, {"units": units, "calendar": calendar})})
        try:
            with warnings.catch_warnings(action="ignore"):
                return _labelled(xr.decode_cf(coded)["coded"].values)
        except (ValueError, OverflowError, ImportError):
            warn(f"times in {units!r} ({calendar} calendar) have no ordinary dates, so they are kept as numbers")
            return values.astype(float), None
    try:
        return _labelled(values)
    except ValueError:
        if not hasattr(values.flat[0], "calendar"):
            raise
        warn(f"times in the {values.flat[0].calendar} calendar are no ordinary dates; they become days from the first")
        return _seconds_since(origins.setdefault(values.flat[0].calendar, values.flat[0]), values) / 86400, None


def _labelled(values: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    if values.dtype == object and hasattr(values.flat[0], "calendar"):  # cftime
        return as_times(np.reshape([date.isoformat() for date in values.flat], values.shape)), values
    if values.dtype.kind in "SU" or isinstance(values.flat[0], bytes | str):
        values = np.char.replace(values.astype(str), "_", "T")  # WRF writes 2020-01-31_06:00:00
    return as_times(values), None


def _seconds_since(origin: Any, dates: np.ndarray) -> np.ndarray:
    return np.reshape([(date - origin).total_seconds() for date in dates.flat], dates.shape)


def without_jumps(labels: np.ndarray, model_dates: np.ndarray, origins: Origins) -> np.ndarray:
    """Civil dates that are as far apart as the model's: its first date, plus the time that has passed in it."""
    calendar = model_dates.flat[0].calendar
    origin: Any = origins.setdefault(calendar, model_dates.flat[0])
    seconds = _seconds_since(origin, model_dates)
    steps = np.diff(np.unique(seconds))
    if len(steps) and steps.min() >= _MONTHLY_SECONDS:
        return labels
    even = as_times(origin.isoformat()) + np.rint(seconds * 1e6).astype("m8[us]")
    if drift_days := np.abs(even - labels).max() / np.timedelta64(1, "D"):
        warn(
            f"the {calendar} calendar has other days than the civil one, so times are counted on from "
            f"{origin.isoformat()[:10]} to keep their spacing; "
            f"dates then differ from the file's by up to {drift_days:g} days"
        )
    return even
