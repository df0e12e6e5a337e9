"""Samples from labelled arrays: regular and curvilinear grids, station series and tracks."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ndmd_fast.data import Samples
from ndmd_fast.data.checks import as_number, listed
from ndmd_fast.errors import InputError
from ndmd_fast.io import limits
from ndmd_fast.io.empty import NothingToReadError
from ndmd_fast.io.grids.calendars import Origins, decoded_times, without_jumps
from ndmd_fast.io.grids.cells import VariableReader
from ndmd_fast.io.grids.layouts import destaggered, expand_ragged_arrays, line_of
from ndmd_fast.io.grids.sites import plan_bilinear
from ndmd_fast.io.grids.variables import (
    at_levels,
    attribute,
    check_dimensions,
    find_positions,
    find_time,
    find_values,
    levels_along,
    no_positions,
    with_bare_axes_numbered,
)
from ndmd_fast.io.names import speed_name
from ndmd_fast.io.options import SAMPLE_OPTIONS, LoadOptions
from ndmd_fast.io.readings import count_repeats, row_keys, warn_of_directions
from ndmd_fast.io.tables.dates import within
from ndmd_fast.io.tables.places import Coordinates
from ndmd_fast.io.units import in_degrees, sigma_in_units, units_in, with_units

_CELLS_AT_ONCE = 2**22
_SMALLER = "read less with start= and end=, stride= or sites="


def read_grid(dataset: xr.Dataset, options: LoadOptions, sites: Coordinates | None, origins: Origins) -> Samples:
    options.allow_only("a grid", *SAMPLE_OPTIONS, "stride")
    if sites is not None and options.stride is not None:
        raise InputError("stride= and sites= do not go together; leave one out")
    dataset = dataset.rename({name: str(name) for name in dataset.variables if name != str(name)})
    dataset, options = destaggered(at_levels(expand_ragged_arrays(dataset), options), options)
    dataset = with_bare_axes_numbered(dataset, options)
    if (positions := find_positions(dataset, options)) is None:
        if (line := line_of(dataset, options)) is None:
            raise no_positions(dataset)
        across = "y" if "y" not in dataset.variables else "across"
        dataset, positions = dataset.assign_coords({across: 0.0}), (line, across, False)
    x, y, geographic = positions
    time = find_time(dataset, options)
    dims = tuple(dict.fromkeys(dim for name in (time, y, x) for dim in dataset[name].dims))
    values, sigma = find_values(dataset, options, (x, y, time), dims)
    fields = [*values, *filter(None, [sigma])]
    check_dimensions(dataset, fields, dims)
    for name in (x, y, time):
        limits.check_rows(dataset[name].size, f"values of {name}", "cut out a part first")
    _check_one_level(dataset, (x, y, time), levels_along(dataset, dims, [x, y, time, *fields]))

    stated = {name: attribute(dataset[name], "units") for name in (x, y, time, *fields)}
    x_name, y_name = ("", "") if geographic else (with_units(name, stated[name]) for name in (x, y))
    if sites is not None:
        sites = _on_the_axes(sites, geographic, options, x_name, y_name)
    _check_one_span(dataset[values[0]], origins)
    sources = {
        column: [VariableReader(dataset, name, time, options) for name in names]
        for column, names in (("value", values), ("sigma", fields[len(values) :]))
        if names
    }
    needed = [x, y, time, *(name for readers in sources.values() for reader in readers for name in reader.needed)]
    dataset = _thinned(dataset.reset_coords()[list(dict.fromkeys(needed))], options, x, y, time)
    for name in (x, y) if geographic else ():
        dataset[name] = dataset[name].dims, in_degrees(dataset[name].values.astype(float), stated[name])
    labels, model_dates, time_units = decoded_times(dataset[time], origins)
    wanted = within(labels, options)
    if labels.ndim == 1 and not wanted.all():
        dataset, labels = dataset.isel({dataset[time].dims[0]: np.flatnonzero(wanted)}), labels[wanted]
        model_dates, wanted = None if model_dates is None else model_dates[wanted], wanted[wanted]
    labels = labels if model_dates is None else without_jumps(labels, model_dates, origins)
    times = xr.Variable(dataset[time].dims, labels)
    if sites is None:
        columns = _on_grid(dataset, times, (x, y), sources)
    else:
        columns = _at_sites(dataset, times, (x, y), sources, sites, geographic)

    keep = np.isfinite(columns["value"]) & np.isfinite(columns["x"] + columns["y"]) & ~np.isnan(columns["time"])
    if sigma:
        given, wanted_units = stated[sigma], stated[values[0]] or options.units or ""
        columns["sigma"] = sigma_in_units(columns["sigma"], given, columns["value"], wanted_units, sigma)
        keep &= np.isfinite(columns["sigma"]) & (columns["sigma"] > 0)
    if not keep.any():
        raise NothingToReadError(
            f"{listed(fields)} has no valid readings, only NaN or fill values; choose another with value="
        )
    steps = [
        f"variables x={x!r}, y={y!r}, time={time!r}, value={','.join(values)!r}" + f", sigma={sigma!r}" * bool(sigma)
    ]
    if not keep.all():
        steps.append(f"{keep.size - keep.sum():,} of {keep.size:,} points are unobserved")
    if not wanted.all():
        keep &= np.isin(columns["time"], labels[wanted])
    name = speed_name(values) if len(values) == 2 else values[0]
    units = options.units or attribute(dataset[values[0]], "units").replace("**", "")
    if len(values) == 1 and keep.any():
        warn_of_directions(f"{name} {attribute(dataset[name], 'standard_name')}".strip(), units, columns["value"][keep])
    return Samples(
        **{name: column[keep] for name, column in columns.items()},
        geographic=geographic,
        name=name,
        history=tuple(steps),
        units=units,
        x_name=x_name,
        y_name=y_name,
        time_units=time_units,
    )


def _on_the_axes(sites: Coordinates, geographic: bool, options: LoadOptions, x_name: str, y_name: str) -> Coordinates:
    if geographic:
        return replace(
            sites, x=in_degrees(sites.x, units_in(sites.x_name)), y=in_degrees(sites.y, units_in(sites.y_name))
        )
    if sites.geographic and options.geographic is None:
        raise InputError(
            f"sites= gives longitudes and latitudes, but the grid's axes are {x_name!r} and {y_name!r}; give the sites "
            "in that projection, or if the axes are in degrees, pass geographic=True"
        )
    return sites.in_units_of(x_name, y_name)


def _check_one_span(field: xr.DataArray, origins: Origins) -> None:
    if (hours := field.attrs.get("total_over_hours")) and origins.setdefault("total_over_hours", hours) != hours:
        raise InputError(
            f"{field.name!r} is accumulated over {hours:g} h, but over {origins['total_over_hours']:g} h in an earlier "
            "file; join the GRIB files into one, as with `cat`, and each step is given its own total"
        )


def _check_one_level(dataset: xr.Dataset, axes: tuple[str, ...], levels: dict[str, np.ndarray]) -> None:
    for name, level in levels.items():
        keys = row_keys(*(pd.factorize(np.broadcast_to(dataset[axis].values, level.shape))[0] for axis in axes))
        if count_repeats(keys) > 2 * count_repeats(row_keys(keys, level.astype(float))):
            held = pd.unique(level)
            raise InputError(
                f"readings at one place and time differ in {name!r} ({listed(held[:50])}); "
                f"choose one with where={f'{name}={held[0]:g}'!r}"
            )


def _thinned(dataset: xr.Dataset, options: LoadOptions, x: str, y: str, time: str) -> xr.Dataset:
    if options.stride is None:
        return dataset
    stride = as_number("stride", options.stride, positive=True)
    if stride % 1:
        raise InputError(f"stride must be a whole number, not {options.stride!r}")
    space = {*dataset[x].dims, *dataset[y].dims} - {*dataset[time].dims} or {*dataset[x].dims}
    return dataset.isel(dict.fromkeys(space, slice(None, None, int(min(stride, 2**62)))))


def _field(dataset: xr.Dataset, readers: list[VariableReader], sizes: dict[Any, int]) -> np.ndarray:
    """A variable, or the speed of two, as float64 over `sizes` with NaN where it is unobserved."""
    variables = (reader.read(dataset) for reader in readers)
    components = [each.squeeze([dim for dim in each.dims if dim not in sizes]).set_dims(sizes) for each in variables]
    return np.hypot(*(each.values for each in components)) if len(components) == 2 else components[0].values


def _on_grid(
    dataset: xr.Dataset, times: xr.Variable, axes: tuple[str, str], sources: dict[str, list[VariableReader]]
) -> dict[str, np.ndarray]:
    x, y = (dataset[name].variable.to_base_variable() for name in axes)
    sizes = {**times.sizes, **y.sizes, **x.sizes}
    limits.check_rows(
        max(math.prod(sizes.values()), *(dataset[each.name].size // 2 for each in sources["value"])), "points", _SMALLER
    )
    columns = {name: variable.set_dims(sizes).values for name, variable in (("x", x), ("y", y), ("time", times))}
    columns |= {column: _field(dataset, readers, sizes) for column, readers in sources.items()}
    # Rising axes, so that the same field gives the same samples whichever way the file stores it.
    for axis, dim in enumerate(sizes):
        if any(
            variable.dims == (dim,) and len(variable) > 1 and (np.diff(variable.values.astype(float)) < 0).all()
            for variable in (x, y)
        ):
            columns = {name: np.flip(column, axis) for name, column in columns.items()}
    return columns if sizes else {name: column.reshape(1) for name, column in columns.items()}


def _at_sites(
    dataset: xr.Dataset,
    times: xr.Variable,
    axes: tuple[str, str],
    sources: dict[str, list[VariableReader]],
    sites: Coordinates,
    geographic: bool,
) -> dict[str, np.ndarray]:
    x, y = (dataset[name] for name in axes)
    if x.ndim != 1 or y.ndim != 1 or len({*x.dims, *y.dims, *times.dims}) != 2 + times.ndim:
        raise InputError(
            f"sites= needs a grid with one axis each for x and y, which {axes[0]!r} and {axes[1]!r} are not; "
            "leave it out, or name the axes of the projection with x= and y=, and give the sites in those"
        )
    plan = plan_bilinear(x.values.astype(float), y.values.astype(float), sites, geographic)
    dataset = dataset.isel({y.dims[0]: plan.rows, x.dims[0]: plan.columns})
    limits.check_rows(times.size * len(plan.x), "readings at the sites", "read less with start= and end=")
    if not times.ndim:
        times, dataset = times.set_dims("_time"), dataset.assign_coords(_time=[0])
    lead, cells = times.dims[0], dataset[sources["value"][0].name].size // len(times)
    limits.check_rows(cells, "points around the sites at each time", "cut out a part first")
    step = max(1, _CELLS_AT_ONCE // cells)
    columns = {}
    for column, readers in sources.items():
        pieces = []
        for start in range(0, len(times), step):
            part = dataset.isel({lead: slice(start, start + step)})
            pieces.append(
                plan(_field(part, readers, {dim: part.sizes[dim] for dim in (*times.dims, *y.dims, *x.dims)}))
            )
        columns[column] = np.concatenate(pieces)
    shape = columns["value"].shape
    places = {"x": plan.x, "y": plan.y, "time": times.values[..., None]}
    return columns | {name: np.broadcast_to(column, shape) for name, column in places.items()}
