"""Samples from a table: which column is which, and which rows can be used."""

import re
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ndmd_fast.data import Samples
from ndmd_fast.data.checks import listed, warn
from ndmd_fast.errors import InputError
from ndmd_fast.io.empty import NothingToReadError
from ndmd_fast.io.names import find, loose_role_of, plain, speed_name, split_units
from ndmd_fast.io.options import SAMPLE_OPTIONS, TEXT_OPTIONS, Options
from ndmd_fast.io.readings import count_repeats, first_of_copies, row_keys, warn_of_directions
from ndmd_fast.io.tables.columns import find_positions, no_positions, time_columns, value_columns
from ndmd_fast.io.tables.dates import read_times, within
from ndmd_fast.io.tables.layouts import with_a_time_column, with_site_positions
from ndmd_fast.io.tables.mixtures import check_one_level, check_one_quantity, units_of_rows
from ndmd_fast.io.tables.numerals import NumberReader
from ndmd_fast.io.tables.table import Table


def read_samples(table: Table, options: Options, sites: Table | None) -> Samples:
    options.allow_only("a table of samples", *SAMPLE_OPTIONS, *TEXT_OPTIONS, "date_order", "date_format")
    table = with_a_time_column(_rows_where(table, options), options)
    if sites is not None:
        table = with_site_positions(table, sites, options)
        options = replace(options, x=None, y=None)
    if (positions := find_positions(table, options)) is None:
        raise no_positions(table)
    table, stated_units, notes = without_notes(table, options, [positions.x, positions.y])
    numbers = NumberReader(table, options)
    time_names = time_columns(table, options, numbers)
    used = [positions.x, positions.y, *time_names]
    value_names, sigma_name = value_columns(table, options, numbers, used)
    others = [name for name in table.columns if name not in (*used, *value_names, sigma_name)]

    time = read_times(table, time_names, numbers, options)
    asked = within(time, options)
    x, y = positions.read(numbers, asked)
    placed = asked & ~np.isnan(x + y)
    check_one_quantity(table, others, placed)
    components = [numbers.read(name, rows=placed) for name in value_names]
    value = np.hypot(*components) if len(components) == 2 else components[0]
    sigma = None if sigma_name is None else numbers.read(sigma_name, rows=placed)
    faults = {"no value": np.isnan(value) & placed, "no position": asked & ~placed, "no time": np.isnan(time)}
    if sigma is not None:
        faults[f"no positive {sigma_name}"] = asked & ~(sigma > 0)
    sound = asked & ~np.any(list(faults.values()), axis=0)
    faults["a copy of an earlier row"] = _copies(table, others, sound, [x, y, time], value)
    keep, dropped = usable_rows(table, faults, notes, asked)

    name, units = split_units(value_names[0])
    units = options.units or units or stated_units.get(value_names[0]) or units_of_rows(table, value_names[0], keep)
    warn_of_directions(speed_name(value_names) if len(components) == 2 else name, units, value[keep])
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


def _copies(table: Table, others: list[str], rows: np.ndarray, axes: list[np.ndarray], value: np.ndarray) -> np.ndarray:
    """Which of `rows` repeat another. Sensors of different names may share a place, and agree."""
    copies, keys = np.zeros(len(table), bool), row_keys(*axes)[rows]
    if count_repeats(keys):
        stations = [name for name in others if loose_role_of(name) == "station" and plain(name) != "id"]
        for name in stations:
            keys = row_keys(keys, pd.factorize(table.columns[name][rows])[0])
        check_one_level(table, [name for name in others if name not in stations], rows, keys)
        copies[rows] = ~first_of_copies(keys, value[rows])
    return copies


def usable_rows(
    table: Table, faults: dict[str, np.ndarray], notes: int = 0, asked: np.ndarray | None = None
) -> tuple[np.ndarray, tuple[str, ...]]:
    """The sound rows of those asked for, and a line for the history that counts the others by their first fault."""
    keep, counts = np.ones(len(table), bool), [f"{notes:,} of notes or comments"] if notes else []
    for cause, rows in faults.items():
        if (rows := rows & keep).any():
            counts.append(f"{rows.sum():,} with {cause} (first at {table.line_word} {table.lines[rows.argmax()]})")
            keep &= ~rows
    line = f"dropped {len(table) + notes - keep.sum():,} of {len(table) + notes:,} rows: {', '.join(counts)}"
    keep &= True if asked is None else asked
    if not keep.any():
        raise NothingToReadError(f"no row can be used: {', '.join(counts)}; check that the right columns are read")
    if not counts:
        return keep, ()
    warn(line)
    return keep, (line,)


def without_notes(table: Table, options: Options, numeric: list[str]) -> tuple[Table, dict[str, str], int]:
    """Remove rows that are no readings: repeated headers, footnotes and totals.

    They have no digit in any of the `numeric` columns. Returns the rest of the table, its row of units, and how many
    rows went.
    """
    numbers, note = NumberReader(table, options), np.ones(len(table), bool)

    def count(names: Iterable[str], test: Callable[[str], Any]) -> Any:
        columns = (pd.factorize(table.columns[name][note], use_na_sentinel=False) for name in names)
        return sum(np.array([bool(test(str(cell))) for cell in distinct], bool)[index] for index, distinct in columns)

    for name in numeric:
        cells = table.columns[name][note]
        note[note] = (
            ~count([name], re.compile(r"\D{0,3}\d").match).astype(bool) if cells.dtype == object else pd.isna(cells)
        )
    if note.all():
        raise InputError(f"columns {listed(numeric)} hold no numbers; check the header, or name other columns")
    # A reading that merely lacks its position stays, to be counted under that cause.
    alone = count(table.columns, numbers.is_blank) == len(table.columns) - 1
    note[note] = (
        (count(numeric, numbers.is_blank) < len(numeric))
        | (count(table.columns, lambda cell: "total" in cell.lower()) > 0)
        | (alone & (count(table.columns, lambda cell: cell[:1].isdigit()) == 0))
    )
    return table.take(~note), table.units, int(note.sum())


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
