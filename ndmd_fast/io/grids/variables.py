"""What each variable of a dataset is, by its CF attributes or its name."""

import re

import numpy as np
import xarray as xr

from ndmd_fast.data.checks import listed
from ndmd_fast.errors import InputError
from ndmd_fast.io import limits
from ndmd_fast.io.names import find, plain, role_of
from ndmd_fast.io.options import LoadOptions


def attribute(variable: xr.DataArray, name: str) -> str:
    return str(variable.attrs.get(name, "")).strip()


def labels_of(dataset: xr.Dataset) -> list[str]:
    return list(map(str, dataset.variables))


def role_in_dataset(variable: xr.DataArray) -> str | None:
    """What a variable is, by its CF attributes or else its name."""
    units, standard = attribute(variable, "units").lower(), attribute(variable, "standard_name")
    compass = match[1][0] if (match := re.fullmatch(r"deg(?:ree)?s?[ _]?(e|east|w|west|n|north)", units)) else None
    if plain(str(variable.name)).endswith(("bnds", "bounds", "vertices")):
        return "other"
    if standard == "longitude" or compass in ("e", "w"):
        return "longitude"
    if standard == "latitude" or compass == "n":
        return "latitude"
    if standard == "time" or " since " in units or " as %y" in units or variable.dtype.kind == "M":
        return "time"
    if (axis := attribute(variable, "axis").upper()) in ("X", "Y", "T"):
        return {"X": "x", "Y": "y", "T": "time"}[axis]
    role = role_of(str(variable.name))
    if plain(str(variable.name)) == "t" and variable.ndim > 1:
        return None  # a temperature
    return "time" if role in ("date", "datetime") else role


def with_role(dataset: xr.Dataset, role: str) -> list[str]:
    names = [name for name in labels_of(dataset) if role_in_dataset(dataset[name]) == role]
    return [name for name in names if dataset[name].ndim] or names


def at_levels(dataset: xr.Dataset, options: LoadOptions) -> xr.Dataset:
    for wanted, label in options.conditions().items():
        columns = [name for name in labels_of(dataset) if dataset[name].ndim <= 1]
        dim = find("where", wanted, dict.fromkeys([*map(str, dataset.sizes), *columns]))
        held = np.atleast_1d(dataset[dim].values)
        try:
            if held.dtype.kind in "iuf":
                hits = np.isclose(held, float(label), rtol=1e-6, atol=0)
            elif held.dtype.kind in "SOU":
                hits = np.char.strip(held.astype(str)) == str(label)
            else:
                hits = held == np.array(label, held.dtype.kind)
        except (TypeError, ValueError):
            hits = np.zeros(1, bool)
        if not np.any(hits):
            raise InputError(f"{dim} has no entry {label!r}; it holds {listed(held[:50])}")
        rows = np.flatnonzero(hits)
        chosen = int(rows[0]) if dim in dataset.sizes or len(rows) == 1 else rows
        dataset = dataset.isel(dict.fromkeys(dataset[dim].dims, chosen))
    return dataset


def with_bare_axes_numbered(dataset: xr.Dataset, options: LoadOptions) -> xr.Dataset:
    """Let a dimension with no coordinate count pixels or frames, if it is named as one."""
    roles = ("x", "y") if with_role(dataset, "time") else ("x", "y", "time", "frame")
    for dim, size in dict(dataset.sizes).items():
        if dim not in dataset.variables and (role_of(str(dim)) in roles or dim in (options.x, options.y, options.time)):
            limits.check_rows(size, f"values of {dim}", "cut out a part first")
            dataset = dataset.assign_coords({dim: np.arange(size)})
    return dataset


def ancillaries(dataset: xr.Dataset, name: str) -> list[str]:
    """The variables that describe the readings of another, by its word, by their standard name or by their own."""
    field, standard = dataset[name], attribute(dataset[name], "standard_name")
    return [
        other
        for other, variable in zip(labels_of(dataset), dataset.variables.values(), strict=True)
        if other != name and variable.dtype.kind in "iuf" and set(variable.dims) <= set(field.dims)
        if other in attribute(field, "ancillary_variables").split()
        or (standard and str(variable.attrs.get("standard_name")).startswith(standard + " "))
        or ("flag_meanings" in variable.attrs and plain(other).rpartition("_")[0] == plain(name))
    ]


def field_names(dataset: xr.Dataset, among: list[str] | None = None) -> list[str]:
    """The variables that are readings, and no axis, flag or error of others."""
    names = [str(name) for name, field in dataset.data_vars.items() if field.ndim and field.dtype.kind in "iufc"]
    described = {other for name in names for other in attribute(dataset[name], "ancillary_variables").split()}
    return [
        name
        for name in (names if among is None else among)
        if role_in_dataset(dataset[name]) in (None, "value") or plain(name) == "t"
        if name not in described and "flag_meanings" not in dataset[name].attrs
        if not attribute(dataset[name], "standard_name").endswith((" standard_error", "_binary_mask"))
    ]
