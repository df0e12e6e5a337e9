"""Samples from a table of readings."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ndmd_fast.data import Samples
from ndmd_fast.data.checks import listed, warn
from ndmd_fast.errors import InputError
from ndmd_fast.io.clocks import in_standard_time
from ndmd_fast.io.names import find, is_direction, is_height, is_level, loose_role_of, plain, split_units
from ndmd_fast.io.options import SAMPLE_OPTIONS, TEXT_OPTIONS, LoadOptions, as_list
from ndmd_fast.io.quantities import Quantity, as_fields, lacking, samples_of, usable_covariates
from ndmd_fast.io.readings import check_one_level, count_repeats, first_of_duplicates, parts_levels, row_keys
from ndmd_fast.io.tables.columns import time_columns, value_columns
from ndmd_fast.io.tables.dates import read_times, within
from ndmd_fast.io.tables.layouts import with_a_time_column, with_site_positions
from ndmd_fast.io.tables.mixtures import check_one_quantity, units_of_rows, warn_of_labels
from ndmd_fast.io.tables.numerals import NumberReader
from ndmd_fast.io.tables.places import find_positions, no_positions
from ndmd_fast.io.tables.rows import rows_where, usable_rows, without_notes
from ndmd_fast.io.tables.table import RawTable
from ndmd_fast.io.tables.zones import with_zones

_WIDEST_ZONE = np.timedelta64(14, "h")


def read_samples(table: RawTable, options: LoadOptions, sites: RawTable | None) -> Samples:
    options.allow_only("a table of samples", *SAMPLE_OPTIONS, *TEXT_OPTIONS, "date_order", "date_format")
    table = with_a_time_column(rows_where(table, options), options)
    if sites is not None:
        table = with_site_positions(table, sites, options)
        options = replace(options, x=None, y=None)
    if len(table.columns) == 2 and not {"x", "y"} & set(table.columns):  # times and values: a single series
        table = replace(table, columns=table.columns | dict.fromkeys("xy", np.zeros(len(table))))
    if (positions := find_positions(table, options)) is None:
        raise no_positions(table)
    table, notes = without_notes(table, options, [positions.x, positions.y])
    numbers = NumberReader(table, options)
    time_names = time_columns(table, options, numbers)
    used = [positions.x, positions.y, *time_names]
    value_names, error_names = value_columns(table, options, numbers, used)
    others = [name for name in table.columns if name not in (*used, *value_names, *error_names)]

    time = read_times(table, time_names, numbers, options)
    places = positions.read(numbers, within(time, options, _WIDEST_ZONE))
    time, time_units = with_zones(table, time_names, time, places.x, places.y, places.geographic)
    asked = within(time, options)
    placed = asked & ~np.isnan(places.x + places.y)
    check_one_quantity(table, others, placed)
    errors = [Quantity(name, table.units_of(name), numbers.read(name, rows=placed)) for name in error_names]
    fields = as_fields(
        [_value(table, name, options, placed & ~np.isnan(time)) for name in value_names], errors, options
    )
    faults = {"no value": lacking(fields) & placed, "no position": asked & ~placed, "no time": np.isnan(time)}
    faults[f"no positive {listed(error_names)}"] = asked & lacking(fields, or_errors=True)
    sound = asked & ~np.any(list(faults.values()), axis=0)
    covariates = _covariates(numbers, others, options, sound, row_keys(places.x, places.y, time)[sound])
    covariates = usable_covariates(covariates, sound, places.x, places.y, options)
    for each in covariates:
        faults[f"no {each.name}"] = sound & np.isnan(each.values)
        sound &= ~np.isnan(each.values)
    where = row_keys(places.x, places.y, *(each.values for each in covariates))
    faults["a copy of an earlier row"] = _duplicates(table, others, sound, where, time, fields)
    keep, dropped = usable_rows(table, faults, notes, asked)

    step = (
        f"columns x={positions.x!r}, y={positions.y!r}, time={','.join(time_names)!r}, value={','.join(value_names)!r}"
    )
    return samples_of(
        fields,
        covariates,
        keep,
        {"x": places.x, "y": places.y, "time": time},
        geographic=positions.geographic,
        x_name=places.x_name,
        y_name=places.y_name,
        time_units=time_units,
        history=(step + f", sigma={','.join(error_names)!r}" * bool(errors), *dropped),
    )


def _value(table: RawTable, label: str, options: LoadOptions, rows: np.ndarray) -> Quantity:
    if is_direction(label):
        options = replace(options, missing=[*as_list(options.missing), "calm", "vrb", "999", "-999", "-99", "-9999"])
    cells = table.columns[label]
    values = cells if cells.dtype.kind == "c" else NumberReader(table, options).read(label, rows=rows)
    units = table.units_of(label) or ("" if options.units else units_of_rows(table, label, rows & ~np.isnan(values)))
    return Quantity(split_units(label)[0], units, values)


def _covariates(
    numbers: NumberReader, others: list[str], options: LoadOptions, rows: np.ndarray, where_and_when: np.ndarray
) -> list[Quantity]:
    table = numbers.table
    labels = {name: find("covariates", name, others) for name in options.named_covariates(others)}
    for name in others if options.covariates is None else ():
        cells = table.columns[name]
        if not (
            is_height(name, table.units_of(name)) or (is_level(name) and parts_levels(where_and_when, cells[rows]))
        ):
            continue
        if numbers.holds_numbers(name):
            labels[name] = name
        elif cells.dtype == object and len(set(cells)) > 1:
            warn(
                f"{name!r} holds text such as {max(map(str, cells))[:40]!r}, so it is no covariate; write numbers alone"
            )
    found = []
    for name, label in labels.items():
        try:
            values = numbers.read(label, rows=rows & (options.covariates is not None))
            found.append(Quantity(split_units(name)[0], table.units_of(label), values))
        except InputError as error:
            if options.covariates is not None:
                raise
            warn(f"{label!r} is no covariate, since {error}")
    return found


def _duplicates(
    table: RawTable, others: list[str], rows: np.ndarray, places: np.ndarray, time: np.ndarray, fields: list[Quantity]
) -> np.ndarray:
    """Which of `rows` repeat another. Sensors of different names may share a place, and agree."""
    copies, keys = np.zeros(len(table), bool), row_keys(places, time)[rows]
    if count_repeats(keys):
        if time.dtype.kind == "M" and (standard := in_standard_time(time[rows], places[rows])) is not None:
            keys = row_keys(places[rows], standard)  # the hour that comes twice is no copy, even if it is dry twice
        stations = [name for name in others if loose_role_of(name) == "station" and plain(name) != "id"]
        keys = row_keys(keys, *(pd.factorize(table.columns[name][rows])[0] for name in stations))
        check_one_level({name: table.columns[name][rows] for name in others if is_level(name)}, keys)
        warn_of_labels(table, others, rows, keys)
        copies[rows] = ~first_of_duplicates(keys, *(each.values[rows] for each in fields))
    return copies
