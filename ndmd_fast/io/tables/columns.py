"""Which columns of a table hold the time and the value."""

import re
from collections.abc import Callable

import pandas as pd

from ndmd_fast.data.checks import listed
from ndmd_fast.errors import InputError
from ndmd_fast.io.empty import NothingToReadError
from ndmd_fast.io.names import choose_values, find, loose_role_of, only, plain, role_of, wind_pair
from ndmd_fast.io.options import LoadOptions, as_list
from ndmd_fast.io.tables.numerals import NumberReader
from ndmd_fast.io.tables.table import Table

_UNIT_ENDING = re.compile(r"_([kcmu]?m|ft)$")
_CALENDAR = ("year", "month", "day", "hour", "minute", "second")


def with_role(table: Table, role: str, guess: Callable[[str], str | None] = role_of) -> list[str]:
    return [name for name in table.columns if guess(name) == role]


def has_positions(table: Table, options: LoadOptions) -> bool:
    """Whether any columns could be the position. Which they are may still be ambiguous."""
    roles = {loose_role_of(name) for name in table.columns}
    named = {plain(str(name)) for name in (options.x, options.y)} <= set(map(plain, table.columns))
    return named or {"longitude", "latitude"} <= roles or {"x", "y"} <= roles


def has_times(table: Table, options: LoadOptions) -> bool:
    if options.time is not None:
        return plain(next(iter(as_list(options.time)), "")) in map(plain, table.columns)
    roles = {loose_role_of(name) for name in table.columns}
    return bool(roles & {"datetime", "date", "time", "day of year", "frame", *_CALENDAR}) or any(
        cells.dtype.kind == "M" for cells in table.columns.values()
    )


def time_columns(table: Table, options: LoadOptions, numbers: NumberReader) -> list[str]:
    if options.time is not None:
        names = (
            [options.time] if isinstance(options.time, str) and options.time in table.columns else as_list(options.time)
        )
        if not 0 < len(names) <= len(_CALENDAR):
            raise InputError(
                "time= takes the names of one to six columns; to pass arrays, build Samples(x=, y=, time=, value=)"
            )
        return [find("time", name, table.columns) for name in names]
    taken = {plain(name) for name in as_list(options.value)}

    def one(role: str) -> list[str]:
        names = [name for name in with_role(table, role) if plain(name) not in taken]
        # Beside any other time column, T is a temperature.
        name = only("time", [name for name in names if plain(name) != "t"] if role == "time" else names)
        return [name] if name else []

    if stamp := one("datetime"):
        return stamp
    if date := one("date"):
        return date + (one("time") or (one("hour") and one("hour") + one("minute")))
    if one("year") and one("day of year") and not one("month"):
        return one("year") + one("day of year") + (one("time") or (one("hour") and one("hour") + one("minute")))
    if one("day") and not one("month") and (clock := one("time")) and _is_clock(table, clock[0]):
        return one("day") + clock
    if one("year") and one("month") and (one("day") or not one("time")):
        clock = one("time") or (one("hour") and one("hour") + (one("minute") and one("minute") + one("second")))
        if one("time") and not numbers.holds_numbers(clock[0]) and not _is_clock(table, clock[0]):
            return clock  # whole dates, of which the other columns are parts
        return one("year") + one("month") + (one("day") and one("day") + clock)
    dated = [name for name, cells in table.columns.items() if cells.dtype.kind == "M"]
    short = [name for name in with_role(table, "time") if plain(name) not in taken]
    counters = [
        name
        for role in (*_CALENDAR, "day of year", "frame")
        for name in with_role(table, role)
        if plain(name) not in taken
    ]
    days = [
        name
        for role in ("date", "datetime")
        for name in with_role(table, role, loose_role_of)
        if plain(name) not in taken
    ]
    if len(days) == 1 and (clock := one("time")) and _is_clock(table, clock[0]):
        return days + clock
    if name := only("time", one("time") or dated or short or counters or days):
        return [name]
    raise InputError(
        f"no column is named like a time or date, among {listed(table.columns, 40)}; name it with time=. "
        "If this is a list of stations, pass it as sites= beside the data"
    )


def _is_clock(table: Table, name: str) -> bool:
    """Whether a column holds times of day, such as 6:30, and no dates."""
    cells = table.columns[name]
    return cells.dtype.kind == "m" or any(":" in str(cell)[:3] for cell in cells[:100])


def _is_blank(table: Table, name: str, numbers: NumberReader) -> bool:
    return all(numbers.is_blank(cell) for cell in pd.unique(table.columns[name]))


def value_columns(
    table: Table, options: LoadOptions, numbers: NumberReader, used: list[str]
) -> tuple[list[str], str | None]:
    """The value's column (or two for a speed), and its uncertainty's."""
    sigma = None if options.sigma in (None, "none") else find("sigma", options.sigma, table.columns)
    free = [name for name in table.columns if name not in (*used, sigma)]
    candidates: list[str] = []
    if options.value is None:
        numeric = [name for name in free if numbers.holds_numbers(name)]
        unknown = [name for name in numeric if role_of(name) is None or plain(name) == "t"]
        named = [name for name in free if role_of(name) == "value"]
        if len(unknown) != 1 and not wind_pair(unknown):
            named = named or [name for name in free if loose_role_of(name) == "value"]
            unknown = [name for name in unknown if loose_role_of(name) != "station"] or unknown
        # A complex column is chosen so that it is refused for what it is.
        unknown = unknown or [name for name in free if table.columns[name].dtype.kind == "c"]
        candidates = named or unknown or [name for name in numeric if role_of(name) in ("height", "x", "y")]
        # A station that reported nothing: its column of NA is the value's, even beside one of elevations.
        blank = [
            name
            for name in free
            if role_of(name) is None and not (named or unknown) and _is_blank(table, name, numbers)
        ]
        if blank and (not candidates or any(table.columns[name].astype(bool).any() for name in blank)):
            raise NothingToReadError(f"no column holds readings: {listed(blank)} is empty or missing throughout")
    values = choose_values(options.value, as_list(options.value), list(table.columns), candidates)
    if options.sigma is None and len(values) == 1:
        errors = [
            name for name in free if role_of(name) == "sigma" and name not in values and numbers.holds_numbers(name)
        ]
        stems = {name: _UNIT_ENDING.sub("", plain(name)) for name in (*errors, values[0])}
        of = {name: stems[name].rpartition("_")[0] for name in errors}
        own = [name for name in errors if of[name] in (stems[values[0]], stems[values[0]].partition("_")[0])]
        sigma = only("sigma", own or [name for name in errors if role_of(of[name] or "std") == "sigma"])
    return values, sigma
