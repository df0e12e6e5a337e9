"""When the groups of a UVFITS file were observed."""

import datetime
import re

import numpy as np

from ndmd_fast.data.checks import warn
from ndmd_fast.io.visibilities.fits_units import Unit
from ndmd_fast.io.visibilities.records import JD_OF_MJD_ZERO
from ndmd_fast.io.visibilities.uvfits_groups import Groups

_MJD_ZERO = datetime.date(1858, 11, 17)
_DBCON_OFFSET_DAYS = 5
# DATE-OBS is the day that AIPS counts from, which may be a little before the first record.
_DAYS_EARLY, _DAYS_LATE = 5, 1


def modified_julian_dates(groups: Groups) -> np.ndarray:
    # The large terms cancel first, which keeps the fraction of a day exact.
    parts = sorted(groups.parts("DATE"), key=lambda part: -abs(np.nan_to_num(part[0])))
    return sum(parts, np.full(groups.count, -JD_OF_MJD_ZERO))


def mjd_of_card(text: str) -> int | None:
    """The day of a FITS date: 2017-04-11, with or without a time, or 11/04/97 from before 1999."""
    if old := re.fullmatch(r"(\d\d)/(\d\d)/(\d\d)", text):
        text = f"{19 if old[3] >= '50' else 20}{old[3]}-{old[2]}-{old[1]}"
    try:
        return (datetime.date.fromisoformat(text[:10]) - _MJD_ZERO).days
    except ValueError:
        return None


def _date(mjd: float) -> str:
    return str(np.datetime64(_MJD_ZERO) + np.timedelta64(int(mjd // 1), "D"))


def true_dates(units: list[Unit], days: np.ndarray, subarrays: np.ndarray) -> np.ndarray:
    """The dates of sound groups, checked against the header and without the offsets of subarrays."""
    stated = mjd_of_card(units[0].text("DATE-OBS"))
    if stated is not None and not days.min() - _DAYS_EARLY <= stated <= days.max() + _DAYS_LATE:
        warn(
            f"the header's DATE-OBS is {_date(stated)}, but the records are dated from {_date(days.min())}; "
            "the records are believed. If they are wrong, set the day with dataclasses.replace(data, mjd=)"
        )
        stated = None
    if (subarrays == 1).all():
        return days
    start = np.floor(days.min()) if stated is None else stated
    # The AIPS task DBCON counts each subarray from its own reference day, plus five days for each before it.
    if not (np.floor((days - start) / _DBCON_OFFSET_DAYS) == subarrays - 1).all():
        return days
    own_days = {unit.count("EXTVER", 1): mjd_of_card(unit.text("RDATE")) for unit in units if unit.name == "AIPS AN"}
    numbers, subarray = np.unique(subarrays, return_inverse=True)
    references = np.array([start if number == 1 else own_days.get(number) or start for number in numbers.tolist()])
    shift = references - start - _DBCON_OFFSET_DAYS * (numbers - 1)
    if shift.any():
        warn(
            "each subarray is dated five days after the one before, as the AIPS task DBCON does it, so each was put "
            f"back on its own reference day ({', '.join(map(_date, references[:6]))})"
        )
    return days + shift[subarray]
