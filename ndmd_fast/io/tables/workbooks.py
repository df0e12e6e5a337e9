"""The tables of an Excel workbook, through openpyxl."""

import io
import itertools
import re
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ndmd_fast import host
from ndmd_fast.data.checks import listed
from ndmd_fast.errors import InputError, NothingToReadError
from ndmd_fast.io import limits
from ndmd_fast.io.content import Content, blaming_the_file
from ndmd_fast.io.options import LoadOptions
from ndmd_fast.io.tables.columns import has_positions, has_times
from ndmd_fast.io.tables.frames import cells_of
from ndmd_fast.io.tables.headers import HEAD_ROWS, headers_in
from ndmd_fast.io.tables.table import RawTable, as_text, labelled

_EXCEL_ROWS = 2**20
_MAX_TABLES_ON_A_SHEET = 50
_MERGED = re.compile(rb"""mergeCell\s+ref=["']([A-Z]+\d+:[A-Z]+\d+)""")


class _Found(NamedTuple):
    sheet: str
    table: RawTable


def read_workbook(content: Content, options: LoadOptions) -> tuple[RawTable, RawTable | None]:
    """The table of readings, and the workbook's own list of sites if the readings need one."""
    found, chosen = _tables(content, options)
    sites = [table for _, table in found if has_positions(table, options) and not has_times(table, options)]
    readings = [each for each in found if chosen in (None, each.sheet)]
    readings = [each for each in readings if has_times(each.table, options)] or readings
    if not sites and options.sites is None:
        readings = [each for each in readings if has_positions(each.table, options)] or readings
    table = _only(readings, "readings")
    return table, sites[0] if len(sites) == 1 and not has_positions(table, options) else None


def read_sites_workbook(content: Content) -> RawTable:
    found, _ = _tables(content, LoadOptions())
    placed = [each for each in found if has_positions(each.table, LoadOptions())]
    return _only([each for each in placed if not has_times(each.table, LoadOptions())] or placed or found, "sites")


def _only(found: list[_Found], what: str) -> RawTable:
    sheets = list(dict.fromkeys(each.sheet for each in found))
    if not found:
        raise NothingToReadError("the workbook or sheet has no table with a row of column names above its rows")
    if len(sheets) > 1:
        remedy = f"choose one with sheet=, as in sheet={sheets[0]!r}" if what == "readings" else "save one by itself"
        raise InputError(f"the sheets {listed(sheets, 40)} could each hold the {what}; {remedy}")
    if len(found) > 1:
        starts = listed(next(iter(each.table.columns)) for each in found)
        raise InputError(
            f"sheet {sheets[0]!r} has {len(found)} tables side by side (starting at the columns {starts}), which "
            f"could each hold the {what}; put each on a sheet of its own"
        )
    return found[0].table


def _tables(content: Content, options: LoadOptions) -> tuple[list[_Found], str | None]:
    """The tables of all sheets that are not hidden, and the title of the sheet that was asked for."""
    import openpyxl

    found = []
    with blaming_the_file("an Excel workbook (.xlsx)"), host.silenced():
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True, keep_links=False)
        chosen = _chosen_sheet([sheet.title for sheet in book.worksheets], options.sheet)
        for sheet in book.worksheets:
            if sheet.title == chosen or sheet.sheet_state == "visible":
                tables = _tables_side_by_side(_cells(sheet), options)
                found += [_Found(sheet.title, replace(table, day_zero=str(book.epoch))) for table in tables]
    return found, chosen


def _chosen_sheet(titles: list[str], wanted: str | int | None) -> str | None:
    if wanted is None:
        return None
    by_label = {str(number): title for number, title in enumerate(titles, 1)}
    by_label |= {title.strip().casefold(): title for title in titles}
    if (label := str(wanted).strip().casefold()) not in by_label:
        raise InputError(f"it has no sheet {wanted!r}; choose among {listed(titles, 40)}, or count them from 1")
    return by_label[label]


def _cells(sheet: Any) -> np.ndarray:
    """(rows, columns), with None where a cell is empty. A cell that is merged over several rows stands in each."""
    from openpyxl.utils import range_boundaries

    sheet.reset_dimensions()  # many programs state them wrongly
    rows: list[list[Any]] = []
    height = width = 0
    for held in sheet.iter_rows(values_only=True):
        if len(rows) == _EXCEL_ROWS:
            raise InputError(f"sheet {sheet.title!r} has more rows than Excel allows; save it again")
        rows.append(row := [(" ".join(cell.split()) or None) if isinstance(cell, str) else cell for cell in held])
        while row and row[-1] is None:
            row.pop()
        if row:
            height, width = len(rows), max(width, len(row))
            limits.check_cells(height, width)
    cells = pd.DataFrame(rows[:height], dtype=object).to_numpy(copy=True)
    with sheet._get_source() as source:  # openpyxl lists merged cells only if it holds the whole book in memory
        for merged in _MERGED.findall(source.read()):
            left, top, _, bottom = range_boundaries(merged.decode())
            if top < height and left <= width:
                cells[top:bottom, left - 1] = cells[top - 1, left - 1]
    return cells


def _tables_side_by_side(cells: np.ndarray, options: LoadOptions) -> list[RawTable]:
    """The tables of a sheet. Blank columns part them, unless the parts have the same rows and other names."""
    spans = np.flatnonzero(np.diff(pd.notna(cells).any(axis=0), prepend=False, append=False)).reshape(-1, 2)
    parts = [_table(cells[:, start:stop], options) for start, stop in spans[:_MAX_TABLES_ON_A_SHEET]]
    found = [part for part in parts if part is not None]
    names = [name for part in found for name in part.columns]
    alike = all(np.array_equal(a.lines, b.lines) for a, b in itertools.pairwise(found))
    if alike and len(set(names)) == len(names) and len(spans) > 1:
        whole = _table(cells[:, spans[0, 0] : spans[-1, 1]], options)
        if whole is not None and (not found or np.array_equal(whole.lines, found[0].lines)):
            found = [whole]
    return found


def _table(cells: np.ndarray, options: LoadOptions) -> RawTable | None:
    """None for notes, or a chart's labels."""
    filled = np.flatnonzero(pd.notna(cells).any(axis=1))
    head = [list(map(as_text, row)) for row in cells[filled[:HEAD_ROWS]]]
    _, position, names = max(headers_in(head, options), default=((), len(filled), []))
    if not len(body := filled[position + 1 :]):
        return None
    preamble = "".join("\t".join(row) + "\n" for row in head[: max(position, 0)])
    columns = [cells_of(pd.Series(column, dtype=object)) for column in cells[body].T]
    return labelled(names, columns, body + 1, line_word="row", preamble=preamble)
