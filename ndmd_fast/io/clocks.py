"""Time zones, and local clocks that go forward and back."""

import datetime
import re
import zoneinfo

import numpy as np
import pandas as pd

from ndmd_fast.io.readings import row_keys

_HOURS_EAST = {
    -10: "HST",
    -9: "AKST",
    -8: "PST AKDT",
    -7: "MST PDT",
    -6: "CST MDT",
    -5: "EST CDT",
    -4: "AST EDT",
    -3: "ADT BRT",
    0: "UTC UT GMT Z WET",
    1: "CET MEZ WEST BST IST",
    2: "CEST MESZ EET SAST IST",
    3: "EEST MSK AST",
    5.5: "IST",
    6: "BST",
    8: "AWST HKT SGT CST PST",
    9: "JST KST",
    9.5: "ACST",
    10: "AEST",
    10.5: "ACDT",
    11: "AEDT",
    12: "NZST",
    13: "NZDT",
}
_OFFSET = re.compile(r"(?:UTC?|GMT)? ?([-+]?)(\d\d?(?:\.\d+)?)(?::?([0-5]\d))?(?::00)?")
_HOUR = np.timedelta64(1, "h")


def zone_named(name: str, longitude: float = np.nan) -> datetime.tzinfo | None:
    """The zone of "Europe/Vienna", "UTC+1", "-05:00" or "EST". Only a longitude tells Chicago's CST from China's."""
    meanings = [hours for hours, names in _HOURS_EAST.items() if name.upper() in names.split()]
    if offset := _OFFSET.fullmatch(name.upper().replace("−", "-")):
        meanings = [(float(offset[2]) + int(offset[3] or 0) / 60) * (-1 if offset[1] == "-" else 1)]
    if len(meanings) == 1 or (meanings and np.isfinite(longitude)):
        hours = min(meanings, key=lambda hours: abs((hours - longitude / 15 + 12) % 24 - 12))
        return datetime.timezone(datetime.timedelta(hours=hours)) if abs(hours) <= 14 else None
    try:
        return zoneinfo.ZoneInfo(name) if "/" in name else None
    except (KeyError, ValueError, OSError):
        return None


def in_utc(times: np.ndarray, places: np.ndarray, zone: datetime.tzinfo) -> np.ndarray:
    """NaT for a time that the zone's clocks skip. Of a place's two readings at one time, the first is in summer."""
    order = slice(None, None, 1 if (times[1:] >= times[:-1]).sum() >= (times[1:] <= times[:-1]).sum() else -1)
    summer = ~pd.Index(row_keys(places, times)[order]).duplicated()[order]
    return pd.DatetimeIndex(times).tz_localize(zone, ambiguous=summer, nonexistent="NaT").tz_convert(None).to_numpy()


def in_standard_time(times: np.ndarray, places: np.ndarray) -> np.ndarray | None:
    """Local times in winter time throughout, if they skip or repeat an hour just when some zone's clocks change."""
    hours = times.astype("M8[h]").astype("M8[s]")
    counts = pd.Series(hours).value_counts()
    if len(counts) < 12:
        return None
    filled = counts.index.to_numpy()
    before, after, later = (counts.reindex(filled + step * _HOUR).to_numpy() for step in (-1, 1, 2))
    skipped = filled[np.isnan(after) & (later > 0)] + _HOUR
    doubled = filled[counts.to_numpy() >= 1.5 * np.fmax(before, after)]
    # Gaps and bursts that come often say nothing by falling on such a night.
    most = 2 + 2 * np.ptp(filled) // np.timedelta64(365, "D")
    repeats = pd.Index(row_keys(places, times)[(rows := np.isin(hours, doubled))]).duplicated()
    for odd, sign in ((np.unique(hours[rows][repeats]), 1), (skipped, -1)):
        nightly = [hour for hour in odd.tolist() if not 4 < hour.hour < 22] if len(odd) <= most else []
        for name in sorted(zoneinfo.available_timezones()) if nightly else ():
            zone = zoneinfo.ZoneInfo(name)
            # The two folds of an hour differ only as the clocks change: by +1 h going back, and −1 h going forward.
            folds = [[hour.replace(fold=fold, tzinfo=zone).timestamp() for fold in (0, 1)] for hour in nightly]
            if (
                2 * (np.diff(folds) == 3600 * sign).sum() >= len(odd)
                and not np.isnat(in_utc(filled, filled, zone)).any()
            ):
                utc = in_utc(times, places, zone)
                return utc + (times - utc).min()
    return None
