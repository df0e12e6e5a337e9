"""Dates as people write them, under the one order of day and month that suits a whole column."""

import re
from datetime import datetime, timedelta
from typing import Any

import numpy as np
import pandas as pd

from ndmd_fast.data.checks import warn
from ndmd_fast.data.samples import as_times
from ndmd_fast.errors import InputError, NothingToReadError
from ndmd_fast.io.clocks import zone_named
from ndmd_fast.io.names import loose_role_of, plain, role_of, split_units
from ndmd_fast.io.options import LoadOptions
from ndmd_fast.io.tables.numerals import NumberReader
from ndmd_fast.io.tables.table import RawTable, as_text

_CLOCK = re.compile(
    r"(\d\d?)(?::(\d\d)(?::(\d\d)(?:[.,](\d+))?)?)? ?(?:([ap])\.?m\.?)? ?(?:z|utc?|gmt)? ?([-+]\d\d(?::?\d\d)?)?"
)
_PART, _MARK = r"(?:\d++|[a-z]{3,9}+)(?:st|nd|rd|th)?+", r"[-/., _年月]{0,2}"
_DAY_AND_CLOCK = re.compile(
    rf"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*[.,]* )?(\d{{8}}|{_PART}(?:{_MARK}{_PART}){{1,2}})日?"
    r"(?:(?:t|_|:|,? (?:at )?)(\d.*))?"
)
_CTIME = re.compile(r"(?<=\d) (\d\d:.+) (\d{4})$")  # the year after the time of day
# With single spaces between the parts. A month stands for its first day.
_IN_ANY_ORDER = ["%Y %m %d", "%Y%m%d", "%Y %b %d", "%d %b %Y", "%b %d %Y", "%b %d %y"]
_IN_ANY_ORDER += ["%Y %m", "%Y %b", "%m %Y", "%b %Y"]
_FORMATS = {
    "dmy": ("%d %m %Y", "%d %m %y", "%d %b %y", *_IN_ANY_ORDER),
    "mdy": ("%m %d %Y", "%m %d %y", "%d %b %y", *_IN_ANY_ORDER),
    "ymd": ("%y %m %d", "%y %b %d", *_IN_ANY_ORDER),
}
_COMPACT = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_UNIT_SECONDS = {"unix": 1.0, "unix_ms": 1e-3, "excel": 86400.0}
_USUAL_COUNTS = {"unix": (1e8, 4e9), "unix_ms": (1e11, 4e12), "excel": (1.8e4, 6e4)}
_USUAL_PIVOT, _FIRST_UNLIKELY_YEAR = 69, 50
_CLOCK_SECONDS = {"hour": 3600, "minute": 60, "second": 1}


def read_times(table: RawTable, names: list[str], numbers: NumberReader, options: LoadOptions) -> np.ndarray:
    """Numbers or datetimes from one column, from date and time of day, or from year, month, day and so on."""
    if len(names) == 1:
        return _one_column(table, names[0], numbers, options)
    if role_of(names[1]) == "day of year":
        days = numbers.read(names[1], codes=False)
        if ((days < 1) | (days >= 367)).any():
            raise InputError(f"column {names[1]!r} is not a day of the year from 1 to 366; name the time with time=")
        dates, rest = _from_parts(table, names[:1], numbers) + _durations((days - 1) * 86400), names[2:]
    elif (role_of(names[0]) != "year" and len(names) == 2) or loose_role_of(names[0]) in ("date", "datetime"):
        dates, rest = _one_column(table, names[0], numbers, options), names[1:]
    else:
        dates, rest = _from_parts(table, names[:3], numbers), names[3:]
    if dates.dtype.kind != "M":
        raise InputError(
            f"column {names[0]!r} holds numbers, not dates; name one column with time=, or set date_format="
        )
    if rest and (dates != dates.astype("M8[D]"))[~np.isnat(dates)].any():
        raise InputError(f"column {names[0]!r} has times of day, and so has {rest[0]!r}; choose one with time=")
    for name, unit in zip(rest, _CLOCK_SECONDS, strict=False):
        seconds = _seconds_of_day(table, name, numbers, _CLOCK_SECONDS[unit])
        dates = dates + _durations(seconds)
    return dates


def _durations(seconds: np.ndarray) -> np.ndarray:
    return pd.to_timedelta(np.round(seconds * 1e6), unit="us").to_numpy()


