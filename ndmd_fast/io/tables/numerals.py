"""Numbers as people write them, and the codes they write for none."""

import re
from contextlib import suppress
from functools import cached_property
from numbers import Real

import numpy as np
import pandas as pd

from ndmd_fast.data.checks import warn
from ndmd_fast.errors import InputError
from ndmd_fast.io.names import role_of
from ndmd_fast.io.options import LoadOptions, as_list
from ndmd_fast.io.tables.angles import degrees_of
from ndmd_fast.io.tables.table import RawTable

_NO_READING = re.compile(
    r"[-–—*/]*|na|n/a|n\.a\.?|-?nan|nat|<na>|null|none|nil|miss(ing)?|mm?|nd|n\.d\.|no ?data|\?|\.{1,3}|\\n"
    r"|#(n/?a|nv|(value|div/0|num|ref|null)!|name\?)|[-+]?inf(inity)?"
)
_FILL_SIZES = (99, 99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 99999.9, 999999, 9999999)
_FILL_VALUES = np.outer([1, -1], [*_FILL_SIZES, 32767, 32768, 65535, 2**31 - 1]).astype(np.float32).ravel()
_HUGE = 1e20  # NetCDF and climate models fill with 1e20, 1e30, 9.97e36 and the like
_SIGNS = str.maketrans(
    {"−": "-", "–": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "’": "'", "º": "°", "′": "'", "″": '"'}
)
_WRITTEN_WITH = {
    point: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+)(?:[{point}]\d*)?|[{point}]\d+)(?:[eEdD][-+]?\d+)?"
    )
    for point, group in ((".", ","), (",", "."))
}
_DEGREES_AND_MINUTES = re.compile(r"[-+]?\d{1,3}[dDE]\d\d?(?:\.\d+)?")  # 48d06 is no Fortran exponent
_EVIDENCE_CELLS = 2000


