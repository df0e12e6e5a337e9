"""From the bytes of a text table to its header and cells, however it was saved."""

import codecs
import csv
import io
import itertools
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ndmd_fast.errors import InputError
from ndmd_fast.io import limits
from ndmd_fast.io.content import Content
from ndmd_fast.io.empty import NothingToReadError
from ndmd_fast.io.names import loose_role_of, plain, role_of
from ndmd_fast.io.options import Options, as_list

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_HEAD_LINES = 300
_CELLS_AT_ONCE = 200_000
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060"))
_FULL_WIDTH = {code + 0xFEE0: code for code in range(ord("!"), ord("~") + 1)}
_WINDOWS_1252 = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
_COMMENT = re.compile(r"#(?!N/A|NV\b|NAME\?|[A-Z/0]+!)")  # but not a spreadsheet's #DIV/0!
_STARTS_LIKE_NUMBER = re.compile(r"[-+−]?[.,]?\d")
# In a table lined up with spaces, "U (lambda)" is one name and "2024-01-31 12:00" one cell.
_SPACED_NAME = re.compile(r'"([^"]*)"|(\S+(?: [(\[][^()\[\]]{1,40}[)\]])?)')
_CLOCK = re.compile(r"\d\d?:\d\d.*|[AP]M|UTC", re.IGNORECASE)


@dataclass(frozen=True)
class Table:
    """Named columns of stripped text (object arrays); a DataFrame's may also be numbers or datetimes."""

    columns: dict[str, np.ndarray]
    lines: np.ndarray  # where each row came from, for messages
    line_word: str = "line"
    preamble: str = ""  # the text above the header
    delimiter: str = ""
    guessed_encoding: bool = False

    def __len__(self) -> int:
        return len(self.lines)

    def take(self, rows: np.ndarray) -> "Table":
        return replace(
            self, columns={name: cells[rows] for name, cells in self.columns.items()}, lines=self.lines[rows]
        )

    def locate(self, name: str, cell: object) -> str:
        """Where a cell is first found, as the start of a message."""
        row = int(np.argmax(self.columns[name] == cell))
        return f"{self.line_word} {self.lines[row]}: {str(cell)[:60]!r} in column {name!r}"


def read_text_table(content: Content, options: Options) -> Table:
    if len(content) > limits.MAX_TEXT_BYTES:
        raise InputError(
            f"as text, its {len(content):,} bytes are over the limit of {limits.MAX_TEXT_BYTES:,}; "
            "split it, or save it as NetCDF"
        )
    text, guessed = _decode(content[:], options.encoding)
    return replace(table_of_text(text, options), guessed_encoding=guessed)


def table_of_text(text: str, options: Options) -> Table:
    line_count = max(text.count("\n"), text.count("\r"))
    limits.check_rows(line_count, "lines", "split it into several files")
    head = list(
        itertools.islice(((n, line) for n, line in enumerate(_lines(text), 1) if line.strip(" \t\n,;")), _HEAD_LINES)
    )
    if not head:
        raise NothingToReadError("the file is empty but for blank lines")
    if head[0][1].lstrip().startswith(("<", "{", "[{")):
        raise InputError("it is HTML, XML or JSON, not a table (a failed download can look so); save the data as CSV")
    delimiter, header_line, names = _find_header(head, options)
    limits.check_cells(line_count, len(names))
    body = itertools.islice(_lines(text), header_line, None)
    columns, lines = _columns(_blocks(body, delimiter, header_line, len(names)))
    preamble = "".join(line for number, line in head if number < header_line)
    return Table(label_columns(names, columns), lines, "line", preamble, delimiter)


def label_columns(names: list[str], columns: list[np.ndarray]) -> dict[str, np.ndarray]:
    """Give blank and repeated names labels of their own, so that no column hides another."""
    labelled: dict[str, np.ndarray] = {}
    for number, (name, cells) in enumerate(zip(names, columns, strict=True), 1):
        label = name or f"unnamed {number}"
        while label in labelled:
            label = f"{label} [column {number}]"
        labelled[label] = cells
    return labelled


