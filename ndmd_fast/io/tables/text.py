"""From the bytes of a text table to its header and cells, however it was saved."""

import csv
import io
import json
import re

import numpy as np
import pandas as pd

from ndmd_fast.data.checks import warn
from ndmd_fast.errors import InputError, NothingToReadError
from ndmd_fast.io import limits
from ndmd_fast.io.content import Content
from ndmd_fast.io.options import LoadOptions
from ndmd_fast.io.tables.headers import HEAD_ROWS, count_numbers, headers_in
from ndmd_fast.io.tables.table import RawTable, clean, cleaned, labelled

_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_UNDECODED = re.compile(r"\\x[89a-f][0-9a-f]")
_COMMENT = re.compile(r"#(?!N/A|NV\b|NAME\?|[A-Z/0]+!)")  # but not a spreadsheet's #DIV/0!
# In a table lined up with spaces, "U (lambda)" is one name and "2024-01-31 12:00" one cell.
_SPACED_NAME = re.compile(r'"([^"]*)"|(\S+(?: [(\[][^()\[\]]{1,40}[)\]])?)')
_DATE_AND_CLOCK = re.compile(r"(?<!\S)(\d{8}|\d+[-/.]\w+[-/.]\d+) +(\d\d?:\d\d\S*(?: [AP]M)?(?: UTC)?)(?!\S)", re.I)


def read_text_table(content: Content, options: LoadOptions) -> RawTable:
    lines = _lines(content, options.encoding)
    filled = [at for at, line in enumerate(lines) if line.strip(" \t,;")]
    if not (head := [lines[at] for at in filled[:HEAD_ROWS]]):
        raise NothingToReadError("the file is empty but for blank lines")
    if head[0].lstrip().startswith(("<", "{", "[{")):
        raise InputError("it is HTML, XML or JSON, not a table (a failed download can look so); save the data as CSV")
    delimiter, position, names = _find_header(head, options)
    limits.check_cells(len(filled), len(names))
    body = {at + 1: lines[at] for at in filled[position + 1 :]}
    for number in [number for number, line in body.items() if line[0] == "#" and _COMMENT.match(line)]:
        # A comment that could have been a row leaves a word behind, to be counted among the rows dropped.
        if body[number].count(delimiter) >= len(names) - 1:
            body[number] = "comment"
        else:
            del body[number]
    cells, numbers = _cells(body, delimiter, len(names))
    preamble = "".join(line + "\n" for line in head[: max(position, 0)])
    return labelled(names, list(cells.T), numbers, preamble=preamble, delimiter=delimiter)


def _lines(content: Content, encoding: str | None) -> list[str]:
    if len(content) > limits.MAX_TEXT_BYTES:
        raise InputError(
            f"as text, its {len(content):,} bytes are over the limit of {limits.MAX_TEXT_BYTES:,}; "
            "split it, or save it as NetCDF"
        )
    encoding = str(encoding or json.detect_encoding(content[:4]))
    try:
        # Digits and delimiters are the same in every code page, and escapes keep other labels apart.
        text = str(content, encoding, "backslashreplace").rstrip("\0")
    except (LookupError, ValueError):
        raise InputError(f"encoding={encoding!r} is no known text encoding; try utf-8, utf-16 or cp1252") from None
    if len(re.findall(r"[\x01-\x08\x0e-\x19]", text[:4096])) > 4 or text[:4096].count("\0") > len(text[:4096]) // 4:
        raise InputError(
            "it is not a kind of file that can be read: "
            "UVFITS, UVH5, a Measurement Set, NetCDF, GRIB, Excel, Parquet or a text table"
        )
    text = text.replace("\r\n", "\n").replace("\r", "\n").replace("\0", " ")  # pandas would end a cell at a NUL
    limits.check_rows(text.count("\n"), "lines", "split it into several files")
    if max(map(len, lines := text.split("\n"))) > limits.MAX_LINE_CHARACTERS:
        raise InputError(
            f"a line is longer than the limit of {limits.MAX_LINE_CHARACTERS:,} characters, "
            "so this is not a table with one row a reading"
        )
    if escape := _UNDECODED.search(text):
        at = text.count("\n", 0, escape.start())
        warn(
            f"line {at + 1} ({lines[at][:60]}) is not in {encoding}, so letters such as {escape[0]} stay escaped; save "
            "the file as UTF-8, or pass encoding=, as in encoding='cp1252' for one from Windows in western Europe"
        )
    return lines


