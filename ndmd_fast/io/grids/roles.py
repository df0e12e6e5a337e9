"""Which variables of a dataset are the positions, the time, the fields, their errors and the covariates."""

import re
from typing import NamedTuple

import pandas as pd
import xarray as xr

from ndmd_fast.data.checks import listed
from ndmd_fast.errors import InputError, NothingToReadError
from ndmd_fast.io import limits
from ndmd_fast.io.grids.layouts import line_of
from ndmd_fast.io.grids.variables import ancillaries, attribute, field_names, labels_of, role_in_dataset, with_role
from ndmd_fast.io.names import (
    choose_errors,
    choose_positions,
    choose_values,
    errors_of,
    find,
    is_height,
    is_level,
    only,
    plain,
)
from ndmd_fast.io.options import LoadOptions, as_list
from ndmd_fast.io.readings import check_one_level, parts_levels, row_keys

_VERTICAL = re.compile(r"(surface_)?altitude|(height|(sea_floor_)?depth)(_(above|below)_\w+)?|sea_water_pressure")


class Roles(NamedTuple):
    x: str
    y: str
    geographic: bool
    time: str
    values: list[str]
    errors: list[str]
    covariates: dict[str, str]  # the variable of each
    levels: list  # the dimensions of the fields that time, y and x do not have

    def __str__(self) -> str:
        step = f"variables x={self.x!r}, y={self.y!r}, time={self.time!r}, value={','.join(self.values)!r}"
        return step + f", sigma={','.join(self.errors)!r}" * bool(self.errors)


def find_roles(dataset: xr.Dataset, options: LoadOptions) -> tuple[xr.Dataset, Roles]:
    """A field on a line gains a y of 0."""
    if (positions := _find_positions(dataset, options)) is None:
        if (line := line_of(dataset, options)) is None:
            raise InputError(
                f"nothing is named like longitude and latitude, or x and y, among {_names(dataset)}; "
                "name them with x= and y="
            )
        across = "y" if "y" not in dataset.variables else "across"
        dataset, positions = dataset.assign_coords({across: 0.0}), (line, across, False)
    axes = (time := _find_time(dataset, options)), positions[1], positions[0]
    for name in axes:
        limits.check_rows(dataset[name].size, f"values of {name}", "cut out a part first")
    dims = tuple(dict.fromkeys(dim for name in axes for dim in dataset[name].dims))
    values, errors = _find_values(dataset, options, axes, dims)
    covariates = _find_covariates(dataset, options, values, errors, axes, dims)
    if len(dims) == 1:
        covariates |= _levels_of_a_list(dataset, options, [*axes, *covariates.values()], values, dims)
    others = {dim: size for name in (*values, *errors) for dim, size in dataset[name].sizes.items() if dim not in dims}
    levels = [dim for dim, size in others.items() if size > 1 and dim != "expver"]
    for name in (*values, *errors):
        field = dataset[name]
        if field.dtype.kind not in "iufb" + "c" * (name in values):
            raise InputError(f"{name!r} holds {field.dtype} values, not real numbers; choose another with value=")
        if not field.size:
            raise NothingToReadError(f"{name!r} is empty: its sizes are {dict(field.sizes)}")
        lacking = [dim for dim in (*dims, *levels) if dim not in field.dims and dataset.sizes[dim] > 1]
        if lacking and name in values:
            raise InputError(f"{name!r} does not vary along {listed(lacking)}; choose another with value=")
    roles = Roles(*positions, time, values, errors, covariates, levels)
    check_levels(dataset, roles, list(covariates.values()))
    return dataset, roles


def check_levels(dataset: xr.Dataset, roles: Roles, covariates: list[str]) -> None:
    for dim in roles.levels:
        if not any(dim in dataset[name].dims for name in covariates):
            held = dataset[dim][:50].values
            raise InputError(
                f"{roles.values[0]!r} also varies along {dim} ({listed(held)}); "
                f"choose one with where={f'{dim}={held[0]}'!r}, or name a coordinate along it with covariates="
            )


def _names(dataset: xr.Dataset) -> str:
    """What a user can name: variables, and dimensions that have none."""
    return listed(dict.fromkeys([*dataset.sizes, *dataset.variables]), 40)


def _find_positions(dataset: xr.Dataset, options: LoadOptions) -> tuple[str, str, bool] | None:
    """Of several staggered grids, those of the one that the value lies on."""
    labels = labels_of(dataset)
    dims = set(
        dataset[find("value", named[0], labels)].dims if (named := as_list(options.value, labels)) else dataset.dims
    )
    under = [name for name in labels if dataset[name].ndim and set(dataset[name].dims) <= dims]
    found = choose_positions(options, labels, lambda name: role_in_dataset(dataset[name]), under)
    if found and any(dataset[name].dtype.kind not in "iuf" for name in found[:2]):
        raise InputError(f"{listed(found[:2])} must hold numbers to serve as positions; name others with x= and y=")
    return found


