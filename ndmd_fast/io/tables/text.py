"""From the bytes of a text table to its header and cells, however it was saved."""

import csv
import itertools
import json
import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from ndmd_fast.errors import InputError
from ndmd_fast.io import limits
from ndmd_fast.io.content import Content
from ndmd_fast.io.empty import NothingToReadError
from ndmd_fast.io.options import Options
from ndmd_fast.io.tables.headers import HEAD_ROWS, count_numbers, headers_in
from ndmd_fast.io.tables.table import Table, clean, labelled

_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_CELLS_AT_ONCE = 200_000
# Digits and delimiters are the same in every legacy code page, so this can spoil only labels.
_WINDOWS_1252 = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
_COMMENT = re.compile(r"#(?!N/A|NV\b|NAME\?|[A-Z/0]+!)")  # but not a spreadsheet's #DIV/0!
# In a table lined up with spaces, "U (lambda)" is one name and "2024-01-31 12:00" one cell.
_SPACED_NAME = re.compile(r'"([^"]*)"|(\S+(?: [(\[][^()\[\]]{1,40}[)\]])?)')
_CLOCK = re.compile(r"\d\d?:\d\d.*|[AP]M|UTC", re.IGNORECASE)


def read_text_table(content: Content, options: Options) -> Table:
    lines, guessed = _lines(content, options.encoding)
    head = list(itertools.islice((at for at, line in enumerate(lines) if line.strip(" \t,;")), HEAD_ROWS))
    if not head:
        raise NothingToReadError("the file is empty but for blank lines")
    if lines[head[0]].lstrip().startswith(("<", "{", "[{")):
        raise InputError("it is HTML, XML or JSON, not a table (a failed download can look so); save the data as CSV")
    delimiter, position, names = _find_header([lines[at] for at in head], options)
    start = head[position] + 1 if position >= 0 else 0
    limits.check_cells(len(lines), len(names))
    columns, numbers = _columns(_rows(lines, start, delimiter, len(names)), len(names))
    preamble = "".join(lines[at] + "\n" for at in head if at < start - 1)
    return labelled(names, columns, numbers, preamble=preamble, delimiter=delimiter, guessed_encoding=guessed)


def _lines(content: Content, encoding: str | None) -> tuple[list[str], bool]:
    """The lines, and whether some bytes were taken as Windows-1252."""
    if len(content) > limits.MAX_TEXT_BYTES:
        raise InputError(
            f"as text, its {len(content):,} bytes are over the limit of {limits.MAX_TEXT_BYTES:,}; "
            "split it, or save it as NetCDF"
        )
    try:
        raw = str(
            content, str(encoding or json.detect_encoding(content[:4])), "strict" if encoding else "surrogateescape"
        )
    except LookupError:
        raise InputError(f"encoding={encoding!r} is no known text encoding; try utf-8, utf-16 or cp1252") from None
    except ValueError as error:
        raise InputError(f"it is not a known kind of file, nor text ({error}); for a table, set encoding=") from None
    text = raw.translate(_WINDOWS_1252)
    guessed, text = text != raw, text.rstrip("\0").replace("\r\n", "\n").replace("\r", "\n")
    if len(re.findall(r"[\x01-\x08\x0e-\x19]", text[:4096])) > 4 or text[:4096].count("\0") > len(text[:4096]) // 4:
        raise InputError(
            "it is not a kind of file that can be read: "
            "UVFITS, UVH5, a Measurement Set, NetCDF, GRIB, Excel, Parquet or a text table"
        )
    limits.check_rows(text.count("\n"), "lines", "split it into several files")
    if max(map(len, lines := text.split("\n"))) > limits.MAX_LINE_CHARACTERS:
        raise InputError(
            f"a line is longer than the limit of {limits.MAX_LINE_CHARACTERS:,} characters, "
            "so this is not a table with one row a reading"
        )
    return lines, guessed


def _split(line: str, delimiter: str) -> list[str]:
    line = line.lstrip("\ufeff").lstrip("#%")
    if delimiter == " ":
        return [clean(quoted or word) for quoted, word in _SPACED_NAME.findall(line)]
    try:
        return [clean(cell) for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])]
    except csv.Error:
        return []


def _find_header(head: list[str], options: Options) -> tuple[str, int, list[str]]:
    """The delimiter, the header's position in `head`, and the names of the columns."""
    given = _DELIMITERS.get(str(options.delimiter).lower(), options.delimiter)
    if given is not None and (len(str(given)) != 1 or given in ('"', "\r", "\n")):
        raise InputError(f"delimiter= must be one character, tab or space, not {given!r}")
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


def _rows(lines: list[str], start: int, delimiter: str, width: int) -> Iterator[tuple[int, list[str]]]:
    """Line number and cells of each row from `start` on, all as wide as the header."""
    # A comment that could have been a row leaves a word behind, to be counted among the rows dropped.
    body = (
        "comment" * (line.count(delimiter) >= width - 1) if line[:1] == "#" and _COMMENT.match(line) else line + "\n"
        for line in lines[start:]
    )
    if delimiter == " ":
        body = (line.replace("\t", " ").strip() for line in body)
    reader, last = csv.reader(body, delimiter=delimiter, skipinitialspace=True), start
    try:
        for row in reader:
            first, last = last + 1, start + reader.line_num
            if last > first and any(cell.count(delimiter) >= width - 1 for cell in row):
                raise InputError(f"a quotation mark on line {first} is never closed; close or remove it")
            if row:
                yield first, row if len(row) == width else _fit_to_header(row, width, delimiter, first)
    except csv.Error as error:
        raise InputError(f"line {last + 1} cannot be split into cells ({error}); check its quotation marks") from None


def _fit_to_header(row: list[str], width: int, delimiter: str, line: int) -> list[str]:
    if count_numbers(row) < 2 and (delimiter == " " or len(row) > width):
        return ["footnote" * any(row)] + [""] * (width - 1)
    if delimiter == " ":
        row = row[: limits.MAX_COLUMNS + 4]
        for position in range(len(row) - 1, 0, -1):
            if len(row) > width and _CLOCK.fullmatch(row[position].partition(" ")[0]):
                row[position - 1 : position + 1] = [f"{row[position - 1]} {row[position]}"]
    if any(map(clean, row[width:])) or (delimiter == " " and len(row) < width):
        remedy = (
            "cells with spaces need quotation marks, and empty ones a code such as NaN"
            if delimiter == " "
            else f"a cell that holds {delimiter!r} needs quotation marks; or set delimiter="
        )
        raise InputError(f"line {line} has {len(row)} cells but the header has {width}; {remedy}")
    return row[:width] + [""] * (width - len(row))


def _columns(rows: Iterator[tuple[int, list[str]]], width: int) -> tuple[list[np.ndarray], np.ndarray]:
    """Cleaned columns without the empty rows, and each row's line number."""
    kept_cells, kept_lines = [], []
    while True:
        lines, cells = [], []
        for line, row in itertools.islice(rows, _CELLS_AT_ONCE // width):
            lines.append(line)
            cells += row
        if not lines:
            break
        # Equal cells share one string, which is what keeps a long table small.
        index, distinct = pd.factorize(np.array(cells, object))
        index, distinct = index.reshape(-1, width), np.array([clean(cell) for cell in distinct], object)
        filled = (distinct != "")[index].any(axis=1)
        kept_cells.append(distinct[index[filled]])
        kept_lines.append(np.array(lines)[filled])
    if not sum(map(len, kept_lines)):
        raise NothingToReadError("the table has a header but no rows")
    return list(np.concatenate(kept_cells).T), np.concatenate(kept_lines)