def _split(line: str, delimiter: str) -> list[str]:
    line = line.lstrip("\ufeff").lstrip("#%")
    if delimiter == " ":
        return [clean(quoted or word) for quoted, word in _SPACED_NAME.findall(line)]
    try:
        return [clean(cell) for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])]
    except csv.Error:
        return []


def _find_header(head: list[str], options: LoadOptions) -> tuple[str, int, list[str]]:
    """The delimiter, the header's position in `head`, and the names of the columns."""
    given = _DELIMITERS.get(str(options.delimiter).lower(), options.delimiter)
    if given is not None and (len(str(given).encode(errors="replace")) != 1 or given in ('"', "\r", "\n")):
        raise InputError(f"delimiter= must be one ASCII character, tab or space, not {given!r}")
    found = []
    for rank, delimiter in enumerate(str(given or "\t;,| ")):
        rows = [_split(line, delimiter)[: limits.MAX_COLUMNS + 1] for line in head]
        found += [(score, delimiter, at, names) for score, at, names in headers_in(rows, options, -rank)]
    if not found:
        raise InputError(
            "it is not UVFITS, NetCDF or GRIB, and as a table it has no line of column names; add one, "
            "or number the columns with x=, y=, time= and value=, counting from 1"
        )
    return max(found)[1:]


def _cells(body: dict[int, str], delimiter: str, width: int) -> tuple[np.ndarray, np.ndarray]:
    """The (rows, width) cells of some numbered lines without the empty rows, and each row's line number."""
    cells, numbers = _read_csv(body, delimiter, width), np.fromiter(body, int)
    if delimiter == " " and 2 * (cells[:, width] != "").sum() > len(cells):
        body = {number: _DATE_AND_CLOCK.sub(r'"\1 \2"', line) for number, line in body.items()}
        cells = _read_csv(body, delimiter, width)
    if len(cells) < len(numbers):  # a quoted cell runs over several lines
        breaks = np.array(["".join(row).count("\n") for row in cells])
        numbers = numbers[np.arange(len(cells)) + np.cumsum(breaks) - breaks]
        for row in np.flatnonzero(breaks):
            if any("\n" in cell and cell.count(delimiter) >= width - 1 for cell in cells[row]):
                raise InputError(f"a quotation mark on line {numbers[row]} is never closed; close or remove it")
    cells = np.array([cleaned(column) for column in cells.T]).T
    filled = cells != ""
    for row in np.flatnonzero(filled[:, width:].any(axis=1) | ((delimiter == " ") & ~filled[:, width - 1])):
        if count_numbers(cells[row]) > 1:
            remedy = (
                "cells with spaces need quotation marks, and empty ones a code such as NaN"
                if delimiter == " "
                else f"a cell that holds {delimiter!r} needs quotation marks; or set delimiter="
            )
            count = len(_split(body[numbers[row]], delimiter))
            raise InputError(f"line {numbers[row]} has {count} cells but the header has {width}; {remedy}")
        cells[row, 0], cells[row, 1:] = "footnote", ""
    if not (rows := filled.any(axis=1)).any():
        raise NothingToReadError("the table has a header but no rows")
    return cells[rows, :width], numbers[rows]


def _read_csv(body: dict[int, str], delimiter: str, width: int) -> np.ndarray:
    """Cells as text, since 007 may be a name and 1.250 a thousand. Two more columns show the rows that are too long."""
    header = delimiter.join(map(str, range(width + 2)))
    try:
        return pd.read_csv(
            io.BytesIO("\n".join([header, *body.values()]).encode(errors="replace")),
            sep=r"\s+" if delimiter == " " else delimiter,
            usecols=range(width + 2),
            index_col=False,
            dtype=object,
            na_filter=False,
            skipinitialspace=True,
            skip_blank_lines=False,
        ).to_numpy()
    except pd.errors.ParserError as error:
        if row := re.search(r"inside string starting at row (\d+)", str(error)):
            line = list(body)[int(row[1]) - 1]
            raise InputError(f"a quotation mark from line {line} on is never closed; close or remove it") from None
        raise InputError(f"its lines cannot be split into cells ({error}); give each as many as the header") from None
