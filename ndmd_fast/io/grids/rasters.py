"""The grid of a dataset as its movie is to have it: names, coordinates, attributes, and where the field exists."""

import re
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ndmd_fast.data.checks import as_numbers
from ndmd_fast.data.raster import Raster
from ndmd_fast.errors import InputError
from ndmd_fast.io.grids.cells import land_masks
from ndmd_fast.io.grids.variables import attribute
from ndmd_fast.io.names import find, role_of
from ndmd_fast.io.options import LoadOptions
from ndmd_fast.io.quantities import Quantity

MASK = "where the field exists"
# They tell how the numbers were stored, or name variables that a movie does not have.
_STALE = re.compile(
    r"_|GRIB_|valid_|flag_|.*_range$|scale_factor|add_offset|missing_value|.*significant_digit|precision|total_over"
    r"|ancillary_variables|coordinates|bounds|cell_measures|formula_terms|grid_mapping"
)
_STRAY_SHARE = 0.1  # a side of a mask that is read this much less than the other is read only by a coarse coastline


def with_mask(dataset: xr.Dataset, options: LoadOptions, value: str, space: tuple) -> xr.Dataset:
    """With the user's mask as the variable `MASK`."""
    given, sizes = options.mask, {dim: dataset.sizes[dim] for dim in space}
    if given is None or (isinstance(given, str) and given == "none"):
        return dataset
    if isinstance(given, str):
        given = dataset[find("mask", given, map(str, dataset.variables))]
    if isinstance(given, xr.DataArray) and sizes.keys() <= set(given.dims):
        given = given.squeeze([dim for dim, size in given.sizes.items() if size == 1 and dim not in sizes], drop=True)
        if given.sizes.items() <= dataset[value].sizes.items():  # its rows may run the other way
            given = given.reindex(
                {dim: dataset[dim] for dim in sizes if dim in dataset.indexes}, method="nearest", tolerance=1e-4
            )
        mask = given.variable.to_base_variable()
    else:
        own = [dim for dim in dataset[value].dims if dim in sizes or np.ndim(given) == dataset[value].ndim]
        mask = xr.Variable(own if len(own) == np.ndim(given) else range(np.ndim(given)), as_numbers("mask", given))
    if not sizes.items() <= mask.sizes.items() <= dataset[value].sizes.items():
        raise InputError(f"the mask has shape {mask.shape}, but the grid has {sizes}; give one on the same grid")
    if not (mask == 1).any():
        raise InputError("the mask is nowhere true or 1 on this grid; it must be so where the field exists")
    return dataset.assign({MASK: mask == 1})


def raster_of(
    dataset: xr.Dataset,
    options: LoadOptions,
    axes: dict[str, xr.Variable],
    time: str,
    read: xr.Variable,
    fields: list[Quantity],
    covariates: list[Quantity],
) -> Raster | None:
    """None for stations, tracks, lines and grids that move. `read` has the dimensions of the quantities."""
    space = [dim for dim in dict.fromkeys([*axes["y"].dims, *axes["x"].dims]) if dim not in axes["time"].dims]
    x, y = (_static(axes[name], space) for name in "xy")
    if len(space) != 2 or x is None or y is None:
        return None
    if axes["x"].ndim == axes["y"].ndim == 1:
        x, y = axes["x"].values, axes["y"].values
        if not np.isfinite(np.r_[x, y]).all():
            return None
    exists = _exists(dataset, options, space, read) & (x.ndim == 1 or np.isfinite(x + y))
    coords = {
        name: (own, values, _lasting(each.attrs))
        for name, each in dataset.coords.items()
        if (own := [dim for dim in space if dim in each.dims]) and each.dtype.kind in "iuf" and " " not in str(name)
        if (values := _static(each.variable, own)) is not None
    }
    attrs = {each.name: _lasting(dataset[each.name].attrs) for each in fields if each.name in dataset}
    for name, own_attrs in attrs.items():
        own_attrs.pop("units", None)  # the samples have them
        if (projection := attribute(dataset[name], "grid_mapping")) in dataset:
            coords[projection] = [], np.array(0), _lasting(dataset[projection].attrs)
            own_attrs["grid_mapping"] = projection
    maps = {each.name: _static(xr.Variable(read.dims, each.values), space) for each in covariates}
    times = axes["time"].values
    time_dims = [str(dim) for dim in axes["time"].dims if role_of(str(dim)) == "time"]
    return Raster(
        mask=xr.DataArray(exists, coords, space),
        x=x,
        y=y,
        time=pd.unique(times[~np.isnan(times)]),
        time_name=time_dims[0] if time_dims else time,
        attrs=attrs,
        covariates={name: values for name, values in maps.items() if values is not None},
    )


def _static(variable: xr.Variable, space: list) -> np.ndarray | None:
    """Its map, if that is the same at every time and level."""
    cells = variable.to_base_variable().set_dims([*(dim for dim in variable.dims if dim not in space), *space]).values
    frames = cells.reshape(-1, *cells.shape[-len(space) :]) if space else cells[None]
    return frames[0].copy() if ((frames == frames[0]) | np.isnan(frames)).all() else None


def _exists(dataset: xr.Dataset, options: LoadOptions, space: list, read: xr.Variable) -> np.ndarray:
    """Where the user says; or else everywhere but on a side of a land mask that has no readings."""

    def anywhere(variable: xr.Variable) -> np.ndarray:
        flat = variable.any([dim for dim in variable.dims if dim not in space])
        return flat.set_dims({dim: dataset.sizes[dim] for dim in space}).values

    if MASK in dataset:
        return anywhere(dataset[MASK].variable)
    ever = anywhere(read)
    exists = np.ones_like(ever)
    for name in land_masks(dataset, read.dims) if options.mask is None else ():
        mask = dataset[name].variable
        for side in (high := anywhere(mask > (mask.fillna(0).min() + mask.max()) / 2), ~high):
            if 0 < side.sum() < side.size and ever[side].mean() < _STRAY_SHARE * ever[~side].mean():
                exists &= ever | ~side
    return exists


def _lasting(attrs: dict[Any, Any]) -> dict[str, Any]:
    return {
        key: np.asarray(value).tolist()
        for key, value in attrs.items()
        if isinstance(key, str) and not _STALE.match(key) and str(value) != "unknown"
        if isinstance(value, str | int | float | np.number | np.ndarray) and np.asarray(value).dtype.kind in "Uiuf"
    }
