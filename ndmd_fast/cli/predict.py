"""`ndmd predict`."""

from argparse import Namespace
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from ndmd_fast.atomic import atomic_path
from ndmd_fast.cli import flags
from ndmd_fast.cli.console import protect_inputs, refuse_existing
from ndmd_fast.data.checks import listed
from ndmd_fast.errors import InputError
from ndmd_fast.io.names import plain
from ndmd_fast.io.options import LoadOptions
from ndmd_fast.io.tables.columns import has_times, time_columns
from ndmd_fast.io.tables.dates import read_times
from ndmd_fast.io.tables.numerals import NumberReader
from ndmd_fast.io.tables.places import PositionColumns, find_positions
from ndmd_fast.io.tables.table import Table
from ndmd_fast.io.tables.text import read_text_table
from ndmd_fast.io.tables.zones import with_zones
from ndmd_fast.io.units import converted
from ndmd_fast.report.folder import PREDICTIONS, result_file
from ndmd_fast.result import Result, open_result

_MOST_ROWS = 20_000_000


def run(args: Namespace) -> int:
    source = result_file(args.result)
    path = args.output or source.with_name(PREDICTIONS)
    if path.suffix.lower() != ".csv":
        raise InputError(f"{path}: the name must end in .csv")
    protect_inputs([source, args.places], [path])
    refuse_existing(path, overwrite=args.overwrite)
    result, options = open_result(source), LoadOptions(**flags.settings_from(args))
    try:
        table = read_text_table(args.places.read_bytes(), options)
        x, y, times = _read_points(table, options, result, timed=not args.times)
    except InputError as error:
        raise InputError(f"{args.places}: {error}") from None
    rows, columns = np.arange(len(table)), {}
    if times is None:
        times = _listed_times(result, args.times) if args.times else result.times
        if len(rows) * len(times) > _MOST_ROWS:
            raise InputError(
                f"{len(rows):,} places at {len(times):,} times are over the limit of {_MOST_ROWS:,} rows; "
                "give fewer times with --times"
            )
        rows, times = np.tile(rows, len(times)), np.repeat(times, len(rows))
        columns["time"] = times
    found = result.predict(x=x[rows], y=y[rows], time=times, coverage=args.coverage)
    _write(path, table, rows, columns | {str(name): values.values for name, values in found.data_vars.items()})
    print(f"Wrote {path}: {len(rows):,} prediction{'s' * (len(rows) > 1)}")
    return 0


def _read_points(
    table: Table, options: LoadOptions, result: Result, *, timed: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    domain, numbers, geographic = result.domain, NumberReader(table, options), result.domain.kind == "geographic"
    if not len(table):
        raise InputError("the table has no rows; list a place in each")
    if (
        options.x is None
        and options.y is None
        and {plain(domain.x_name), plain(domain.y_name)} <= set(map(plain, table.columns))
    ):
        options = replace(options, x=domain.x_name, y=domain.y_name)
    if (found := find_positions(table, options)) is None:
        raise InputError(
            f"no columns are named like a position, among {listed(table.columns)}; name them with x= and y="
        )
    if found.geographic and not geographic and options.x is None:
        raise InputError(
            f"it gives longitude and latitude, but the fit is in {domain.x_name} and {domain.y_name}; "
            "give the places in those, or name the columns with x= and y="
        )
    places = PositionColumns(found.x, found.y, geographic).read(numbers).in_units_of(domain.x_name, domain.y_name)
    x, y = places.x, places.y
    missing, times = {"position": np.isnan(x + y)}, None
    if timed and (options.time is not None or has_times(table, options)):
        names = time_columns(table, options, numbers)
        times, units = with_zones(table, names, read_times(table, names, numbers, options), x, y, geographic)
        if times.dtype.kind != "M" and not domain.uses_datetimes:
            times = converted(times, units, getattr(result.data, "time_units", ""), repr(names[0]))
        missing["time"] = np.isnan(times)
    for what, rows in missing.items():
        if rows.any():
            raise InputError(f"{table.line_word} {table.lines[rows.argmax()]} has no {what}; fill it in or remove it")
    return x, y, times


def _listed_times(result: Result, texts: list[str]) -> np.ndarray:
    try:
        times = np.array(texts, float)
    except ValueError:
        times = np.array(texts)
    return result.domain.parse_time(times)


def _write(path: Path, table: Table, rows: np.ndarray, added: dict[str, np.ndarray]) -> None:
    """The user's own columns come first. One that has the name of a new column is marked as the given one."""
    columns = {}
    for name, cells in table.columns.items():
        while name in added or name in columns:
            name += "_given"
        columns[name] = _inert(cells)[rows]
    frame = pd.DataFrame(columns | added)
    with atomic_path(path) as scratch:
        frame.to_csv(scratch, index=False, header=list(_inert(frame.columns.to_numpy())), errors="replace")


def _inert(cells: np.ndarray) -> np.ndarray:
    """Spreadsheets run text that starts like a formula; an apostrophe keeps it text."""
    index, distinct = pd.factorize(cells)
    texts = pd.Series(distinct, dtype=object)
    is_formula = texts.str.match(r"\s*[=+@-]") & ~texts.str.fullmatch(r"[+-][\d.,: ]+([eE][+-]?\d+)?")
    return texts.mask(is_formula, "'" + texts).to_numpy()[index]
