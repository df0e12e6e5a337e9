"""Layouts that are brought to one of plain axes first: ragged arrays, staggered grids, and fields on a line."""

from dataclasses import replace

import numpy as np
import xarray as xr

from ndmd_fast.errors import InputError
from ndmd_fast.io import limits
from ndmd_fast.io.grids.variables import attribute, role_in_dataset
from ndmd_fast.io.names import choose_values, is_level, plain
from ndmd_fast.io.options import LoadOptions

_STAGGERED = {"west_east_stag": "west_east", "south_north_stag": "south_north"}
_ALONG_A_LINE = {"z", "s", "r", "distance", "position", "radius", "range", "chainage"}


def expand_ragged_arrays(dataset: xr.Dataset) -> xr.Dataset:
    """Repeat what CF's ragged arrays say once of a station or profile for each of its readings."""
    # Counts come first: in a series of profiles they spread the profiles' indices of stations too.
    for key in ("sample_dimension", "instance_dimension"):
        for name in [str(name) for name in dataset.variables if key in dataset[name].attrs]:
            variable, other = dataset[name], attribute(dataset[name], key)
            if variable.ndim != 1 or other not in dataset.sizes or other == variable.dims[0]:
                raise InputError(f"the {key} of {name!r} names no other dimension; correct that attribute")
            limits.check_rows(max(variable.size, dataset.sizes[other]), "readings", "cut out a part first")
            numbers = np.nan_to_num(np.asarray(variable.values, float), nan=-1)
            if key == "sample_dimension":
                readings, owners, counts = other, str(variable.dims[0]), numbers.clip(0)
                if not counts.sum() <= dataset.sizes[readings]:
                    raise InputError(
                        f"{name!r} counts more readings than the {dataset.sizes[readings]:,} that there are"
                    )
                owner = np.repeat(np.arange(len(counts)), counts.astype(int))
                written = np.arange(len(owner))
            else:
                readings, owners = str(variable.dims[0]), other
                if numbers.max(initial=-1) >= dataset.sizes[owners]:
                    raise InputError(
                        f"{name!r} points past the {dataset.sizes[owners]:,} entries of {owners}; it counts from 0"
                    )
                written = np.flatnonzero(numbers >= 0)
                owner = numbers[written].astype(int)
            dataset = dataset.drop_vars(name)
            if readings in dataset.sizes:
                dataset = dataset.isel({readings: written})
            if owners in dataset.sizes:
                dataset = dataset.isel({owners: xr.Variable(readings, owner)})
    return dataset


def destaggered(dataset: xr.Dataset, options: LoadOptions) -> tuple[xr.Dataset, LoadOptions]:
    """Settle the value of a WRF file, and average it to the cells' centres unless it has positions of its own."""
    if not _STAGGERED.keys() & set(dataset.sizes):
        return dataset, options
    fields = [
        str(name)
        for name, field in dataset.data_vars.items()
        if field.ndim > 1 and field.dtype.kind == "f" and role_in_dataset(field) in (None, "value")
    ]
    values = choose_values(options, list(map(str, dataset.variables)), fields)
    grids = {frozenset(_STAGGERED.keys() & set(dataset[name].dims)) for name in values}
    placed = {
        frozenset(_STAGGERED.keys() & set(dataset[name].dims))
        for name in dataset.variables
        if role_in_dataset(dataset[name]) == "longitude"
    }
    if len(grids) > 1 or not grids <= placed:
        for name in values:
            field = dataset[name].variable
            limits.check_rows(
                field.size // 2, f"values of {name}", "choose a level with where=, or cut out a part first"
            )
            for dim in _STAGGERED.keys() & set(field.dims):
                mean = (field.isel({dim: slice(1, None)}).values + field.isel({dim: slice(None, -1)}).values) / 2
                field = xr.Variable(
                    [_STAGGERED[dim] if each == dim else each for each in field.dims], mean, field.attrs
                )
            dataset = dataset.assign({name: field})
    return dataset, replace(options, value=values)


def line_of(dataset: xr.Dataset, options: LoadOptions) -> str | None:
    """The one axis of a field on a line, such as (time, x)."""
    fields = [field for field in dataset.data_vars.values() if role_in_dataset(field) != "other"]
    dims = {str(dim) for field in fields for dim, size in field.sizes.items() if size > 1}
    if options.y is not None or not dims <= set(dataset.variables):
        return None
    axes = [dim for dim in dims if role_in_dataset(dataset[dim]) not in ("time", "frame") and dim != options.time]
    if len(axes) != 1 or dataset[axes[0]].dtype.kind not in "iuf":
        return None
    (axis,) = axes
    if options.x is not None:
        return axis if plain(axis) == plain(str(options.x)) else None
    spatial = role_in_dataset(dataset[axis]) in ("x", "y", "longitude", "latitude") or is_level(axis)
    return axis if spatial or plain(axis) in _ALONG_A_LINE else None
