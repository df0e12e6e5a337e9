"""Outputs of several channels: variables lie along the dimension `variable`, and two parts make a complex field."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from ndmd_fast.result.labels import variable_name


def as_complex(real: np.ndarray, imag: np.ndarray) -> np.ndarray:
    return real + 1j * imag


def joined(arrays: Sequence[xr.DataArray], data: Any, of_parts: Callable | None = as_complex) -> xr.DataArray:
    """One array from that of each channel. `of_parts` joins those of a complex field; None keeps them apart too."""
    first = arrays[0]
    if len(arrays) == 1:
        return first
    attrs = {key: value for key, value in first.attrs.items() if all(each.attrs.get(key) == value for each in arrays)}
    attrs["long_name"] = data.name
    if of_parts and not getattr(data, "variables", None):
        return xr.DataArray(
            of_parts(*(each.values for each in arrays)), first.coords, first.dims, variable_name(data), attrs
        )
    coords = {"variable": list(data.channel_names), **first.coords}
    return xr.DataArray(np.stack(arrays), coords, ("variable", *first.dims), variable_name(data), attrs)


def stacked_rows(tables: Mapping[str, xr.Dataset]) -> xr.Dataset:
    """The channels' `noise` or `holdout` as one table with a column `variable`, and scores such as "u: rmse"."""
    (row,) = next(iter(tables.values())).dims
    named = [table.assign(variable=(row, np.full(table.sizes[row], name))) for name, table in tables.items()]
    stacked = xr.concat(named, row, combine_attrs="drop_conflicts")
    stacked.attrs = {f"{name}: {key}": value for name, table in tables.items() for key, value in table.attrs.items()}
    return stacked


def rows_of(table: xr.Dataset | None, name: str) -> xr.Dataset | None:
    """One channel's part of `noise` or `holdout`, with its own scores."""
    if table is None or "variable" not in table:
        return table
    own = table.isel({table["variable"].dims[0]: table["variable"].values == name}).drop_vars("variable")
    own.attrs = {
        key.removeprefix(f"{name}: "): value for key, value in table.attrs.items() if key.startswith(f"{name}: ")
    }
    return own if all(own.sizes.values()) else None
