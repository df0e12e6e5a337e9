"""Which rows of a table are readings that can be used."""

import re
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from ndmd_fast.data.checks import listed, warn
from ndmd_fast.errors import InputError, NothingToReadError
from ndmd_fast.io.names import find, loose_role_of
from ndmd_fast.io.options import LoadOptions
from ndmd_fast.io.tables.numerals import NumberReader
from ndmd_fast.io.tables.table import RawTable


def usable_rows(
    table: RawTable, faults: dict[str, np.ndarray], notes: int = 0, asked: np.ndarray | None = None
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


def without_notes(table: RawTable, options: LoadOptions, numeric: list[str]) -> tuple[RawTable, int]:
    """Remove rows that are no readings: repeated headers, footnotes and totals.

    They have no digit in any of the `numeric` columns. Returns the rest of the table, and how many rows went.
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
    return table.take(~note), int(note.sum())


def rows_where(table: RawTable, options: LoadOptions) -> RawTable:
    for wanted, label in options.conditions().items():
        name = find("where", wanted, table.columns)
        cells, is_station = pd.Series(table.columns[name]), loose_role_of(name) == "station"
        keep = cells.astype(str) == str(label)
        keep = keep if keep.any() and is_station else cells.astype(str).str.casefold() == str(label).casefold()
        keep |= pd.to_numeric(cells, errors="coerce") == pd.to_numeric(str(label), errors="coerce")
        if not keep.any():
            raise NothingToReadError(f"no row has {label!r} in column {name!r}; it holds {listed(cells.unique())}")
        table = table.take(keep.to_numpy())
    return table
