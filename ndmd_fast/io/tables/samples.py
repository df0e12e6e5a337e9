"""Samples from a table: which column is which, and which rows can be used."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ndmd_fast.data import Samples
from ndmd_fast.data.checks import listed, warn
from ndmd_fast.errors import InputError
from ndmd_fast.io import limits
from ndmd_fast.io.empty import NothingToReadError
from ndmd_fast.io.names import choose_values, find, only, plain, role_of, speed_name, split_units
from ndmd_fast.io.options import SAMPLE_OPTIONS, TEXT_OPTIONS, Options, as_list
from ndmd_fast.io.tables.dates import read_times, within
from ndmd_fast.io.tables.numerals import NumberReader
from ndmd_fast.io.tables.text import Table

_QUANTITY_COLUMNS = ("element", "variable", "parameter", "datatype")
_CALENDAR = ("year", "month", "day", "hour", "minute", "second")


@dataclass(frozen=True)
class Positions:
    """The columns that say where a row is."""

    x: str
    y: str
    geographic: bool

    def read(self, numbers: NumberReader) -> tuple[np.ndarray, np.ndarray]:
        return numbers.read(self.x, angle=self.geographic), numbers.read(self.y, angle=self.geographic)


def find_positions(table: Table, options: Options) -> Positions | None:
    x, y = (
        None if name is None else find(option, name, table.columns)
        for option, name in (("x", options.x), ("y", options.y))
    )
    for x_role, y_role in (("longitude", "latitude"), ("x", "y")):
        xs, ys = ([given] if given else _with_role(table, role) for given, role in ((x, x_role), (y, y_role)))
        if xs and ys:
            x, y = str(only("x", xs)), str(only("y", ys))
            if (role_of(x), role_of(y)) == ("latitude", "longitude") and options.geographic is not False:
                raise InputError(f"x={x!r} and y={y!r} are the wrong way round: x is longitude and y is latitude")
            named_so = (role_of(x), role_of(y)) == ("longitude", "latitude")
            return Positions(x, y, named_so if options.geographic is None else options.geographic)
    return None


def no_positions(table: Table) -> InputError:
    return InputError(
        f"no columns are named like longitude and latitude, or x and y, among {listed(table.columns, 40)}; "
        "name them with x= and y=, or give the stations' positions with sites="
    )


def read_samples(table: Table, options: Options, sites: Table | None) -> Samples:
    options.allow_only("a table of samples", *SAMPLE_OPTIONS, *TEXT_OPTIONS, "date_order", "date_format")
    table = _rows_where(table, options)
    if sites is not None:
        table = _with_site_positions(table, sites, options)
        options = replace(options, x=None, y=None)
    if (positions := find_positions(table, options)) is None:
        raise no_positions(table)
    table, stated_units, notes = without_notes(table, options, [positions.x, positions.y])
    numbers = NumberReader(table, options)
    time_names = _time_columns(table, options, numbers)
    value_names, sigma_name = _value_columns(table, options, numbers, [positions.x, positions.y, *time_names])

    x, y = positions.read(numbers)
    time = read_times(table, time_names, numbers, options)
    components = [numbers.read(name) for name in value_names]
    value = np.hypot(*components) if len(components) == 2 else components[0]
    sigma = None if sigma_name is None else numbers.read(sigma_name)
    faults = {"no value": np.isnan(value), "no position": np.isnan(x + y), "no time": np.isnan(time)}
    if sigma is not None:
        faults[f"no positive {sigma_name}"] = ~(sigma > 0)
    keep, dropped = usable_rows(table, faults, notes)
    keep[keep] = within(time[keep], options)

    name, units = split_units(value_names[0])
    units = options.units or units or stated_units.get(value_names[0], "")
    if table.guessed_encoding and not (name + units).replace("°", "").isascii():
        warn(f"{value_names[0]!r} is not UTF-8 and was read as Windows-1252; if it looks wrong, pass encoding=")
    step = (
        f"columns x={positions.x!r}, y={positions.y!r}, time={','.join(time_names)!r}, value={','.join(value_names)!r}"
    )
    return Samples(
        x=x[keep],
        y=y[keep],
        time=time[keep],
        value=value[keep],
        sigma=None if sigma is None else sigma[keep],
        geographic=positions.geographic,
        name=speed_name(value_names) if len(components) == 2 else name,
        units=units,
        x_name="" if positions.geographic else positions.x,
        y_name="" if positions.geographic else positions.y,
        history=(step + f", sigma={sigma_name!r}" * bool(sigma_name), *dropped),
    )


def usable_rows(table: Table, faults: dict[str, np.ndarray], notes: int = 0) -> tuple[np.ndarray, tuple[str, ...]]:
    """The rows with no fault, and a line for the history that counts the others, each under its first fault."""
    keep, counts = np.ones(len(table), bool), [f"{notes:,} of notes or comments"] if notes else []
    for cause, rows in faults.items():
        if (rows := rows & keep).any():
            counts.append(f"{rows.sum():,} with {cause} (first at {table.line_word} {table.lines[rows.argmax()]})")
            keep &= ~rows
    if not keep.any():
        raise NothingToReadError(f"no row can be used: {', '.join(counts)}; check that the right columns are read")
    if not counts:
        return keep, ()
    line = f"dropped {len(table) + notes - keep.sum():,} of {len(table) + notes:,} rows: {', '.join(counts)}"
    warn(line)
    return keep, (line,)


def without_notes(table: Table, options: Options, numeric: list[str]) -> tuple[Table, dict[str, str], int]:
    """Remove rows that are no readings: units under the header, repeated headers, footnotes and totals.

    They are told by having no digit in any of the `numeric` columns. Returns the rest of the table, the units by
    column, and how many other rows went.
    """
    numbers, note = NumberReader(table, options), np.ones(len(table), bool)
    for name in numeric:
        if table.columns[name].dtype != object:
            return table, {}, 0
        index, distinct = pd.factorize(table.columns[name])
        note &= np.array([not any(map(str.isdigit, cell[:4])) for cell in distinct])[index]
    if note.all():
        raise InputError(f"columns {listed(numeric)} hold no numbers; check the header, or name other columns")
    texts = {name: cells for name, cells in table.columns.items() if cells.dtype == object}
    first = {name: cells[0].strip("()[]") for name, cells in texts.items()}
    has_units = note[0] and not any(map(numbers.is_number, first.values())) and sum(map(bool, first.values())) > 1
    for row in np.flatnonzero(note):
        # A reading that merely lacks its position stays, to be counted under that cause.
        cells = [cells[row] for cells in texts.values() if not numbers.is_blank(cells[row])]
        if all(numbers.is_blank(texts[name][row]) for name in numeric) and not (has_units and row == 0):
            note[row] = bool(cells) and (not cells[0][0].isdigit() and (len(cells) == 1 or "total" in cells[0].lower()))
    return table.take(~note), first if has_units else {}, int(note.sum() - has_units)


def _with_role(table: Table, role: str | None) -> list[str]:
    return [name for name in table.columns if role_of(name) == role]


def _rows_where(table: Table, options: Options) -> Table:
    for wanted, label in options.conditions().items():
        name = find("where", wanted, table.columns)
        cells = pd.Series(table.columns[name])
        keep = cells.astype(str).str.casefold() == str(label).casefold()
        keep |= pd.to_numeric(cells, errors="coerce") == pd.to_numeric(str(label), errors="coerce")
        if not keep.any():
            raise NothingToReadError(f"no row has {label!r} in column {name!r}; it holds {listed(cells.unique())}")
        table = table.take(keep.to_numpy())
    return table


def _time_columns(table: Table, options: Options, numbers: NumberReader) -> list[str]:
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
        names = [name for name in _with_role(table, role) if plain(name) not in taken]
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
    short = [name for name in _with_role(table, "time") if plain(name) not in taken]
    counters = [
        name
        for role in (*_CALENDAR, "day of year", "frame")
        for name in _with_role(table, role)
        if plain(name) not in taken
    ]
    if name := only("time", one("time") or dated or short or counters):
        return [name]
    raise InputError(
        f"no column is named like a time or date, among {listed(table.columns, 40)}; name it with time=. "
        "If this is a list of stations, pass it as sites= beside the data"
    )


def _is_clock(table: Table, name: str) -> bool:
    """Whether a column holds times of day, such as 6:30, and no dates."""
    cells = table.columns[name]
    return cells.dtype.kind == "m" or any(":" in str(cell)[:3] for cell in cells[:100])


def _value_columns(
    table: Table, options: Options, numbers: NumberReader, used: list[str]
) -> tuple[list[str], str | None]:
    """The value's column (or two for a speed), and its uncertainty's."""
    sigma = None if options.sigma in (None, "none") else find("sigma", options.sigma, table.columns)
    free = [name for name in table.columns if name not in (*used, sigma)]
    candidates: list[str] = []
    if options.value is None:
        numeric = [name for name in free if numbers.holds_numbers(name)]
        unknown = [name for name in numeric if role_of(name) is None or plain(name) == "t"]
        named = [name for name in free if role_of(name) == "value"]
        candidates = named or unknown or [name for name in numeric if role_of(name) in ("height", "x", "y")]
    values = choose_values(options.value, as_list(options.value), list(table.columns), candidates)
    for name in (name for name in free if plain(name) in _QUANTITY_COLUMNS):
        kinds = pd.unique(table.columns[name])
        if len(kinds) > 1:
            raise InputError(
                f"column {name!r} mixes several quantities ({listed(kinds)}); "
                f"choose one with where={f'{name}={kinds[0]}'!r}"
            )
    if options.sigma is None and len(values) == 1:
        errors = [
            name for name in free if role_of(name) == "sigma" and name not in values and numbers.holds_numbers(name)
        ]
        own = [
            name
            for name in errors
            if plain(name).rpartition("_")[0] in (plain(values[0]), plain(values[0]).partition("_")[0])
        ]
        sigma = only(
            "sigma", own or [name for name in errors if role_of(plain(name).rpartition("_")[0] or "std") == "sigma"]
        )
    return values, sigma


def _keys(cells: np.ndarray) -> pd.Index:
    # A spreadsheet drops the zeros of station 007, and a float column adds one to 7.0.
    return pd.Index(cells).astype(str).str.casefold().str.removesuffix(".0").str.lstrip("0")


def _with_site_positions(table: Table, sites: Table, options: Options) -> Table:
    """Add positions by station name, to a table with a station column or with a column for each station."""
    if (positions := find_positions(sites, options)) is None:
        raise InputError(f"in sites=, {no_positions(sites)}")
    if find_positions(table, Options()) is not None:
        raise InputError("the table has positions of its own, so sites= does not apply; leave it out")
    labels = [name for name in sites.columns if name not in (positions.x, positions.y)]
    known = {label: _keys(sites.columns[label]) for label in labels if role_of(label) in ("station", "other", None)}
    headers = np.array(list(table.columns), object)
    if not _with_role(table, "station") and known:
        stations = max((headers[_keys(headers).isin(keys)] for keys in known.values()), key=len)
        if len(stations):
            table = _stacked(table, list(stations))
    own = {name: _keys(table.columns[name]) for name in _with_role(table, "station")}
    matches = {(name, label): keys.isin(known[label]).sum() for name, keys in own.items() for label in known}
    if not any(matches.values()):
        raise InputError(
            f"no station of sites= ({listed(labels)}) is found in a station column or in the header; "
            "give both tables a column named station"
        )
    name, label = max(matches, key=lambda pair: (matches[pair], role_of(pair[1]) == "station"))
    x, y = positions.read(NumberReader(sites, Options()))
    places = pd.DataFrame({"key": known[label], "x": x, "y": y}).drop_duplicates()
    places = places[places["key"].isin(own[name])].set_index("key")
    if not places.index.is_unique:
        raise InputError(f"sites= gives station {places.index[places.index.duplicated()][0]!r} two positions; keep one")
    found = places.reindex(own[name])
    x_name, y_name = ("longitude", "latitude") if positions.geographic else ("x", "y")
    return replace(table, columns=table.columns | {x_name: found["x"].to_numpy(), y_name: found["y"].to_numpy()})


def _stacked(table: Table, stations: list[str]) -> Table:
    """One row a reading, from one column a station."""
    limits.check_rows(len(table) * len(stations), "readings", "split the table")
    rest = [name for name in table.columns if name not in stations]
    if unplaced := [name for name in rest if role_of(name) is None]:
        warn(f"left out {len(unplaced):,} columns that sites= does not list: {listed(unplaced)}")
    columns = {name: np.repeat(table.columns[name], len(stations)) for name in rest}
    columns["station"] = np.tile(np.array(stations, object), len(table))
    readings = np.stack([table.columns[name] for name in stations], axis=1).ravel()
    columns["value"] = readings.astype(str).astype(object) if readings.dtype == object else readings
    return replace(table, columns=columns, lines=np.repeat(table.lines, len(stations)))