def _find_time(dataset: xr.Dataset, options: LoadOptions) -> str:
    if options.time is not None:
        return find("time", options.time, labels_of(dataset))
    names = with_role(dataset, "time") or with_role(dataset, "frame")
    # In a forecast, `time` is when the model started and `valid_time` is when the field holds.
    usual = [name for wanted in ("valid_time", "time", "times") for name in names if name.lower() == wanted]
    names = [name for name in names if plain(name) != "t"] or names  # beside any other time, T is a temperature
    if name := only("time", usual[:1] or names):
        return name
    raise InputError(f"nothing is named like a time, among {_names(dataset)}; name it with time=")


def _find_values(
    dataset: xr.Dataset, options: LoadOptions, axes: tuple[str, ...], dims: tuple
) -> tuple[list[str], list[str]]:
    """The variables of the values, and of their errors."""
    taken = [*axes, *as_list(options.sigma), *[options.mask] * isinstance(options.mask, str)]
    spanning = [
        str(name)
        for name, field in dataset.data_vars.items()
        if name not in taken and field.dtype.kind in "iufc" and set(dims) <= set(field.dims)
    ]
    candidates = field_names(dataset, spanning)
    candidates = [name for name in candidates if not _is_vertical(dataset, name, axes)] or candidates or spanning
    values = choose_values(options, labels_of(dataset), candidates)
    # sd is snow depth.
    errors = [
        name for name in spanning if name not in (*values, "sd", "SD") and role_in_dataset(dataset[name]) == "sigma"
    ]
    stated = {
        name for name in labels_of(dataset) if attribute(dataset[name], "standard_name").endswith("standard_error")
    }
    own = {
        name: [each for each in ancillaries(dataset, name) if each in stated] or errors_of(name, errors)
        for name in values
    }
    return values, choose_errors(options, labels_of(dataset), own)


def _is_vertical(dataset: xr.Dataset, name: str, axes: tuple[str, ...]) -> bool:
    """Whether it is plainly a height or a depth. A name makes one of no field that changes at fixed places."""
    variable, (time, *place) = dataset[name], (set(dataset[axis].dims) for axis in axes)
    has_sense = attribute(variable, "positive").lower() in ("up", "down")  # as a flux has too
    if attribute(variable, "axis").upper() == "Z" or (has_sense and name in dataset.coords):
        return True
    if standard := attribute(variable, "standard_name").removesuffix("unknown"):
        return bool(_VERTICAL.fullmatch(standard))
    is_field = name in dataset.data_vars and time.difference(*place) & set(variable.dims)
    return not is_field and is_height(name, attribute(variable, "units"))


def _find_covariates(
    dataset: xr.Dataset, options: LoadOptions, values: list[str], errors: list[str], axes: tuple[str, ...], dims: tuple
) -> dict[str, str]:
    """The variable of each covariate. By default they are the heights and depths, one for each set of dimensions."""
    field, used = dataset[values[0]], (*axes, *values, *errors)
    labels = [
        name
        for name in labels_of(dataset)
        if name not in used and dataset[name].dtype.kind in "iufb" and set(dataset[name].dims) <= set(field.dims)
    ]
    if options.covariates is not None:
        return {name: find("covariates", name, labels) for name in options.named_covariates(labels)}
    found: dict[frozenset, str] = {}
    for name in sorted(labels, key=lambda name: not is_height(name)):
        own = dataset[name]
        is_axis = is_level(name) and name in field.dims and name not in dims
        if role_in_dataset(own) not in ("other", "sigma") and (is_axis or _is_vertical(dataset, name, axes)):
            found.setdefault(frozenset(own.dims), name)
    return {name: name for name in found.values()}


def _levels_of_a_list(
    dataset: xr.Dataset, options: LoadOptions, axes: list[str], values: list[str], dims: tuple
) -> dict[str, str]:
    """What else tells apart the readings of one place and time, as in profiles, is a covariate too, or a fault."""
    along = [name for name in labels_of(dataset) if dataset[name].dims == dims and name not in values]
    for name in along:
        if name not in axes and (is_level(name) or _is_vertical(dataset, name, tuple(axes[:3]))):
            keys = row_keys(*(pd.factorize(dataset[axis].values)[0] for axis in axes if axis in along))
            cells = dataset[name].values
            if options.covariates is None and cells.dtype.kind in "iuf" and parts_levels(keys, cells):
                return {name: name}
            check_one_level({name: cells}, keys)
    return {}