def clean(cell: str) -> str:
    """Strip spaces, invisible characters, and the guards that make spreadsheets keep a cell as text."""
    if cell[:1].isdigit() and cell[-1].isdigit() and cell.isascii():
        return cell
    if not cell.isascii():
        cell = unicodedata.normalize("NFC", cell.translate(_INVISIBLE).translate(_FULL_WIDTH))
    cell = cell.rstrip("\0\x1a").strip()
    if cell[:1] not in ("=", "'"):
        return cell
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell.strip("'")


def _decode(raw: bytes, encoding: str | None) -> tuple[str, bool]:
    """The text, and whether its encoding is a guess."""
    start = raw[:4096]
    marked = next((name for mark, name in _MARKS.items() if start.startswith(mark)), None)
    if not marked and start.count(0) > len(start) // 4:
        marked = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        text, guessed = raw.decode(str(encoding or marked or "utf-8")), False
    except LookupError:
        raise InputError(f"encoding={encoding!r} is no known text encoding; try utf-8, utf-16 or cp1252") from None
    except ValueError as error:
        if encoding or marked:
            raise InputError(
                f"it is not a known kind of file, nor valid {encoding or marked} text ({error}); "
                "if it is a table, give its encoding with encoding="
            ) from None
        # Digits and delimiters are the same in every legacy code page, so a wrong guess can spoil only labels.
        text, guessed = raw.decode("utf-8-sig", "surrogateescape").translate(_WINDOWS_1252), True
    text = text.rstrip("\0")
    if len(re.findall(r"[\x01-\x08\x0e-\x19]", text[:4096])) > 4 or text[:4096].count("\0") > len(text[:4096]) // 4:
        raise InputError(
            "it is not a kind of file that can be read: "
            "UVFITS, UVH5, a Measurement Set, NetCDF, GRIB, Excel, Parquet or a text table"
        )
    return text, guessed


def _lines(text: str) -> Iterator[str]:
    # A StringIO of the whole text would take four bytes a character.
    at = 0
    while at < len(text):
        end = text.find("\n", at + 2**20) + 1 or len(text)
        for line in io.StringIO(text[at:end], newline=None):
            if len(line) > limits.MAX_LINE_CHARACTERS:
                raise InputError(
                    f"a line is longer than the limit of {limits.MAX_LINE_CHARACTERS:,} characters, "
                    "so this is not a table with one row a reading"
                )
            yield line
        at = end


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return [clean(quoted or word) for quoted, word in _SPACED_NAME.findall(line)]
    try:
        return [clean(cell) for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])]
    except csv.Error:
        return []


def _find_header(head: list[tuple[int, str]], options: Options) -> tuple[str, int, list[str]]:
    """The delimiter, the header's line number (0 if there is none) and the names of the columns."""
    given = _DELIMITERS.get(str(options.delimiter).lower(), options.delimiter)
    if given is not None and (len(str(given)) != 1 or given in ('"', "\r", "\n")):
        raise InputError(f"delimiter= must be one character, tab or space, not {given!r}")
    named = {plain(name) for option in (options.x, options.y, options.time, options.value) for name in as_list(option)}
    scored = []
    for preference, delimiter in enumerate([str(given)] if given else ["\t", ";", ",", "|", " "]):
        rows = [_split(line.lstrip("\ufeff").lstrip("#%"), delimiter)[: limits.MAX_COLUMNS + 1] for _, line in head]
        numeric = [sum(bool(_STARTS_LIKE_NUMBER.match(cell)) for cell in row) for row in rows]
        widths = Counter(len(row) for row, count in zip(rows, numeric, strict=True) if count > 1)
        width = max(widths, key=lambda width: (widths[width], width), default=0)
        headed = False
        for position, row in enumerate(rows):
            # Under a full line of names, one with numbers is a reading, even if a cell of it spells a usual name.
            if (
                headed
                and numeric[position]
                and numeric[position] in numeric[position + 1 : position + 2] + numeric[position - 1 : position]
            ):
                continue
            words = [cell for cell in row[:200] if cell and not _STARTS_LIKE_NUMBER.match(cell)]
            roles = {plain(cell) if plain(cell) in named else role_of(cell) for cell in words} - {None, "other"}
            known = roles or any(loose_role_of(cell) not in (None, "other") for cell in words)
            headed |= bool(known) and len(words) == len(row) == width
            if len(row) > 1 and (len(words) > numeric[position] or len(roles) > (row[0] not in words[:1])):
                # A sentence in a title can hold every usual name, but rarely in as many cells as the rows have.
                fits = abs(len(row) - width) <= 1
                followed = any(count > 1 for count in numeric[position + 1 : position + 3])
                score = (
                    bool(known),
                    fits,
                    followed,
                    not numeric[position] or not headed,
                    len(roles),
                    -preference,
                    len(words),
                    len(row) == width,
                    -position,
                )
                scored.append((score, delimiter, head[position][0], row))
        if width > 2 and not head[0][1].startswith("#") and all(name.isdigit() for name in named) and named:
            first = next(position for position, count in enumerate(numeric) if count > 1)
            numbers = [str(column + 1) for column in range(width)]
            scored.append(
                (
                    (True, True, True, True, widths[width], -preference, 0, True, 1),
                    delimiter,
                    head[first][0] - 1,
                    numbers,
                )
            )
    if not scored:
        raise InputError(
            "it is not UVFITS, NetCDF or GRIB, and as a table it has no line of column names; add one, "
            "or number the columns with x=, y=, time= and value=, counting from 1"
        )
    _, delimiter, line, names = max(scored, key=lambda entry: entry[0])
    return delimiter, line, names


