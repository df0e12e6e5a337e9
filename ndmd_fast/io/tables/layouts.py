"""Bringing a table to one row a reading, with its position: from a list of sites, or from a wide table."""

from dataclasses import replace
from itertools import compress

import numpy as np
import pandas as pd

from ndmd_fast.data.checks import listed, warn
from ndmd_fast.errors import InputError
from ndmd_fast.io import limits
from ndmd_fast.io.names import is_height, loose_role_of, plain, role_of, stem
from ndmd_fast.io.options import LoadOptions
from ndmd_fast.io.tables.columns import has_times, time_columns, with_role
from ndmd_fast.io.tables.dates import are_dates
from ndmd_fast.io.tables.numerals import NumberReader
from ndmd_fast.io.tables.places import Coordinates, find_positions, read_sites
from ndmd_fast.io.tables.table import RawTable
from ndmd_fast.io.units import units_in


def _keys(cells: np.ndarray) -> pd.Index:
    # A spreadsheet drops the zeros of station 007, and a float column adds one to 7.0.
    return pd.Index(cells).astype(str).str.casefold().str.removesuffix(".0").str.lstrip("0")


def with_site_positions(table: RawTable, sites: RawTable, options: LoadOptions) -> RawTable:
    """Add positions and covariates by station name, to a table with a station column or a column for each."""
    sites, places = read_sites(sites, options)
    if find_positions(table, LoadOptions()) is not None:
        raise InputError("the table has positions of its own, so sites= does not apply; leave it out")
    labels = [name for name in sites.columns if loose_role_of(name) not in ("x", "y", "longitude", "latitude")]
    labels = [name for name in labels if name not in (options.x, options.y)]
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
    index, stations = pd.factorize(table.columns[name], use_na_sentinel=False)
    rows = _looked_up(stations, sites.columns[label], places)[index]
    if len(np.unique(rows[rows >= 0])) < len(np.unique(index[rows >= 0])):
        times = [table.columns[each] for each in time_columns(table, options, NumberReader(table, options))]
        one, both = (pd.MultiIndex.from_arrays([each, *times])[rows >= 0].duplicated() for each in (rows, index))
        if (clash := one & ~both).any():
            spellings = pd.unique(table.columns[name][rows == rows[rows >= 0][clash.argmax()]])
            raise InputError(
                f"stations {listed(spellings)} report at one time, but sites= lists only one; add the rest"
            )
    names = ("longitude", "latitude") if places.geographic else ("x", "y")
    added = dict(zip(names, (places.x, places.y), strict=True))
    units = {"x": units_in(places.x_name), "y": units_in(places.y_name)}
    wanted, own_names = set(map(stem, options.named_covariates())), set(map(stem, table.columns))
    for label in labels:
        is_height_of_site = options.covariates is None and is_height(label, sites.units_of(label))
        if (is_height_of_site or stem(label) in wanted) and stem(label) not in own_names:
            added[label], units[label] = sites.columns[label], sites.units_of(label)
    columns = {name: np.append(each, "" if each.dtype == object else np.nan)[rows] for name, each in added.items()}
    return replace(table, columns=table.columns | columns, units=table.units | units, of_sites=tuple(added))


def _looked_up(stations: np.ndarray, listed_as: np.ndarray, places: Coordinates) -> np.ndarray:
    """Each station's row among the sites, or -1. A name as it is spelt comes first, so that A and a stay apart."""
    rows = np.full(len(stations), -1)
    for spelt in (lambda cells: pd.Index(cells).astype(str), _keys):
        sites = pd.DataFrame({"key": spelt(listed_as), "x": places.x, "y": places.y}).drop_duplicates()
        keys = sites["key"][sites["key"].isin(wanted := spelt(stations[rows < 0]))]
        if not keys.is_unique:
            raise InputError(f"sites= gives station {keys[keys.duplicated()].iloc[0]!r} two positions; keep one")
        rows[rows < 0] = np.append(keys.index, -1)[pd.Index(keys).get_indexer(wanted)]
    return rows


def _by_station(table: RawTable, stations: list[str]) -> RawTable:
    """One row a reading, from one column a station."""
    if unplaced := [name for name in table.columns if name not in stations and loose_role_of(name) is None]:
        warn(f"left out {len(unplaced):,} columns that sites= does not list: {listed(unplaced)}")
    return _stacked(table, stations, "station")


def with_a_time_column(table: RawTable, options: LoadOptions) -> RawTable:
    """One row a reading, if the table has a column for each date."""
    if options.time is not None or options.value is not None or has_times(table, options):
        return table
    dates = list(compress(table.columns, are_dates(list(table.columns))))
    return _stacked(table, dates, "date") if len(dates) > 1 else table


def _stacked(table: RawTable, names: list[str], kind: str) -> RawTable:
    """The columns `names` as one of values, and their names as a column called `kind`."""
    stacked = set(names)
    rest = [name for name in table.columns if name not in stacked]
    limits.check_rows(len(table) * len(names), "readings", "split the table")
    limits.check_cells(len(table) * len(names), len(rest) + 2)
    columns = {name: np.repeat(table.columns[name], len(names)) for name in rest}
    columns[kind] = np.tile(np.array(names, object), len(table))
    columns["value"] = np.stack([table.columns[name] for name in names], axis=1).ravel()
    units = {table.units[name] for name in names if name in table.units}
    if len(units) > 1:
        raise InputError(f"the columns of readings are in several units ({listed(sorted(units))}); convert them to one")
    stated = table.units | {"value": "".join(units)}
    return replace(table, columns=columns, lines=np.repeat(table.lines, len(names)), units=stated)
