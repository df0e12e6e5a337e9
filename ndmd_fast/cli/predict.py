"""`ndmd predict`."""

from argparse import Namespace
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from ndmd_fast.cli import flags
from ndmd_fast.cli.console import check_output
from ndmd_fast.cli.times import listed_times
from ndmd_fast.data.checks import as_number, listed
from ndmd_fast.errors import InputError
from ndmd_fast.io.names import is_ground, is_height, plain, stem
from ndmd_fast.io.options import LoadOptions
from ndmd_fast.io.tables.columns import has_times, time_columns
from ndmd_fast.io.tables.dates import read_times
from ndmd_fast.io.tables.numerals import NumberReader
from ndmd_fast.io.tables.places import PositionColumns, find_positions
from ndmd_fast.io.tables.table import RawTable
from ndmd_fast.io.tables.text import read_text_table
from ndmd_fast.io.tables.zones import with_zones
from ndmd_fast.io.units import converted
from ndmd_fast.report.folder import PREDICTIONS, result_file
from ndmd_fast.report.markup import write_csv
from ndmd_fast.result import Result, open_result

_MOST_ROWS = 20_000_000


def run(args: Namespace) -> int:
    source = result_file(args.result)
    path = args.output or source.with_name(PREDICTIONS)
    check_output(path, [".csv"], [source, args.places], overwrite=args.overwrite)
    result, options = open_result(source), LoadOptions(**flags.settings_from(args))
    try:
        table = read_text_table(args.places.read_bytes(), options)
        x, y, times = _read_points(table, options, result, timed=not args.times)
        covariates = _read_covariates(table, options, result, dict(args.covariates))
    except InputError as error:
        raise InputError(f"{args.places}: {error}") from None
    rows, columns = np.arange(len(table)), {}
    if times is None:
        times = listed_times(result, args.times) if args.times else result.times
        if len(rows) * len(times) > _MOST_ROWS:
            raise InputError(
                f"{len(rows):,} places at {len(times):,} times are over the limit of {_MOST_ROWS:,} rows; "
                "give fewer times with --times"
            )
        rows, times = np.tile(rows, len(times)), np.repeat(times, len(rows))
        columns["time"] = times
    covariates = {name: values[rows] for name, values in covariates.items()}
    for name in getattr(result.data, "channel_names", ()) or [""]:
        own = result.channel(name) if name else result
        found = own.predict(x=x[rows], y=y[rows], time=times, coverage=args.coverage, covariates=covariates)
        columns |= {f"{name}_" * bool(name) + str(key): values.values for key, values in found.data_vars.items()}
    _write(path, table, rows, columns)
    print(f"Wrote {path}: {len(rows):,} prediction{'s' * (len(rows) > 1)}")
    return 0


def _read_points(
    table: RawTable, options: LoadOptions, result: Result, *, timed: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    domain, numbers, geographic = result.domain, NumberReader(table, options), result.domain.kind == "geographic"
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
    _require_filled(table, "position", x + y)
    times = None
    if timed and (options.time is not None or has_times(table, options)):
        names = time_columns(table, options, numbers)
        times, units = with_zones(table, names, read_times(table, names, numbers, options), x, y, geographic)
        if times.dtype.kind != "M" and not domain.uses_datetimes:
            times = converted(times, units, getattr(result.data, "time_units", ""), repr(names[0]))
        _require_filled(table, "time", times)
    return x, y, times


def _read_covariates(
    table: RawTable, options: LoadOptions, result: Result, given: dict[str, str]
) -> dict[str, np.ndarray]:
    """From the flag, or else from the column of that name, in the fit's units. The fit assumes any others."""
    found = {name: np.full(len(table), as_number(name, text, signed=True)) for name, text in given.items()}
    for name in (each.name for each in result.domain.covariates if each.name not in given):
        labels = [label for label in table.columns if stem(label) == stem(name)]
        if not labels and is_height(name) and is_ground(name):  # elev, altitude and elevation are one
            labels = [label for label in table.columns if is_height(label) and is_ground(label)]
        if len(labels) > 1:
            raise InputError(f"{listed(labels)} could each be the covariate {name!r}; keep one")
        for label in labels:
            _require_filled(table, label, values := NumberReader(table, options).read(label))
            units = result.data.covariate_units.get(name, "")
            found[name] = converted(values, table.units_of(label), units, repr(label))
    return found


def _require_filled(table: RawTable, what: str, values: np.ndarray) -> None:
    if (gaps := np.isnan(values)).any():
        raise InputError(f"{table.line_word} {table.lines[gaps.argmax()]} has no {what}; fill it in or remove it")


def _write(path: Path, table: RawTable, rows: np.ndarray, added: dict[str, np.ndarray]) -> None:
    """The user's own columns come first. One that has the name of a new column is marked as the given one."""
    columns = {}
    for name, cells in table.columns.items():
        while name in added or name in columns:
            name += "_given"
        columns[name] = cells[rows]
    write_csv(pd.DataFrame(columns | added), path)
