"""Samples from a table of readings."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from ndmd_fast.data import Samples
from ndmd_fast.errors import InputError
from ndmd_fast.io.clocks import in_standard_time
from ndmd_fast.io.names import loose_role_of, plain, speed_name, split_units
from ndmd_fast.io.options import SAMPLE_OPTIONS, TEXT_OPTIONS, LoadOptions
from ndmd_fast.io.readings import count_repeats, first_of_duplicates, row_keys, warn_of_directions
from ndmd_fast.io.tables.columns import time_columns, value_columns
from ndmd_fast.io.tables.dates import read_times, within
from ndmd_fast.io.tables.layouts import with_a_time_column, with_site_positions
from ndmd_fast.io.tables.mixtures import check_one_level, check_one_quantity, units_of_rows
from ndmd_fast.io.tables.numerals import NumberReader
from ndmd_fast.io.tables.places import find_positions, no_positions
from ndmd_fast.io.tables.rows import rows_where, usable_rows, without_notes
from ndmd_fast.io.tables.table import Table
from ndmd_fast.io.tables.zones import with_zones
from ndmd_fast.io.units import converted, sigma_in_units

_WIDEST_ZONE = np.timedelta64(14, "h")


def read_samples(table: Table, options: LoadOptions, sites: Table | None) -> Samples:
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
    value_names, sigma_name = value_columns(table, options, numbers, used)
    others = [name for name in table.columns if name not in (*used, *value_names, sigma_name)]

    time = read_times(table, time_names, numbers, options)
    places = positions.read(numbers, within(time, options, _WIDEST_ZONE))
    x, y = places.x, places.y
    time, time_units = with_zones(table, time_names, time, x, y, places.geographic)
    asked = within(time, options)
    placed = asked & ~np.isnan(x + y)
    check_one_quantity(table, others, placed)
    components = [numbers.read(name, rows=placed) for name in value_names]
    value, stated = components[0], table.units_of(value_names[0])
    if len(components) == 2:
        with suppress(InputError):  # "u (zonal)" and "v (meridional)" give no units
            components[1] = converted(components[1], table.units_of(value_names[1]), stated, "v")
        value = np.hypot(*components)
    name, units = split_units(value_names[0])
    units = options.units or units or table.units.get(value_names[0], "")
    units = units or units_of_rows(table, value_names[0], placed & ~np.isnan(value) & ~np.isnan(time))
    sigma = None
    if sigma_name is not None:
        sigma = numbers.read(sigma_name, rows=placed)
        sigma = sigma_in_units(sigma, table.units_of(sigma_name), value, stated or units, sigma_name)
    faults = {"no value": np.isnan(value) & placed, "no position": asked & ~placed, "no time": np.isnan(time)}
    if sigma is not None:
        faults[f"no positive {sigma_name}"] = asked & ~(sigma > 0)
    sound = asked & ~np.any(list(faults.values()), axis=0)
    faults["a copy of an earlier row"] = _duplicates(table, others, sound, row_keys(x, y), time, value)
    keep, dropped = usable_rows(table, faults, notes, asked)

    warn_of_directions(speed_name(value_names) if len(components) == 2 else name, units, value[keep])
    step = (
        f"columns x={positions.x!r}, y={positions.y!r}, time={','.join(time_names)!r}, value={','.join(value_names)!r}"
    )
    return Samples(
        x=x[keep],
        y=y[keep],
        time=time[keep],
        value=value[keep],
        sigma=None if sigma is None else sigma[keep],
        geographic=positions.geographic,
        name=speed_name(value_names) if len(components) == 2 else name,
        units=units,
        x_name=places.x_name,
        y_name=places.y_name,
        time_units=time_units,
        history=(step + f", sigma={sigma_name!r}" * bool(sigma_name), *dropped),
    )


def _duplicates(
    table: Table, others: list[str], rows: np.ndarray, places: np.ndarray, time: np.ndarray, value: np.ndarray
) -> np.ndarray:
    """Which of `rows` repeat another. Sensors of different names may share a place, and agree."""
    copies, keys = np.zeros(len(table), bool), row_keys(places, time)[rows]
    if count_repeats(keys):
        if time.dtype.kind == "M" and (standard := in_standard_time(time[rows], places[rows])) is not None:
            keys = row_keys(places[rows], standard)  # the hour that comes twice is no copy, even if it is dry twice
        stations = [name for name in others if loose_role_of(name) == "station" and plain(name) != "id"]
        for name in stations:
            keys = row_keys(keys, pd.factorize(table.columns[name][rows])[0])
        check_one_level(table, [name for name in others if name not in stations], rows, keys)
        copies[rows] = ~first_of_duplicates(keys, value[rows])
    return copies