def _rows(lines: Iterable[str], delimiter: str, lines_before: int, width: int) -> Iterator[tuple[int, list[str]]]:
    """Line number and cells of each row, all as wide as the header."""
    number = lines_before
    # A comment that could have been a row leaves a word behind, to be counted among the rows dropped.
    lines = ("comment\n" * (line.count(delimiter) >= width - 1) if _COMMENT.match(line) else line for line in lines)
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            start, number = number + 1, lines_before + reader.line_num
            if (
                number > start
                and max(cell.count(delimiter) for cell in row if "\n" in cell or delimiter == " ") >= width - 1
            ):
                raise csv.Error("a quotation mark is never closed")
            if len(row) != width and row:
                row = _fit_to_header(row, width, delimiter, start)
            if any(row):
                yield start, row
    except InputError:
        raise
    except (csv.Error, ValueError) as error:
        raise InputError(
            f"the row at or after line {min(number, lines_before + reader.line_num)} cannot be split into "
            f"cells ({error}); check its quotation marks"
        ) from None


def _fit_to_header(row: list[str], width: int, delimiter: str, line: int) -> list[str]:
    if sum(bool(_STARTS_LIKE_NUMBER.match(cell)) for cell in row) < 2 and (delimiter == " " or len(row) > width):
        return ["footnote"] + [""] * (width - 1)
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


def _blocks(lines: Iterator[str], delimiter: str, number: int, width: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Line numbers and (rows, width) cells, a block at a time. `number` is that of the line before the first."""
    rows_at_once = _CELLS_AT_ONCE // width
    # While lines are regular and unquoted, one split does a whole block, several times faster than row by row.
    while chunk := list(itertools.islice(lines, rows_at_once)):
        joined = "".join(chunk).removesuffix("\n")
        if (
            delimiter == " "
            or '"' in joined
            or "#" in joined
            or {line.count(delimiter) for line in chunk} != {width - 1}
        ):
            break
        cells = np.array(joined.replace("\n", delimiter).split(delimiter), object)
        yield number + 1 + np.arange(len(chunk)), cells.reshape(-1, width)
        number += len(chunk)
    rows = _rows(itertools.chain(chunk, lines), delimiter, number, width)
    while numbered := list(itertools.islice(rows, rows_at_once)):
        yield np.array([line for line, _ in numbered]), np.array([row for _, row in numbered], object)


def _columns(blocks: Iterator[tuple[np.ndarray, np.ndarray]]) -> tuple[list[np.ndarray], np.ndarray]:
    """Cleaned columns without the empty rows, and each row's line number."""
    kept_cells, kept_lines = [], []
    for lines, cells in blocks:
        # Equal cells share one string, which is what keeps a long table small.
        index, distinct = pd.factorize(cells.ravel())
        index, distinct = index.reshape(cells.shape), np.array([clean(cell) for cell in distinct], object)
        filled = (distinct != "")[index].any(axis=1)
        kept_cells.append(distinct[index[filled]])
        kept_lines.append(lines[filled])
    if not sum(map(len, kept_lines)):
        raise NothingToReadError("the table has a header but no rows")
    return list(np.concatenate(kept_cells).T), np.concatenate(kept_lines)
