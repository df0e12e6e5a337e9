"""Which columns of a table hold the time and the value."""

from collections.abc import Callable

import pandas as pd

from ndmd_fast.data.checks import listed
from ndmd_fast.errors import InputError, NothingToReadError
from ndmd_fast.io.names import (
    choose_errors,
    choose_values,
    errors_of,
    find,
    is_height,
    loose_role_of,
    only,
    plain,
    role_of,
    stem,
)
from ndmd_fast.io.options import LoadOptions, as_list
from ndmd_fast.io.tables.numerals import NumberReader
from ndmd_fast.io.tables.table import RawTable

_CALENDAR = ("year", "month", "day", "hour", "minute", "second")


def with_role(table: RawTable, role: str, guess: Callable[[str], str | None] = role_of) -> list[str]:
    return [name for name in table.columns if guess(name) == role]


def has_positions(table: RawTable, options: LoadOptions) -> bool:
    """Whether any columns could be the position. Which they are may still be ambiguous."""
    roles = {loose_role_of(name) for name in table.columns}
    named = {plain(str(name)) for name in (options.x, options.y)} <= set(map(plain, table.columns))
    return named or {"longitude", "latitude"} <= roles or {"x", "y"} <= roles


def has_times(table: RawTable, options: LoadOptions) -> bool:
    if options.time is not None:
        return plain(next(iter(as_list(options.time)), "")) in map(plain, table.columns)
    roles = {loose_role_of(name) for name in table.columns}
    return bool(roles & {"datetime", "date", "time", "day of year", "frame", *_CALENDAR}) or any(
        cells.dtype.kind == "M" for cells in table.columns.values()
    )


def time_columns(table: RawTable, options: LoadOptions, numbers: NumberReader) -> list[str]:
    if options.time is not None:
        if not 0 < len(names := as_list(options.time, table.columns)) <= len(_CALENDAR):
            raise InputError("time= takes the names of one to six columns")
        return [find("time", name, table.columns) for name in names]
    taken = {plain(name) for name in (*as_list(options.value), *options.named_covariates())}

    def every(*roles: str, guess: Callable[[str], str | None] = role_of) -> list[str]:
        return [name for role in roles for name in with_role(table, role, guess) if plain(name) not in taken]

    def one(role: str) -> list[str]:
        # Beside any other time column, T is a temperature.
        name = only("time", [name for name in every(role) if plain(name) != "t"])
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
    days = every("date", "datetime", guess=loose_role_of)
    if len(days) == 1 and (clock := one("time")) and _is_clock(table, clock[0]):
        return days + clock
    if name := only("time", one("time") or dated or every("time") or every(*_CALENDAR, "day of year", "frame") or days):
        return [name]
    raise InputError(
        f"no column is named like a time or date, among {listed(table.columns, 40)}; name it with time=. "
        "If this is a list of stations, pass it as sites= beside the data"
    )


def _is_clock(table: RawTable, name: str) -> bool:
    """Whether a column holds times of day, such as 6:30, and no dates."""
    cells = table.columns[name]
    return cells.dtype.kind == "m" or any(":" in str(cell)[:3] for cell in cells[:100])


def value_columns(
    table: RawTable, options: LoadOptions, numbers: NumberReader, used: list[str]
) -> tuple[list[str], list[str]]:
    """The columns of the values, and of their errors."""
    labels = list(table.columns)
    taken = {plain(name) for name in (*as_list(options.sigma, labels), *options.named_covariates(labels))}
    free = [name for name in labels if name not in (*used, *table.of_sites) and plain(name) not in taken]
    values = choose_values(options, labels, _value_candidates(table, numbers, free) if options.value is None else [])
    errors = [name for name in free if role_of(name) == "sigma" and name not in values and numbers.holds_numbers(name)]
    return values, choose_errors(options, labels, {name: errors_of(name, errors) for name in values})


def _value_candidates(table: RawTable, numbers: NumberReader, free: list[str]) -> list[str]:
    numeric = [name for name in free if numbers.holds_numbers(name) or table.columns[name].dtype.kind == "c"]
    unknown = [name for name in numeric if role_of(name) is None or plain(name) == "t"]
    # A bare height or z is as often the reading.
    unknown = [name for name in unknown if not is_height(name) or stem(name) in ("height", "z")] or unknown
    named = [name for name in free if role_of(name) == "value"]
    if len(unknown) != 1:
        named = named or [name for name in free if loose_role_of(name) == "value"]
        unknown = [name for name in unknown if loose_role_of(name) != "station"] or unknown
    if named or unknown:
        return named or unknown
    candidates = [name for name in numeric if role_of(name) in ("height", "x", "y")]
    # A station that reported nothing: its column of NA is the value's, even beside one of elevations.
    blank = [
        name for name in free if role_of(name) is None and all(map(numbers.is_blank, pd.unique(table.columns[name])))
    ]
    if blank and (not candidates or any(table.columns[name].astype(bool).any() for name in blank)):
        raise NothingToReadError(f"no column holds readings: {listed(blank)} is empty or missing throughout")
    return candidates