class NumberReader:
    """Reads the columns of one table as float64, with NaN where there is no reading."""

    def __init__(self, table: RawTable, options: LoadOptions) -> None:
        self.table, self._decimal = table, options.decimal
        self._codes = {code.casefold() for code in as_list(options.missing)}
        self._starts = tuple(code[:-1] for code in self._codes if code.endswith("*") and code.strip("*"))
        self._guess_codes = options.missing is None

    def is_blank(self, cell: object) -> bool:
        text = str(cell).casefold()
        return bool(_NO_READING.fullmatch(text)) or text in self._codes or text.startswith(self._starts)

    def holds_numbers(self, name: str) -> bool:
        """Whether most of what a column holds is numbers."""
        cells = self.table.columns[name]
        if cells.dtype != object:
            return cells.dtype.kind in "iuf" and bool(np.isfinite(cells).any())
        for sample in (cells[:: len(cells) // _EVIDENCE_CELLS + 1], cells):
            if filled := [cell for cell in pd.unique(sample)[:_EVIDENCE_CELLS] if not self.is_blank(cell)]:
                return 2 * sum(bool(_interpretations(cell)) for cell in filled) >= len(filled)
        return False

    def read(self, name: str, *, angle: bool = False, codes: bool = True, rows: np.ndarray | None = None) -> np.ndarray:
        """A column's numbers. `angle` also takes 12°30'S; `codes` looks for fill values such as -999.

        Outside `rows`, text that is no number counts as no reading.
        """
        cells = self.table.columns[name]
        if cells.dtype == object:
            index, distinct = pd.factorize(cells, use_na_sentinel=False)
            matters = np.bincount(index if rows is None else index[rows], minlength=len(distinct)) > 0
            numbers = self._parse(name, distinct, angle, matters)[index]
        elif cells.dtype.kind in "iufb":
            numbers = cells.astype(float)
        else:
            raise InputError(f"column {name!r} holds {cells.dtype} values, not real numbers; choose another")
        numbers[~np.isfinite(numbers)] = np.nan
        numbers = without_codes(numbers, self._codes)
        return without_fill_values(numbers, f"column {name!r}") if codes and self._guess_codes else numbers

    def _parse(self, name: str, cells: np.ndarray, angle: bool, matters: np.ndarray) -> np.ndarray:
        (numbers, marks), ambiguous = self._plain(cells, angle), {}
        for position in np.flatnonzero(np.isnan(numbers)):
            cell = str(cells[position])
            by_mark = {} if angle and _DEGREES_AND_MINUTES.fullmatch(cell) else _interpretations(cells[position])
            if self._decimal:
                by_mark = {mark: number for mark, number in by_mark.items() if mark in ("", self._decimal)}
            if len(by_mark) == 1:
                ((mark, numbers[position]),) = by_mark.items()
                marks.add(mark)
            elif by_mark:
                ambiguous[position] = by_mark
            elif not self.is_blank(cell):
                numbers[position] = degrees_of(cell) if angle else np.nan
                if np.isnan(numbers[position]) and matters[position]:
                    limit = re.match(r"[A-Za-z ]{0,9}[<>]", cell)  # as in <0.05, below the limit of detection
                    raise InputError(
                        f"{self.table.locate(name, cell)} is not a number; correct it, or if it "
                        f"stands for no reading pass missing={limit[0] + '*' if limit else cell[:60]!r}"
                    )
        for position, by_mark in ambiguous.items():
            if angle:
                numbers[position] = min(by_mark.values(), key=abs)  # no angle runs to thousands
            else:
                numbers[position] = by_mark[self._decimal_mark(marks - {""}, name, cells[position])]
        return numbers

    def _plain(self, cells: np.ndarray, angle: bool) -> tuple[np.ndarray, set[str]]:
        """Most columns convert at once. Returns NaN for each cell that is left, and the decimal mark that is shown."""
        numbers, text = np.full(len(cells), np.nan), "".join([cell for cell in cells if isinstance(cell, str)])
        # 1.250 may be a thousand, 10E30 may be 10°30' east, and Python would read 1_0 as ten.
        shown = "." not in text or any(_interpretations(cell).keys() == {"."} for cell in cells)
        if shown and self._decimal != "," and "_" not in text and not (angle and "E" in text):
            with suppress(ValueError, TypeError):
                filled = np.array([not isinstance(cell, str) or cell[-1:].isdigit() for cell in cells], bool)
                numbers[filled] = cells[filled].astype(float)
                return numbers, {"."} if "." in text else set()
        return numbers, set()

    def _decimal_mark(self, marks: set[str], name: str, cell: str) -> str:
        """Settle whether 1,234 is about one or about a thousand: by the column, or else by the rest of the table."""
        marks = marks or self._marks_in_table
        if len(marks) == 1:
            return next(iter(marks))
        if not marks and "." in cell and self.table.delimiter != ";":
            return "."
        raise InputError(
            f"{self.table.locate(name, cell)} is ambiguous: its mark may be decimal or group thousands; "
            "pass decimal='.' or decimal=','"
        )

    @cached_property
    def _marks_in_table(self) -> set[str]:
        marks = set()
        for name, cells in self.table.columns.items():
            for cell in pd.unique(cells)[:_EVIDENCE_CELLS] if cells.dtype == object else ():
                by_mark = _interpretations(cell)
                if len(by_mark) == 1 or (by_mark and role_of(name) in ("longitude", "latitude")):
                    marks.add(min(by_mark, key=lambda mark: abs(by_mark[mark])))
        return marks - {""}


def _interpretations(cell: object) -> dict[str, float]:
    """The numbers that a cell can mean, by the decimal mark assumed; under "" if the mark does not matter."""
    if not isinstance(cell, str) or len(cell) > 400:
        return {"": float(cell)} if isinstance(cell, Real) else {}
    cell = cell if cell.isascii() else cell.translate(_SIGNS)
    if cell[-1:] == "-" or (cell[:1], cell[-1:]) == ("(", ")"):  # minus signs as accountants write them
        cell = "-" + (cell[:-1] if cell[-1] == "-" else cell[1:-1])
    by_mark = {}
    for point, group in ((".", ","), (",", ".")):
        if _WRITTEN_WITH[point].fullmatch(cell):
            digits = cell.replace(group, "").replace(" ", "").replace("'", "").replace(point, ".")
            number = float(digits.replace("d", "e").replace("D", "e"))
            if point not in cell and group not in cell:
                return {"": number}
            by_mark[point] = number
    return by_mark


def without_codes(numbers: np.ndarray, codes: set[str] | list[str]) -> np.ndarray:
    """Put NaN for those of the user's missing-value codes that are numbers."""
    for code in codes:
        if by_mark := _interpretations(code):
            # The code may have been stored as float32.
            numbers = np.where(np.isclose(numbers, min(by_mark.values(), key=abs), rtol=1e-7, atol=0), np.nan, numbers)
    return numbers


def without_fill_values(numbers: np.ndarray, place: str) -> np.ndarray:
    """Put NaN for the usual fill values, but only where they lie far from every true reading."""
    extremes = np.array([np.fmin.reduce(numbers, None, initial=np.inf), np.fmax.reduce(numbers, None, initial=-np.inf)])
    if not (np.isin(extremes.astype(np.float32), _FILL_VALUES) | (np.abs(extremes) >= _HUGE)).any():
        return numbers
    distinct = np.unique(numbers[~np.isnan(numbers)])
    usual = np.isin(distinct.astype(np.float32), _FILL_VALUES)
    huge = np.abs(distinct) >= _HUGE
    suspect = usual | (huge if huge.sum() <= 2 else False)
    if not suspect.any():
        return numbers
    if suspect.all():
        return np.where(numbers <= -999, np.nan, numbers)
    low, high = distinct[~suspect][[0, -1]]
    gap = np.maximum(low - distinct, distinct - high)
    # A short code such as 99 is often a true reading, and a long positive one may end a long tail.
    needed = np.where(distinct <= -999, 0.5, np.where(np.abs(distinct) < 100, 1.0, 2.0)) * (high - low)
    far = (gap > np.maximum(needed, 0.5 * np.abs(distinct))) | ((distinct < 0) & (low >= 0))
    if (numbers == distinct[-1]).sum() <= 2 and distinct[-1] < 1000:
        # A rare one may end a heavy tail, as a downpour does: the further the tail has gone, the further it may go.
        middle, upper = np.quantile(distinct[~suspect], [0.5, 0.9])
        far[-1] &= (distinct[-1] - high) * (upper - middle) >= (high - middle) ** 2
    if not (fills := distinct[suspect & far]).size:
        return numbers
    warn(
        f"took {', '.join(f'{fill:g}' for fill in fills)} in {place} for a missing-value code; "
        "if it is a true reading, pass missing='none'"
    )
    return np.where(np.isin(numbers, fills), np.nan, numbers)
