"""Bringing a table to one row a reading, with its position: from a list of sites, or from a wide table."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ndmd_fast.data.checks import listed, warn
from ndmd_fast.errors import InputError
from ndmd_fast.io import limits
from ndmd_fast.io.names import loose_role_of, plain, role_of
from ndmd_fast.io.options import Options
from ndmd_fast.io.tables.columns import find_positions, has_times, no_positions, with_role
from ndmd_fast.io.tables.dates import is_date
from ndmd_fast.io.tables.numerals import NumberReader
from ndmd_fast.io.tables.table import Table, as_text


def _keys(cells: np.ndarray) -> pd.Index:
    # A spreadsheet drops the zeros of station 007, and a float column adds one to 7.0.
    return pd.Index(cells).astype(str).str.casefold().str.removesuffix(".0").str.lstrip("0")


def with_site_positions(table: Table, sites: Table, options: Options) -> Table:
    """Add positions by station name, to a table with a station column or with a column for each station."""
    if (positions := find_positions(sites, options)) is None:
        raise InputError(f"in sites=, {no_positions(sites)}")
    if find_positions(table, Options()) is not None:
        raise InputError("the table has positions of its own, so sites= does not apply; leave it out")
    labels = [name for name in sites.columns if name not in (positions.x, positions.y)]
    known = {label: _keys(sites.columns[label]) for label in labels if role_of(label) in ("station", "other", None)}
    # A column that both tables have names the station too, whatever it is called.
    shared = [name for name in table.columns if plain(name) in map(plain, known) and role_of(name) is None]
    headers = np.array(list(table.columns), object)
    if not with_role(table, "station") and known:
        stations = max((headers[_keys(headers).isin(keys)] for keys in known.values()), key=len)
        if len(stations):
            table = _by_station(table, list(stations))
    own = {
        name: _keys(table.columns[name])
        for name in with_role(table, "station") or with_role(table, "station", loose_role_of) or shared
    }
    matches = {(name, label): keys.isin(known[label]).sum() for name, keys in own.items() for label in known}
    if not any(matches.values()):
        raise InputError(
            f"no station of sites= ({listed(labels)}) is found in a station column or in the header; "
            "give both tables a column named station"
        )
    name, label = max(
        matches, key=lambda pair: (matches[pair], role_of(pair[1]) == "station", plain(pair[0]) == plain(pair[1]))
    )
    x, y = positions.read(NumberReader(sites, Options()))
    places = pd.DataFrame({"key": known[label], "x": x, "y": y}).drop_duplicates()
    places = places[places["key"].isin(own[name])].set_index("key")
    if not places.index.is_unique:
        raise InputError(f"sites= gives station {places.index[places.index.duplicated()][0]!r} two positions; keep one")
    found = places.reindex(own[name])
    x_name, y_name = ("longitude", "latitude") if positions.geographic else ("x", "y")
    return replace(table, columns=table.columns | {x_name: found["x"].to_numpy(), y_name: found["y"].to_numpy()})


def _by_station(table: Table, stations: list[str]) -> Table:
    """One row a reading, from one column a station."""
    if unplaced := [name for name in table.columns if name not in stations and loose_role_of(name) is None]:
        warn(f"left out {len(unplaced):,} columns that sites= does not list: {listed(unplaced)}")
    return _stacked(table, stations, "station")


def with_a_time_column(table: Table, options: Options) -> Table:
    """One row a reading, if the table has a column for each date."""
    if options.time is not None or options.value is not None or has_times(table, options):
        return table
    dates = [name for name in table.columns if is_date(name)]
    return _stacked(table, dates, "date") if len(dates) > 1 else table


def _stacked(table: Table, names: list[str], kind: str) -> Table:
    """The columns `names` as one of values, and their names as a column called `kind`."""
    stacked = set(names)
    rest = [name for name in table.columns if name not in stacked]
    limits.check_rows(len(table) * len(names), "readings", "split the table")
    limits.check_cells(len(table) * len(names), len(rest) + 2)
    columns = {name: np.repeat(table.columns[name], len(names)) for name in rest}
    columns[kind] = np.tile(np.array(names, object), len(table))
    readings = np.stack([table.columns[name] for name in names], axis=1).ravel()
    columns["value"] = np.array(list(map(as_text, readings)), object) if readings.dtype == object else readings
    units = {table.units[name] for name in names if name in table.units}
    if len(units) > 1:
        raise InputError(f"the columns of readings are in several units ({listed(sorted(units))}); convert them to one")
    stated = table.units | {"value": "".join(units)}
    return replace(table, columns=columns, lines=np.repeat(table.lines, len(names)), units=stated)
