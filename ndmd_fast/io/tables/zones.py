"""The zone or the unit of a table's times."""

import re

import numpy as np
import pandas as pd

from ndmd_fast.errors import InputError
from ndmd_fast.io.clocks import in_utc, zone_named
from ndmd_fast.io.names import role_of, words_of
from ndmd_fast.io.readings import row_keys
from ndmd_fast.io.tables.table import RawTable, as_text

_ENDS_IN_A_ZONE = re.compile(r"(\d ?z|utc?|gmt|(:\d\d(\.\d+)?|[ap]m|utc|gmt) ?[-+]\d\d(:?\d\d)?)$", re.IGNORECASE)
_ZONE_IN_A_NAME = re.compile(r"(?<![a-z])(utc|gmt)(?![a-z])( ?[-+]\d[\d:]*)?", re.IGNORECASE)


def with_zones(
    table: RawTable, names: list[str], times: np.ndarray, x: np.ndarray, y: np.ndarray, geographic: bool
) -> tuple[np.ndarray, str]:
    """The times that were read from `names`, and `Samples.time_units`. Dates come to UTC if the table gives a zone."""
    if times.dtype.kind != "M":
        return times, "h" if table.columns[names[0]].dtype.kind == "m" else table.units_of(names[0], of_time=True)
    known = ~np.isnat(times)
    if (times == times.astype("M8[D]"))[known].all():
        return times, ""  # a day is the same day in every zone
    first, year = as_text(table.columns[names[-1]][known.argmax()]), str(times[known.argmax()])[:4]
    unix = re.fullmatch(r"\d{9,13}(\.\d*)?", first) and not first.startswith(year)
    if unix or _ENDS_IN_A_ZONE.search(first):
        return times, "UTC"
    east = x if geographic else np.full(len(x), np.nan)
    for name in names:
        text = match[0] if (match := _ZONE_IN_A_NAME.search(name)) else table.units_of(name) or name.rpartition("_")[2]
        if not text[:1].isdigit() and (zone := zone_named(text, pd.Series(east).dropna().median())):
            # Many who write CET mean summer time too.
            return in_utc(times, row_keys(x, y), zone), "UTC" * (text.upper() in ("UTC", "GMT") or not text.isalpha())
    if (column := _zone_column(table)) is None:
        return times, ""
    utc = np.full_like(times, "NaT")
    for (cell, _), rows in pd.Series(times).groupby([table.columns[column], np.nan_to_num(east) // 30]).indices.items():
        if (zone := zone_named(as_text(cell), pd.Series(east[rows]).dropna().median())) is not None:
            utc[rows] = in_utc(times[rows], row_keys(x[rows], y[rows]), zone)
        if cell != "" and (np.isnat(utc[rows]) & known[rows] & ~np.isnan(x[rows])).any():
            fault = "skips an hour that the table has" if zone else "is no time zone, or could be several"
            raise InputError(
                f"{table.locate(column, cell)} {fault}; write offsets there, such as -05:00, "
                f"or if the times are in UTC, name their column '{names[-1]} (UTC)'"
            )
    return utc, "UTC"


def _zone_column(table: RawTable) -> str | None:
    for name, cells in table.columns.items():
        if role_of(name) == "zone" or "zone" in words_of(name):
            held = [text for text in map(as_text, pd.Series(cells).dropna().unique()[:100]) if text]
            # A plain "zone" may be one of UTM, or of the climate.
            if held and (role_of(name) == "zone" or all(text[0].isupper() and zone_named(text, 0) for text in held)):
                return name
    return None
