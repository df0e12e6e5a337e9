"""The tables of an Excel workbook, through openpyxl. Cells become text, so that one reader serves both."""

import datetime
import io
import itertools
import warnings
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ndmd_fast.data.checks import listed
from ndmd_fast.errors import InputError
from ndmd_fast.io import limits
from ndmd_fast.io.content import Content, blaming_the_file
from ndmd_fast.io.empty import NothingToReadError
from ndmd_fast.io.options import Options
from ndmd_fast.io.tables.columns import has_positions, has_times
from ndmd_fast.io.tables.text import Table, table_of_text

_EXCEL_ROWS = 2**20
_MOST_TABLES_ABREAST = 50
Rows = list[list[str]]


class _Found(NamedTuple):
    sheet: str
    table: Table


def read_workbook(content: Content, options: Options) -> tuple[Table, Table | None]:
    """The table of readings, and the workbook's own list of sites if the readings need one."""
    found, chosen = _tables(content, options)
    sites = [table for _, table in found if has_positions(table, options) and not has_times(table, options)]
    readings = [each for each in found if chosen in (None, each.sheet)]
    readings = [each for each in readings if has_times(each.table, options)] or readings
    if not sites and options.sites is None:
        readings = [each for each in readings if has_positions(each.table, options)] or readings
    table = _only(readings, "readings")
    return table, sites[0] if len(sites) == 1 and not has_positions(table, options) else None


def read_sites_workbook(content: Content) -> Table:
    found, _ = _tables(content, Options())
    placed = [each for each in found if has_positions(each.table, Options())]
    return _only([each for each in placed if not has_times(each.table, Options())] or placed or found, "sites")


def _only(found: list[_Found], what: str) -> Table:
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


def _tables(content: Content, options: Options) -> tuple[list[_Found], str | None]:
    """The tables of all sheets that are not hidden, and the title of the sheet that was asked for."""
    import openpyxl

    found = []
    with blaming_the_file("an Excel workbook (.xlsx)"), warnings.catch_warnings(action="ignore"):
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True, keep_links=False)
        chosen = _chosen_sheet([sheet.title for sheet in book.worksheets], options.sheet)
        for sheet in book.worksheets:
            if sheet.title == chosen or sheet.sheet_state == "visible":
                found += [_Found(sheet.title, table) for table in _tables_abreast(_rows(sheet), options)]
    return found, chosen


def _chosen_sheet(titles: list[str], wanted: str | int | None) -> str | None:
    if wanted is None:
        return None
    by_label = {str(number): title for number, title in enumerate(titles, 1)}
    by_label |= {title.strip().casefold(): title for title in titles}
    if (label := str(wanted).strip().casefold()) not in by_label:
        raise InputError(f"it has no sheet {wanted!r}; choose among {listed(titles, 40)}, or count them from 1")
    return by_label[label]


def _rows(sheet: Any) -> Rows:
    sheet.reset_dimensions()  # many programs state them wrongly
    rows: Rows = []
    width = 1
    for cells in sheet.iter_rows(values_only=True):
        if len(rows) == _EXCEL_ROWS:
            raise InputError(f"sheet {sheet.title!r} has more rows than Excel allows; save it again")
        row = [_text(cell) for cell in cells]
        while row and not row[-1]:
            row.pop()
        rows.append(row)
        if row:
            width = max(width, len(row))
            limits.check_cells(len(rows), width)
    while rows and not rows[-1]:
        rows.pop()
    return rows


def _text(cell: Any) -> str:
    if cell is None:
        return ""
    if isinstance(cell, float):
        text = repr(cell).removesuffix(".0")
        return text + "0" * (text[-4:-3] == "." and "e" not in text)  # three decimals could be a group of thousands
    if isinstance(cell, datetime.date | datetime.time):
        return cell.isoformat()
    if isinstance(cell, datetime.timedelta):
        return _text(cell / datetime.timedelta(hours=1))
    return " ".join(str(cell).replace('"', "''").split())


def _tables_abreast(rows: Rows, options: Options) -> list[Table]:
    """The tables of a sheet. Blank columns part them, unless the parts have the same rows and other names."""
    if sum(len(cell) for row in rows for cell in row) > limits.MAX_TEXT_BYTES:
        raise InputError(f"as text, a sheet is over the limit of {limits.MAX_TEXT_BYTES:,} bytes; split it")
    filled = np.zeros(max(map(len, rows), default=0) + 2, bool)
    for row in rows:
        filled[1 : len(row) + 1] |= np.array(row, object).astype(bool)
    spans = np.flatnonzero(np.diff(filled)).reshape(-1, 2)
    parts = (
        [_table(rows, start, stop, options) for start, stop in spans[:_MOST_TABLES_ABREAST]] if len(spans) > 1 else []
    )
    found = [part for part in parts if part is not None]
    names = [name for part in found for name in part.columns]
    alike = all(np.array_equal(a.lines, b.lines) for a, b in itertools.pairwise(found))
    if alike and len(set(names)) == len(names) and len(spans):
        whole = _table(rows, spans[0, 0], spans[-1, 1], options)
        if whole is not None and (not found or np.array_equal(whole.lines, found[0].lines)):
            found = [whole]
    return found


def _table(rows: Rows, start: int, stop: int, options: Options) -> Table | None:
    blank = [""] * (stop - start)
    text = "\n".join("\t".join([*row[start:stop], *blank][: stop - start]) for row in rows)
    try:
        return replace(table_of_text(text, replace(options, delimiter="tab")), line_word="row")
    except InputError:
        return None  # notes, or a chart's labels
