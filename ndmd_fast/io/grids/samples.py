"""Samples from labelled arrays: regular and curvilinear grids, station series and tracks."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from ndmd_fast.data import Samples
from ndmd_fast.data.checks import as_number, listed
from ndmd_fast.errors import InputError, NothingToReadError
from ndmd_fast.io import limits
from ndmd_fast.io.grids.calendars import Origins, decoded_times, without_jumps
from ndmd_fast.io.grids.cells import VariableReader
from ndmd_fast.io.grids.layouts import destaggered, expand_ragged_arrays
from ndmd_fast.io.grids.rasters import MASK, raster_of, with_mask
from ndmd_fast.io.grids.roles import Roles, check_levels, find_roles
from ndmd_fast.io.grids.sites import plan_bilinear
from ndmd_fast.io.grids.variables import at_levels, attribute, with_bare_axes_numbered
from ndmd_fast.io.options import SAMPLE_OPTIONS, LoadOptions
from ndmd_fast.io.quantities import Quantity, as_fields, lacking, samples_of, usable_covariates
from ndmd_fast.io.tables.dates import within
from ndmd_fast.io.tables.places import Coordinates
from ndmd_fast.io.units import in_degrees, units_in, with_units

_CELLS_AT_ONCE = 2**22
_SMALLER = "read less with start= and end=, where=, stride= or sites="
_Reader = Callable[[dict[Any, slice]], tuple[list[Quantity], list[Quantity]]]


def read_grid(dataset: xr.Dataset, options: LoadOptions, sites: Coordinates | None, origins: Origins) -> Samples:
    options.allow_only("a grid", *SAMPLE_OPTIONS, "stride", "mask")
    if sites is not None and options.stride is not None:
        raise InputError("stride= and sites= do not go together; leave one out")
    dataset = dataset.rename({name: str(name) for name in dataset.variables if name != str(name)})
    dataset, options = destaggered(at_levels(expand_ragged_arrays(dataset), options), options)
    dataset, roles = find_roles(with_bare_axes_numbered(dataset, options), options)
    _check_one_span(dataset[roles.values[0]], origins)
    dataset = with_mask(dataset, options, roles.values[0], (*dataset[roles.y].dims, *dataset[roles.x].dims))
    dataset, times, time_units = _in_time(_thinned(dataset, options, roles), roles.time, options, origins)
    axes, labels = {"time": times}, dict[str, Any](geographic=roles.geographic, time_units=time_units)
    for axis, name in (("y", roles.y), ("x", roles.x)):
        held, units = dataset[name].values.astype(float), attribute(dataset[name], "units")
        axes[axis] = xr.Variable(dataset[name].dims, in_degrees(held, units) if roles.geographic else held)
        labels[f"{axis}_name"] = "" if roles.geographic else with_units(name, units)
    order = list(dict.fromkeys([*times.dims, *roles.levels, *axes["y"].dims, *axes["x"].dims]))
    read = _reader(dataset, roles, options, order)
    if sites is None:
        fields, covariates = read({})
        sizes = {dim: dataset.sizes[dim] for dim in order}
        places = {name: np.atleast_1d(each.set_dims(sizes).values) for name, each in axes.items()}
    else:
        sites = _on_the_axes(sites, roles.geographic, options, labels["x_name"], labels["y_name"])
        fields, covariates, places = _at_sites(dataset, read, axes, order, sites, roles.geographic)

    keep = ~lacking(fields, or_errors=True) & np.isfinite(places["x"] + places["y"]) & ~np.isnan(places["time"])
    if not keep.any():
        raise NothingToReadError(
            f"{listed(roles.values)} has no valid readings, only NaN or fill values; choose another with value="
        )
    covariates = usable_covariates(covariates, keep, places["x"], places["y"], options)
    check_levels(dataset, roles, [roles.covariates[each.name] for each in covariates])
    for each in covariates:
        keep &= ~np.isnan(each.values)
    labels["history"] = [str(roles)] + [f"{(~keep).sum():,} of {keep.size:,} points are unobserved"] * (not keep.all())
    if sites is None and order:
        labels["raster"] = raster_of(dataset, options, axes, roles.time, xr.Variable(order, keep), fields, covariates)
        # Rising axes, so that the same field gives the same samples whichever way the file stores it.
        falling = [axes[name].dims[0] for name in "xy" if axes[name].ndim == 1 and (np.diff(axes[name]) < 0).all()]
        flip = partial(np.flip, axis=[at for at, dim in enumerate(order) if dim in falling])
        fields, covariates = ([each.mapped(flip) for each in group] for group in (fields, covariates))
        keep, places = flip(keep), {name: flip(each) for name, each in places.items()}
    return samples_of(fields, covariates, keep, places, **labels)


def _in_time(
    dataset: xr.Dataset, time: str, options: LoadOptions, origins: Origins
) -> tuple[xr.Dataset, xr.Variable, str]:
    """The part from `start` to `end`, its times and their units. What cannot be cut away gets no time."""
    labels, model_dates, units = decoded_times(dataset[time], origins)
    wanted = within(labels, options)
    if labels.ndim == 1 and not wanted.all():
        dataset, labels = dataset.isel({dataset[time].dims[0]: np.flatnonzero(wanted)}), labels[wanted]
        model_dates, wanted = None if model_dates is None else model_dates[wanted], wanted[wanted]
    labels = labels if model_dates is None else without_jumps(labels, model_dates, origins)
    return dataset, xr.Variable(dataset[time].dims, np.where(wanted, labels, np.array(None, labels.dtype))), units


def _reader(whole: xr.Dataset, roles: Roles, options: LoadOptions, order: list) -> _Reader:
    """Gives the fields and the covariates of any part, over the dimensions `order`, with NaN where unobserved."""
    readers = {name: VariableReader(whole, name, roles.time, options) for name in (*roles.values, *roles.errors)}
    for name in roles.covariates.values():  # a height of zero all over the sea is true
        readers[name] = VariableReader(whole, name, roles.time, replace(options, mask="none"))

    def read(part: dict[Any, slice]) -> tuple[list[Quantity], list[Quantity]]:
        dataset = whole.isel(part)
        sizes = {dim: dataset.sizes[dim] for dim in order}
        stored = sum(dataset[name].size for name in roles.values) // 2  # ERA5 holds two versions
        limits.check_rows(max(math.prod(sizes.values()) * len(roles.values), stored), "points", _SMALLER)

        def quantity(label: str) -> Quantity:
            cells = readers[label].read(dataset)
            cells = cells.where(dataset[MASK].variable) if label in roles.values and MASK in dataset else cells
            cells = cells.squeeze([dim for dim in cells.dims if dim not in sizes]).set_dims(sizes)
            units, standard = (attribute(dataset[label], key) for key in ("units", "standard_name"))
            return Quantity(label, units.replace("**", ""), np.atleast_1d(cells.values), standard)

        fields = as_fields(list(map(quantity, roles.values)), list(map(quantity, roles.errors)), options)
        return fields, [quantity(label)._replace(name=name) for name, label in roles.covariates.items()]

    return read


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


def _thinned(dataset: xr.Dataset, options: LoadOptions, roles: Roles) -> xr.Dataset:
    if options.stride is None:
        return dataset
    stride = as_number("stride", options.stride, positive=True)
    if stride % 1:
        raise InputError(f"stride must be a whole number, not {options.stride!r}")
    x, y, time = (set(dataset[name].dims) for name in (roles.x, roles.y, roles.time))
    space = (x | y) - time or x
    return dataset.isel(dict.fromkeys(space, slice(None, None, int(min(stride, 2**62)))))


def _at_sites(
    dataset: xr.Dataset, read: _Reader, axes: dict[str, xr.Variable], order: list, sites: Coordinates, geographic: bool
) -> tuple[list[Quantity], list[Quantity], dict[str, np.ndarray]]:
    """The fields, the covariates, and time, y and x. The block around the sites is read a few times at once."""
    times, y, x = axes.values()
    if x.ndim != 1 or y.ndim != 1 or len({*x.dims, *y.dims, *times.dims}) != 2 + times.ndim:
        raise InputError(
            "sites= needs a grid with one axis each for x and y; "
            "leave it out, or name the axes of the projection with x= and y=, and give the sites in those"
        )
    plan = plan_bilinear(x.values, y.values, sites, geographic)
    block = {y.dims[0]: plan.rows, x.dims[0]: plan.columns}
    *outer, rows, columns = (dataset.isel(block).sizes[dim] for dim in order)
    limits.check_rows(math.prod(outer) * len(plan.x), "readings at the sites", "read less with start= and end=")
    step = max(1, _CELLS_AT_ONCE // (math.prod(outer[1:]) * rows * columns))
    parts = [block | {order[0]: slice(start, start + step)} for start in range(0, outer[0], step)] if outer else [block]
    pieces = [[[each.mapped(plan) for each in group] for group in read(part)] for part in parts]
    fields, covariates = ([_joined(each) for each in zip(*group, strict=True)] for group in zip(*pieces, strict=True))
    when = times.set_dims(dict(zip(order, outer, strict=False))).values[..., None]
    return fields, covariates, dict(zip(axes, np.broadcast_arrays(when, plan.y, plan.x), strict=True))


def _joined(pieces: Sequence[Quantity]) -> Quantity:
    sigma = None if pieces[0].sigma is None else np.concatenate([np.asarray(each.sigma) for each in pieces])
    return pieces[0]._replace(values=np.concatenate([each.values for each in pieces]), sigma=sigma)
