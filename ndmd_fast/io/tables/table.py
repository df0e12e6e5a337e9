"""A table's cells, whatever held them."""

import re
import unicodedata
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ndmd_fast.io.names import plain
from ndmd_fast.io.units import units_in

_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060"))
_FULL_WIDTH = {code + 0xFEE0: code for code in range(ord("!"), ord("~") + 1)}
_UNCLEAN = re.compile(r"[^!-&(-<>-~]")  # all but printable ASCII, and of that the space, ' and =
_NO_UNIT = re.compile(r"(?!1/[a-z]|1e-\d$)[-+−(]?[.,]?\d|[NSEW] ?\d|(?!.*since).*\d{4}")  # a number, a date or an angle


@dataclass(frozen=True)
class RawTable:
    """Named columns of stripped text. A sheet or a DataFrame gives numbers and datetimes too, alone or among text."""

    columns: dict[str, np.ndarray]
    lines: np.ndarray  # where each row came from, for messages
    line_word: str = "line"
    preamble: str = ""  # the text above the header
    delimiter: str = ""
    units: dict[str, str] = field(default_factory=dict)  # those that the names do not give
    day_zero: str = "1899-12-30"  # of a spreadsheet's day numbers
    of_sites: tuple[str, ...] = ()  # the columns that a list of stations gave, which hold no readings

    def __len__(self) -> int:
        return len(self.lines)

    def take(self, rows: np.ndarray | slice) -> "RawTable":
        return replace(
            self, columns={name: cells[rows] for name, cells in self.columns.items()}, lines=self.lines[rows]
        )

    def units_of(self, name: str, *, of_time: bool = False) -> str:
        return self.units.get(name) or units_in(name, of_time=of_time)

    def locate(self, name: str, cell: object) -> str:
        """Where a cell is first found, as the start of a message."""
        row = int(np.argmax(self.columns[name] == cell))
        return f"{self.line_word} {self.lines[row]}: {str(cell)[:60]!r} in column {name!r}"


def labelled(names: list[str], columns: list[np.ndarray], lines: np.ndarray, **details: Any) -> RawTable:
    """Blank and repeated names get labels of their own, and a first row with no number gives the units."""
    by_label: dict[str, np.ndarray] = {}
    for number, (name, cells) in enumerate(zip(names, columns, strict=True), 1):
        label = name or f"unnamed {number}"
        while label in by_label:
            label = f"{label} [column {number}]"
        by_label[label] = cells
    table = RawTable(by_label, lines, **details)
    first = [str(cells[0]) if cells[0] == cells[0] else "" for cells in columns]  # NaN is an empty cell
    if len(table) < 2 or not any(first[1:]) or any(map(_NO_UNIT.match, first)):
        return table
    units = {label: cell.strip("()[]-") for label, cell in zip(by_label, first, strict=True)}
    units = {label: unit for label, unit in units.items() if unit and plain(unit) != plain(label)}
    return replace(table.take(slice(1, None)), units=units | table.units)


def clean(cell: str) -> str:
    """Strip spaces, invisible characters, and the guards that make spreadsheets keep a cell as text."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFC", cell.translate(_INVISIBLE).translate(_FULL_WIDTH))
    cell = cell.rstrip("\0\x1a").strip()
    if cell[:1] not in ("=", "'"):
        return cell
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell.strip("'")


def cleaned(cells: np.ndarray) -> np.ndarray:
    """`clean` for a column of text, most of which need none."""
    if not _UNCLEAN.search("".join(cells)):
        return cells
    index, distinct = pd.factorize(cells)
    return np.array(list(map(clean, distinct)), object)[index]


def as_text(cell: Any) -> str:
    """A cell that serves as a name or a code: 2024.0 is "2024"."""
    return "" if cell is None else str(cell).removesuffix(".0") if isinstance(cell, float) else clean(str(cell))