def _one_column(table: RawTable, name: str, numbers: NumberReader, options: LoadOptions) -> np.ndarray:
    cells, style = table.columns[name], options.date_format
    if cells.dtype.kind in "mM":
        return as_times(cells)
    if style is not None and style not in (*_UNIT_SECONDS, "number"):
        return _by_format(table, name, numbers, str(style))
    if style is not None or numbers.holds_numbers(name):
        return _from_numbers(table, name, numbers.read(name), style)
    if cells.dtype != object:
        return numbers.read(name)
    index, distinct = pd.factorize(cells)
    # Left to itself, pandas would take "today" for a date, and guess the order of day and month anew for each cell.
    iso = pd.Series(distinct, dtype=object).where([_may_be_iso(cell) for cell in distinct])
    dates = _to_dates(iso, "ISO8601")
    spelt = np.array([at for at in np.flatnonzero(np.isnat(dates)) if not numbers.is_blank(distinct[at])], int)
    if len(spelt):
        texts = (str(cell).lower() for cell in distinct[spelt])
        if np.isnat(dates).all() and all(":" in text and _CLOCK.fullmatch(text) for text in texts):
            return _seconds_of_day(table, name, numbers, 3600) / 3600
        dates[spelt] = _from_text(table, name, distinct[spelt], options.date_order)
    return _checked(table, name, numbers, distinct, dates)[index]


def _may_be_iso(cell: object) -> bool:
    return isinstance(cell, datetime) or (isinstance(cell, str) and cell[:4].isdigit())


def _to_dates(cells: Any, style: str) -> np.ndarray:
    """In UTC; NaT for a cell that is not in this format, or is outside the years that nanoseconds can count."""
    dates = pd.DatetimeIndex(pd.to_datetime(cells, format=style, utc=True, errors="coerce")).tz_localize(None)
    return dates.where((dates.year > 1677) & (dates.year < 2262)).to_numpy("M8[ns]", copy=True)


def _checked(table: RawTable, name: str, numbers: NumberReader, cells: np.ndarray, dates: np.ndarray) -> np.ndarray:
    for cell in cells[np.isnat(dates)]:
        if not numbers.is_blank(cell):
            raise _not_a_date(table, name, cell)
    return dates


def _not_a_date(table: RawTable, name: str, cell: object) -> InputError:
    return InputError(
        f"{table.locate(name, cell)} is not a date from 1678 to 2261 in a known spelling; correct it, "
        "or describe it with date_format=, as in date_format='%d/%m/%Y %H:%M'"
    )


def _by_format(table: RawTable, name: str, numbers: NumberReader, style: str) -> np.ndarray:
    index, distinct = pd.factorize(table.columns[name], use_na_sentinel=False)
    try:
        dates = _to_dates([cell if isinstance(cell, datetime) else as_text(cell) for cell in distinct], style)
    except (ValueError, re.error) as error:
        raise InputError(f"date_format={style!r} is not a strptime format, unix, excel or number: {error}") from None
    return _checked(table, name, numbers, distinct, dates)[index]


def _from_numbers(table: RawTable, name: str, values: np.ndarray, style: str | None) -> np.ndarray:
    """Numbers stay numbers, unless they spell dates (20240131) or the column's name calls them dates."""
    index, distinct = pd.factorize(values)
    if style == "number" or not len(distinct):
        return values
    low, high = distinct.min(), distinct.max()
    digits = len(f"{high:.0f}")
    # Six digits are too often a plain count to be taken for a year and month without the name's word for it.
    compact = digits in _COMPACT and (digits > 6 or loose_role_of(name) in ("date", "month"))
    if style is None and compact and low >= 18 * 10 ** (digits - 2) and (distinct % 1 == 0).all():
        dates = pd.to_datetime([f"{value:.0f}" for value in distinct], format=_COMPACT[digits], errors="coerce")
        if (dates.year < 2200).all():
            return np.append(as_times(dates.to_numpy()), np.datetime64("NaT"))[index]
    style = style or _guess_epoch(name, low, high)
    if style is None:
        return values
    epoch, unit_seconds = table.day_zero if style == "excel" else "1970-01-01", _UNIT_SECONDS[style]
    if max(-low, high) * unit_seconds > 6.9e9:
        raise InputError(f"column {name!r} runs from {low:g} to {high:g}, too far for date_format={style!r}")
    # Spreadsheets print too few digits of a day for anything finer than a second.
    seconds = np.round(values * unit_seconds, 0 if style == "excel" else 6)
    return np.datetime64(epoch, "ns") + _durations(seconds)


