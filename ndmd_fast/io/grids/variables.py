"""Which variables of a dataset are the positions, the time and the field."""

import re

import numpy as np
import xarray as xr

from ndmd_fast.data.checks import listed
from ndmd_fast.errors import InputError
from ndmd_fast.io import limits
from ndmd_fast.io.empty import NothingToReadError
from ndmd_fast.io.names import choose_values, find, is_level, only, plain, role_of
from ndmd_fast.io.options import LoadOptions, as_list


def attribute(variable: xr.DataArray, name: str) -> str:
    return str(variable.attrs.get(name, "")).strip()


def _labels(dataset: xr.Dataset) -> list[str]:
    return list(map(str, dataset.variables))


def _names(dataset: xr.Dataset) -> list[str]:
    """What a user can name: variables, and dimensions that have none."""
    return list(dict.fromkeys(map(str, [*dataset.sizes, *dataset.variables])))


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


def _with_role(dataset: xr.Dataset, role: str) -> list[str]:
    names = [name for name in _labels(dataset) if role_in_dataset(dataset[name]) == role]
    return [name for name in names if dataset[name].ndim] or names


def at_levels(dataset: xr.Dataset, options: LoadOptions) -> xr.Dataset:
    for wanted, label in options.conditions().items():
        columns = [name for name in _labels(dataset) if dataset[name].ndim <= 1]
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
    roles = ("x", "y") if _with_role(dataset, "time") else ("x", "y", "time", "frame")
    for dim, size in dict(dataset.sizes).items():
        if dim not in dataset.variables and (role_of(str(dim)) in roles or dim in (options.x, options.y, options.time)):
            limits.check_rows(size, f"values of {dim}", "cut out a part first")
            dataset = dataset.assign_coords({dim: np.arange(size)})
    return dataset


def find_positions(dataset: xr.Dataset, options: LoadOptions) -> tuple[str, str, bool] | None:
    x, y = (
        None if name is None else find(option, name, _labels(dataset))
        for option, name in (("x", options.x), ("y", options.y))
    )
    for x_role, y_role in (("longitude", "latitude"), ("x", "y")):
        xs, ys = ([given] if given else _with_role(dataset, role) for given, role in ((x, x_role), (y, y_role)))
        if xs and ys:
            xs, ys = _under_the_value(dataset, xs, options), _under_the_value(dataset, ys, options)
            x, y = str(only("x", xs)), str(only("y", ys))
            named_so = (role_in_dataset(dataset[x]), role_in_dataset(dataset[y])) == ("longitude", "latitude")
            if dataset[x].dtype.kind not in "iuf" or dataset[y].dtype.kind not in "iuf":
                raise InputError(f"{x!r} and {y!r} must hold numbers to serve as positions; name others with x= and y=")
            return x, y, named_so if options.geographic is None else options.geographic
    return None


def _under_the_value(dataset: xr.Dataset, positions: list[str], options: LoadOptions) -> list[str]:
    """Of the positions of several staggered grids, those of the one that the value lies on."""
    values = as_list(options.value)
    if len(positions) < 2 or len(values) not in (1, 2):
        return positions
    dims = set(dataset[find("value", values[0], _labels(dataset))].dims)
    return [name for name in positions if set(dataset[name].dims) <= dims] or positions


def no_positions(dataset: xr.Dataset) -> InputError:
    return InputError(
        f"nothing is named like longitude and latitude, or x and y, among {listed(_names(dataset), 40)}; "
        "name them with x= and y="
    )


def find_time(dataset: xr.Dataset, options: LoadOptions) -> str:
    if options.time is not None:
        return find("time", options.time, _labels(dataset))
    names = _with_role(dataset, "time") or _with_role(dataset, "frame")
    # In a forecast, `time` is when the model started and `valid_time` is when the field holds.
    usual = [name for wanted in ("valid_time", "time", "times") for name in names if name.lower() == wanted]
    names = [name for name in names if plain(name) != "t"] or names  # beside any other time, T is a temperature
    if name := only("time", usual[:1] or names):
        return name
    raise InputError(f"nothing is named like a time, among {listed(_names(dataset), 40)}; name it with time=")


def ancillaries(dataset: xr.Dataset, name: str) -> list[str]:
    """The variables that describe the readings of another, by its word, by their standard name or by their own."""
    field, standard = dataset[name], attribute(dataset[name], "standard_name")
    return [
        other
        for other, variable in zip(_labels(dataset), dataset.variables.values(), strict=True)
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


def find_values(
    dataset: xr.Dataset, options: LoadOptions, axes: tuple[str, ...], dims: tuple
) -> tuple[list[str], str | None]:
    sigma = None if options.sigma in (None, "none") else find("sigma", options.sigma, _labels(dataset))
    spanning = [
        str(name)
        for name, field in dataset.data_vars.items()
        if name not in (*axes, sigma) and field.dtype.kind in "iufc" and set(dims) <= set(field.dims)
    ]
    candidates = field_names(dataset, spanning)
    candidates = [name for name in candidates if not _is_vertical_axis(dataset[name])] or candidates or spanning
    values = choose_values(options.value, as_list(options.value), _labels(dataset), candidates)
    if options.sigma is None and len(values) == 1:
        stated = [
            name
            for name in ancillaries(dataset, values[0])
            if attribute(dataset[name], "standard_name").endswith("standard_error")
        ]
        named = [
            name
            for name in spanning
            if name not in (*values, "sd", "SD") and role_in_dataset(dataset[name]) == "sigma"  # sd is snow depth
            if plain(name).rpartition("_")[0] in (plain(values[0]), "")
        ]
        sigma = only("sigma", stated or named)
    return values, sigma


def _is_vertical_axis(variable: xr.DataArray) -> bool:
    return attribute(variable, "axis").upper() == "Z" or attribute(variable, "positive").lower() in ("up", "down")


def levels_along(dataset: xr.Dataset, dims: tuple, used: list[str]) -> dict[str, np.ndarray]:
    """The depths or heights of readings that are listed along one dimension, as those of profiles are."""
    return {
        name: dataset[name].values
        for name in _labels(dataset)
        if len(dims) == 1
        and dataset[name].dims == dims
        and name not in used
        and dataset[name].dtype.kind in "iuf"
        and (_is_vertical_axis(dataset[name]) or is_level(name))
    }


def check_dimensions(dataset: xr.Dataset, fields: list[str], dims: tuple) -> None:
    for name in fields:
        field = dataset[name]
        if field.dtype.kind == "c":
            raise InputError(f"{name!r} is complex, and a field must be real; pass its .real, .imag or abs()")
        if field.dtype.kind not in "iufb":
            raise InputError(f"{name!r} holds {field.dtype} values, not real numbers; choose another with value=")
        if not field.size:
            raise NothingToReadError(f"{name!r} is empty: its sizes are {dict(field.sizes)}")
        if name == fields[0] and (lacking := [dim for dim in dims if dim not in field.dims and dataset.sizes[dim] > 1]):
            raise InputError(f"{name!r} does not vary along {listed(lacking)}; choose another with value=")
        for dim, size in field.sizes.items():
            if dim not in dims and dim != "expver" and size > 1:
                held = dataset[dim][:50].values
                raise InputError(
                    f"{name!r} also varies along {dim} ({listed(held)}); choose one with where={f'{dim}={held[0]}'!r}"
                )
