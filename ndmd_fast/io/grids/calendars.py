"""Times of a dataset, in the civil calendar or a climate model's."""

import datetime
import re
from typing import Any

import numpy as np
import xarray as xr

from ndmd_fast import host
from ndmd_fast.data.checks import warn
from ndmd_fast.data.samples import as_times
from ndmd_fast.errors import InputError
from ndmd_fast.io.clocks import zone_named
from ndmd_fast.io.grids.variables import attribute

# Monthly means keep their dates: a season matters more to them than the day or two by which months differ.
_MONTHLY_SECONDS = 27 * 86400
_SINCE = re.compile(
    r"(\w+) since (\d{1,4})(?:-(0?[1-9]|1[0-2])(?:-(\d\d?))?)?"
    r"(?:(?:[T_]| +)(\d\d?)(?::?(\d\d?)(?::?(\d\d?(?:\.\d*)?))?)?)?"
    r" *((?<= )\d[\d:]*|[-+][\d:]+|[A-Z][\w/+:-]*)?"
)
_MONTHS_IN = {"month": 1, "year": 12, "yr": 12}
Origins = dict[str, Any]  # what the first file of a list settles for the others, such as a model calendar's first date


def decoded_times(variable: xr.DataArray, origins: Origins) -> tuple[np.ndarray, np.ndarray | None, str]:
    """The times as they are labelled, the model's own dates where those labels may hide a jump, and the units."""
    values, units = variable.values, re.sub("(?i) since ", " since ", attribute(variable, "units"))
    calendar = attribute(variable, "calendar").lower() or "standard"
    if values.dtype.kind in "iuf" and " as %Y" in units:
        values, units = _from_digits(values.astype(float), units, calendar)
    if values.dtype.kind in "iuf" and " since " in units:
        try:
            return *_labelled(_counted(values, units, calendar)), "UTC"
        except (ValueError, OverflowError):
            warn(f"times in {units!r} ({calendar} calendar) have no ordinary dates, so they are kept as numbers")
            return _recounted(values.astype(float), units, calendar, origins.setdefault("units", units))
    try:
        labels, model_dates = _labelled(values)
        return labels, model_dates, "UTC" if labels.dtype.kind == "M" else "h" if values.dtype.kind == "m" else units
    except ValueError:
        if not hasattr(values.flat[0], "calendar"):
            raise
        warn(f"times in the {values.flat[0].calendar} calendar are no ordinary dates; they become days from the first")
        return _seconds_since(origins.setdefault(values.flat[0].calendar, values.flat[0]), values) / 86400, None, "d"


def _from_digits(values: np.ndarray, units: str, calendar: str) -> tuple[np.ndarray, str]:
    """CDO's "day as %Y%m%d.%f", and its months and years, as counts from an origin."""
    import cftime

    whole = np.floor(values).astype(int)
    if "%d" not in units:
        months = 12 * (whole // 100) + whole % 100 - 1 + values % 1 if "%m" in units else 12 * values
        return months - 12, "months since 0001-01-01"
    try:
        days = [cftime.datetime(day // 10000, day // 100 % 100, day % 100, calendar=calendar) for day in whole.flat]
    except (ValueError, OverflowError) as error:
        raise InputError(f"its times are not in {units!r} ({error}); correct them or their units") from None
    units = f"seconds since {days[0].isoformat()}"
    return np.reshape(cftime.date2num(days, units, calendar), values.shape) + np.rint(values % 1 * 86400), units


def _origin(units: str) -> tuple[str, int, int, float] | None:
    """The step; and the origin, as months from 1970, the day, and seconds from 0 UTC. Libraries misread its zone."""
    if not (match := _SINCE.fullmatch(units)):
        return None
    year, month, day = (int(part or 1) for part in match.group(2, 3, 4))
    seconds = np.dot([float(part or 0) for part in match.group(5, 6, 7)], [3600, 60, 1])
    if (zone := zone_named(match[8] or "UTC")) is None:
        warn(f"{match[8]!r} in {units!r} is no time zone, or could be several, so times stay on that clock")
    ahead = zone and zone.utcoffset(datetime.datetime(min(max(year, 1), 9000), month, 1) + datetime.timedelta(day - 1))
    return match[1].lower(), 12 * (year - 1970) + month - 1, day, seconds - (ahead.total_seconds() if ahead else 0)


def _counted(values: np.ndarray, units: str, calendar: str) -> np.ndarray:
    step, months, day, seconds = _origin(units) or ("", 0, 1, 0.0)
    if step.removesuffix("s") in _MONTHS_IN:  # UDUNITS makes these of one length, but files mean the calendar's
        count = np.round(months + values.astype(float) * _MONTHS_IN[step.removesuffix("s")], 6)
        if (np.abs(count) >= 12 * 291).any():  # NaN becomes NaT below
            raise OverflowError
        first, following = (
            (np.floor(np.nan_to_num(count)).astype(int) + n).astype("M8[M]").astype("M8[s]") for n in (0, 1)
        )
        length = (following - first).astype(float)
        into_month = np.minimum(86400 * (day - 1), length - 86400)  # the 31st of a short month is its last day
        return first + np.rint(count % 1 * length + into_month + seconds).astype("m8[s]")
    plain = f"{step} since {1970 + months // 12:04}-{months % 12 + 1:02}-{day:02}" if step else units
    coded = xr.Dataset({"coded": ("time", values.ravel(), {"units": plain, "calendar": calendar})})
    with host.silenced():
        dates = xr.decode_cf(coded)["coded"].values.reshape(values.shape)
    shift = datetime.timedelta(seconds=seconds)
    return np.asarray(dates + (shift if dates.dtype == object else np.timedelta64(shift)))


def _recounted(values: np.ndarray, units: str, calendar: str, first: str) -> tuple[np.ndarray, None, str]:
    """Numbers in the units of a list's `first` file. Any that stay in their own are refused when they are joined."""
    import cftime

    own, other = _origin(units), _origin(first)
    if units == first or not own or not other:
        return values, None, units
    each, wanted = (_MONTHS_IN.get(step.removesuffix("s"), 0) for step, *_ in (own, other))
    if each and wanted:
        return (values * each + own[1] - other[1] + (own[2] - other[2]) / 30) / wanted, None, first
    try:
        return (
            np.asarray(cftime.date2num(cftime.num2date(values, units, calendar), first, calendar), float),
            None,
            first,
        )
    except (ValueError, OverflowError):
        return values, None, units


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