def _guess_epoch(name: str, low: float, high: float) -> str | None:
    if split_units(name)[1] or "_" + plain(name).rpartition("_")[2] in ("_s", "_sec", "_seconds", "_h", "_hours"):
        return None
    style = next((style for style, (first, last) in _USUAL_COUNTS.items() if first < low and high < last), None)
    if style == "excel" and loose_role_of(name) not in ("date", "datetime"):
        # Seconds since midnight fall in the same range.
        warn(f"column {name!r} is read as plain numbers; if it holds a spreadsheet's dates, pass date_format='excel'")
        return None
    return style if loose_role_of(name) in ("date", "datetime") else None


def _from_parts(table: RawTable, names: list[str], numbers: NumberReader) -> np.ndarray:
    year, month, day = (numbers.read(names[n], codes=False) if names[n:] else np.ones(len(table)) for n in range(3))
    year = np.where((year >= 0) & (year < 100), year + 1900 + 100 * (year < _century_pivot(year, names[0])), year)
    parts = pd.DataFrame({"year": year, "month": month, "day": day})
    sound = parts["year"].between(1678, 2261) & parts["month"].between(1, 12) & parts["day"].between(1, 31)
    sound &= (parts % 1 == 0).all(axis=1)
    dates = pd.to_datetime(parts[sound], errors="coerce").reindex(parts.index).to_numpy("M8[ns]")
    if (wrong := np.isnat(dates) & ~np.isnan(year + month + day)).any():
        raise InputError(
            f"{table.line_word} {table.lines[wrong.argmax()]}: {', '.join(names)} do not make a date from 1678 to "
            "2261; correct them, or name the time column with time="
        )
    return dates


def _century_pivot(years: np.ndarray, name: str) -> int:
    """The least of a column's two-digit years to be of the 1900s.

    That is 69 by custom, which would tear a record of the 1960s in two or move it past 2050. Such a record is cut at
    its widest gap instead.
    """
    short = np.unique(years[(years >= 0) & (years < 100)]).astype(int)
    if not len(unlikely := short[(short >= _FIRST_UNLIKELY_YEAR) & (short < _USUAL_PIVOT)]):
        return _USUAL_PIVOT
    widest = np.diff(short, prepend=short[-1] - 100)[short <= unlikely[0]].argmax()
    warn(
        f"the two-digit years of column {name!r} are taken to run from {1900 + short[widest]} to "
        f"{short[widest - 1] + (2000 if widest else 1900)}; if the century is another, write them in full"
    )
    return int(short[widest])


def _seconds_of_day(table: RawTable, name: str, numbers: NumberReader, unit_seconds: int) -> np.ndarray:
    cells = table.columns[name]
    if cells.dtype.kind == "m":
        return cells / np.timedelta64(1, "s")
    if numbers.holds_numbers(name) or cells.dtype != object:
        values = numbers.read(name, codes=False)
        most = np.nanmax(values, initial=0)
        if unit_seconds == 3600 and (most > 24 or plain(name) == "hhmm") and not (values % 100 >= 60).any():
            values = values // 100 + values % 100 / 60  # 1230 is half past twelve
        elif unit_seconds == 3600 and role_of(name) != "hour" and 0 < most < 1:
            values = np.round(values * 86400) / 3600  # a spreadsheet's fraction of a day
        if ((values < 0) | (values * unit_seconds > (86400 if unit_seconds == 3600 else 60 * unit_seconds))).any():
            raise InputError(f"column {name!r} does not hold a time of day; name the time column with time=")
        return values * unit_seconds
    index, distinct = pd.factorize(cells)
    seconds = [np.nan if numbers.is_blank(cell) else _clock_seconds(str(cell).lower()) for cell in distinct]
    if None in seconds:
        raise InputError(
            f"{table.locate(name, distinct[seconds.index(None)])} is not a time of day; correct it, "
            "or name the time column with time="
        )
    return np.array(seconds, float)[index]


def _clock_seconds(text: str) -> float | None:
    """Seconds from midnight UTC, of a time such as 2:30 pm or 14:30:00+01:00."""
    match = _CLOCK.fullmatch(re.sub(r"^(\d\d)(\d\d)(?=z?$)", r"\1:\2", " ".join(text.split())))
    if not match:
        return None
    hour, minute, second = (int(part or 0) for part in match.group(1, 2, 3))
    if hour > (12 if match[5] else 24) or minute > 59 or second > 60 or not (zone := zone_named(match[6] or "UTC")):
        return None
    hour = hour % 12 + 12 * (match[5] == "p") if match[5] else hour
    ahead = (zone.utcoffset(None) or timedelta()).total_seconds()
    return hour * 3600 + minute * 60 + second + float("0." + (match[4] or "0")) - ahead


def _from_text(table: RawTable, name: str, cells: np.ndarray, order: str | None) -> np.ndarray:
    """Dates that are not in ISO 8601. Each distinct day and each time of day is read once."""
    day_texts, clock_texts = np.array([_day_and_clock(str(cell)) for cell in cells], object).T
    (index, written), (clock_index, clocks) = pd.factorize(day_texts), pd.factorize(clock_texts)
    marks = {match[1] for text in written if (match := re.match(r"\d\d?(\D) ?\d", text))}
    # No country writes the month first with dots, and only with dashes does a short year come first.
    orders = [order] if order else ["dmy"] if marks == {"."} else ["dmy", "mdy", *["ymd"] * (marks == {"-"})]
    days = {each: _days(written, each)[index] for each in {"dmy", "mdy", *orders}}
    if not (valid := [each for each in orders if not np.isnat(days[each]).any()]):
        at = min((np.isnat(days[each]) for each in orders), key=np.sum).argmax()
        if np.isnat([days["dmy"][at], days["mdy"][at]]).all():
            raise _not_a_date(table, name, cells[at])
        raise InputError(
            f"{table.locate(name, cells[at])} has day and month in another order than "
            + (f"date_order={order!r}" if order else "other rows; correct it, or set date_order=")
        )
    if (differ := np.any([days[each] != days[valid[0]] for each in valid], axis=0)).any():
        raise InputError(
            f"{table.locate(name, cells[differ.argmax()])} is ambiguous: the day or the month may come first; pass "
            + " or ".join(f"date_order={each!r}" for each in valid)
        )
    dates = pd.Series(days[valid[0]])
    short = np.array([not re.search(r"\d{4}", text) for text in written])[index]
    early = short & (dates.dt.year >= 2000 + _century_pivot(dates.dt.year[short].to_numpy() % 100, name))
    dates[early] -= pd.DateOffset(years=100)
    return dates.to_numpy() + _durations(np.array([_clock_seconds(text) for text in clocks], float))[clock_index]


def _day_and_clock(cell: str) -> tuple[str, str]:
    """The day is empty if the cell does not have the shape of a date."""
    match = _DAY_AND_CLOCK.fullmatch(_CTIME.sub(r" \2 \1", " ".join(cell[:100].lower().split())))
    return (match[1], match[2] or "0") if match else ("", "0")


def _days(texts: Any, order: str) -> np.ndarray:
    """NaT for a text that is no day in this order."""
    spaced = np.array([" ".join(re.findall(r"\d+|(?<![a-z])[a-z]{3}", text)) for text in texts], object)
    days = np.full(len(spaced), "NaT", "M8[ns]")
    for style in _FORMATS[order]:
        if (unread := np.isnat(days)).any():
            days[unread] = _to_dates(spaced[unread], style)
    return days


def are_dates(labels: list[str]) -> np.ndarray:
    """Which names of columns are dates or years."""
    days = [_day_and_clock(label)[0] for label in labels]
    years = [bool(re.fullmatch(r"(1[7-9]|2[01])\d\d", label)) for label in labels]
    return years | ~np.isnat(_days(days, "dmy")) | ~np.isnat(_days(days, "mdy"))


def within(times: np.ndarray, options: LoadOptions, slack: Any = 0) -> np.ndarray:
    """Which times lie from `start` to `end`, or, if they are dates, within `slack` of that."""
    keep, slack = np.ones(times.shape, bool), slack if times.dtype.kind == "M" else 0
    for name, bound in (("start", options.start), ("end", options.end)):
        if bound is None:
            continue
        try:
            if times.dtype.kind != "M":
                first = last = np.array(float(bound))
            elif isinstance(bound, str) and re.fullmatch(r"\d{4}(-\d\d){0,2}", bound):
                first, last = (
                    as_times(edge.to_datetime64()) for edge in (pd.Period(bound).start_time, pd.Period(bound).end_time)
                )
            else:
                first = last = as_times(str(bound))
        except (TypeError, ValueError):
            kind = "a date such as 2024-01-31T12:00" if times.dtype.kind == "M" else "a number, like the data's times"
            raise InputError(f"{name}= must be {kind}, not {bound!r}") from None
        keep &= ~(times < first - slack if name == "start" else times > last + slack)
    if not keep.any():
        raise NothingToReadError(
            f"start= and end= leave nothing: the data run from {np.nanmin(times)} to {np.nanmax(times)}"
        )
    return keep
