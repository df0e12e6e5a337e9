"""Samples from labelled arrays: regular and curvilinear grids, station series and tracks."""

import math
import warnings
from typing import Any

import numpy as np
import xarray as xr

from ndmd_fast.data import Samples
from ndmd_fast.data.checks import as_number, listed, warn
from ndmd_fast.data.samples import as_times
from ndmd_fast.errors import InputError
from ndmd_fast.io import limits
from ndmd_fast.io.dates import within
from ndmd_fast.io.names import choose_values, find, only, plain, role_of, speed_name
from ndmd_fast.io.numerals import without_codes
from ndmd_fast.io.options import SAMPLE_OPTIONS, Options, as_list
from ndmd_fast.io.sites import Sites, plan_bilinear

_NETCDF_FILL = 9.9e36  # what an unwritten float reads as, when the file declares no fill value
_CELLS_AT_ONCE = 2**22
_SMALLER = "read less with start= and end=, stride= or sites="


def read_grid(dataset: xr.Dataset, options: Options, sites: Sites | None) -> Samples:
    options.allow_only("a grid", *SAMPLE_OPTIONS, "stride")
    if sites is not None and options.stride is not None:
        raise InputError("stride= and sites= do not go together; leave one out")
    dataset = _at_levels(dataset.rename({name: str(name) for name in dataset.variables if name != str(name)}), options)
    x, y, geographic = _find_positions(dataset, options)
    time = _find_time(dataset, options)
    dims = tuple(dict.fromkeys(dim for name in (time, y, x) for dim in dataset[name].dims))
    values, sigma = _find_values(dataset, options, (x, y, time), dims)
    fields = [*values, *filter(None, [sigma])]
    dataset = dataset.reset_coords()[[x, y, time, *fields]]
    _check_dimensions(dataset, fields, dims)

    for name in (x, y, time):
        limits.check_rows(dataset[name].size, f"values of {name}", "cut out a part first")
    dataset = _thinned(dataset, options, x, y, time)
    times = xr.Variable(dataset[time].dims, _decoded_times(dataset[time]))
    if times.ndim == 1 and not (wanted := within(times.values, options)).all():
        dataset, times = dataset.isel({times.dims[0]: np.flatnonzero(wanted)}), times[np.flatnonzero(wanted)]
    arrays = _on_grid if sites is None else _at_sites
    columns = arrays(dataset, options, times, (x, y), values, sigma, geographic, sites)

    keep = np.isfinite(columns["value"]) & np.isfinite(columns["x"] + columns["y"]) & ~np.isnan(columns["time"])
    if sigma:
        keep &= np.isfinite(columns["sigma"]) & (columns["sigma"] > 0)
    if not keep.any():
        raise InputError(f"{listed(fields)} has no valid readings, only NaN or fill values; choose another with value=")
    steps = [
        f"variables x={x!r}, y={y!r}, time={time!r}, value={','.join(values)!r}" + f", sigma={sigma!r}" * bool(sigma)
    ]
    if not keep.all():
        steps.append(f"{keep.size - keep.sum():,} of {keep.size:,} points are unobserved")
    keep[keep] = within(columns["time"][keep], options)
    return Samples(
        **{name: column[keep] for name, column in columns.items()},
        geographic=geographic,
        name=speed_name(values) if len(values) == 2 else values[0],
        history=tuple(steps),
        units=options.units or _attribute(dataset[values[0]], "units").replace("**", ""),
        x_name="" if geographic else x,
        y_name="" if geographic else y,
    )


def _attribute(variable: xr.DataArray, name: str) -> str:
    return str(variable.attrs.get(name, "")).strip()


def _labels(dataset: xr.Dataset) -> list[str]:
    return list(map(str, dataset.variables))


def _role(variable: xr.DataArray) -> str | None:
    """What a variable is, by its CF attributes or else its name."""
    units, standard = (
        _attribute(variable, "units").lower().replace("degrees", "degree"),
        _attribute(variable, "standard_name"),
    )
    if plain(str(variable.name)).endswith(("bnds", "bounds", "vertices")):
        return "other"
    if standard == "longitude" or units in ("degree_east", "degree_e"):
        return "longitude"
    if standard == "latitude" or units in ("degree_north", "degree_n"):
        return "latitude"
    if standard == "time" or " since " in units or variable.dtype.kind == "M":
        return "time"
    if (axis := _attribute(variable, "axis").upper()) in ("X", "Y", "T"):
        return {"X": "x", "Y": "y", "T": "time"}[axis]
    role = role_of(str(variable.name))
    if plain(str(variable.name)) == "t" and variable.ndim > 1:
        return None  # a temperature
    return "time" if role in ("date", "datetime") else role


def _with_role(dataset: xr.Dataset, role: str) -> list[str]:
    names = [name for name in _labels(dataset) if _role(dataset[name]) == role]
    return [name for name in names if dataset[name].ndim] or names


def _at_levels(dataset: xr.Dataset, options: Options) -> xr.Dataset:
    for wanted, label in options.conditions().items():
        dim = find("where", wanted, map(str, dataset.sizes))
        held = dataset[dim].values
        try:
            numeric = held.dtype.kind in "iuf"
            hits = (
                np.isclose(held, float(label), rtol=1e-6, atol=0)
                if numeric
                else held == np.array(label, held.dtype.kind)
            )
        except (TypeError, ValueError):
            hits = np.zeros(1, bool)
        if not np.any(hits):
            raise InputError(f"{dim} has no entry {label!r}; it holds {listed(held[:50])}")
        dataset = dataset.isel({dim: int(np.argmax(hits))})
    return dataset


def _find_positions(dataset: xr.Dataset, options: Options) -> tuple[str, str, bool]:
    for dim in dataset.sizes:
        if dim not in dataset.variables and (role_of(str(dim)) in ("x", "y") or dim in (options.x, options.y)):
            limits.check_rows(dataset.sizes[dim], f"values of {dim}", "cut out a part first")
            dataset.coords[dim] = np.arange(dataset.sizes[dim])  # a bare axis counts pixels
    x, y = (
        None if name is None else find(option, name, _labels(dataset))
        for option, name in (("x", options.x), ("y", options.y))
    )
    for x_role, y_role in (("longitude", "latitude"), ("x", "y")):
        xs, ys = ([given] if given else _with_role(dataset, role) for given, role in ((x, x_role), (y, y_role)))
        if xs and ys:
            x, y = str(only("x", xs)), str(only("y", ys))
            named_so = (_role(dataset[x]), _role(dataset[y])) == ("longitude", "latitude")
            if dataset[x].dtype.kind not in "iuf" or dataset[y].dtype.kind not in "iuf":
                raise InputError(f"{x!r} and {y!r} must hold numbers to serve as positions; name others with x= and y=")
            return x, y, named_so if options.geographic is None else options.geographic
    raise InputError(
        f"nothing is named like longitude and latitude, or x and y, among {listed(_labels(dataset), 40)}; "
        "name them with x= and y="
    )


def _find_time(dataset: xr.Dataset, options: Options) -> str:
    for dim in dataset.sizes:
        if dim not in dataset.variables and (dim == options.time or role_of(str(dim)) in ("time", "frame")):
            if dim == options.time or not _with_role(dataset, "time"):
                limits.check_rows(dataset.sizes[dim], f"values of {dim}", "cut out a part first")
                dataset.coords[dim] = np.arange(dataset.sizes[dim])
    if options.time is not None:
        return find("time", options.time, _labels(dataset))
    names = _with_role(dataset, "time") or _with_role(dataset, "frame")
    # In a forecast, `time` is when the model started and `valid_time` is when the field holds.
    usual = [name for wanted in ("valid_time", "time") for name in names if name.lower() == wanted]
    if name := only("time", usual[:1] or names):
        return name
    raise InputError(f"nothing is named like a time, among {listed(_labels(dataset), 40)}; name it with time=")


def _find_values(
    dataset: xr.Dataset, options: Options, axes: tuple[str, ...], dims: tuple
) -> tuple[list[str], str | None]:
    sigma = None if options.sigma in (None, "none") else find("sigma", options.sigma, _labels(dataset))
    spanning = [
        str(name)
        for name, field in dataset.data_vars.items()
        if name not in (*axes, sigma) and field.dtype.kind in "iuf" and set(dims) <= set(field.dims)
    ]
    candidates = [name for name in spanning if _role(dataset[name]) in (None, "value")] or spanning
    values = choose_values(options.value, as_list(options.value), _labels(dataset), candidates)
    if options.sigma is None and len(values) == 1:
        own = (plain(values[0]), "")
        sigma = only(
            "sigma",
            [
                name
                for name in spanning
                if name not in values
                and _role(dataset[name]) == "sigma"
                and plain(name).rpartition("_")[0] in own
                and plain(name) != "sd"
            ],
        )  # sd is snow depth
    return values, sigma


def _check_dimensions(dataset: xr.Dataset, fields: list[str], dims: tuple) -> None:
    for name in fields:
        field = dataset[name]
        if field.dtype.kind not in "iufb":
            raise InputError(f"{name!r} holds {field.dtype} values, not real numbers; choose another with value=")
        if not field.size:
            raise InputError(f"{name!r} is empty: its sizes are {dict(field.sizes)}")
        if name == fields[0] and (lacking := [dim for dim in dims if dim not in field.dims and dataset.sizes[dim] > 1]):
            raise InputError(f"{name!r} does not vary along {listed(lacking)}; choose another with value=")
        for dim, size in field.sizes.items():
            if dim not in dims and dim != "expver" and size > 1:
                held = dataset[dim][:50].values
                raise InputError(
                    f"{name!r} also varies along {dim} ({listed(held)}); choose one with where={f'{dim}={held[0]}'!r}"
                )


def _thinned(dataset: xr.Dataset, options: Options, x: str, y: str, time: str) -> xr.Dataset:
    if options.stride is None:
        return dataset
    stride = as_number("stride", options.stride, positive=True)
    if stride % 1:
        raise InputError(f"stride must be a whole number, not {options.stride!r}")
    space = {*dataset[x].dims, *dataset[y].dims} - {*dataset[time].dims} or {*dataset[x].dims}
    return dataset.isel(dict.fromkeys(space, slice(None, None, int(min(stride, 2**62)))))


def _decoded_times(variable: xr.DataArray) -> np.ndarray:
    values, units = variable.values, _attribute(variable, "units")
    calendar = _attribute(variable, "calendar").lower() or "standard"
    if values.dtype.kind in "iuf" and " since " in units:
        coded = xr.Dataset({"coded": (variable.dims, values, {"units": units, "calendar": calendar})})
        try:
            with warnings.catch_warnings(action="ignore"):
                return _as_datetimes(xr.decode_cf(coded)["coded"].values)
        except (ValueError, OverflowError, ImportError):
            warn(f"times in {units!r} ({calendar} calendar) have no ordinary dates, so they are kept as numbers")
            return values.astype(float)
    try:
        return _as_datetimes(values)
    except ValueError:
        if not hasattr(values.flat[0], "calendar"):
            raise
        warn(
            f"times in the {values.flat[0].calendar} calendar have no ordinary dates, so they become days from the first"
        )
        return np.reshape([(date - values.flat[0]).total_seconds() / 86400 for date in values.flat], values.shape)


def _as_datetimes(values: np.ndarray) -> np.ndarray:
    if values.dtype == object and hasattr(values.flat[0], "calendar"):  # cftime, as for a calendar with no leap years
        values = np.reshape([date.isoformat() for date in values.flat], values.shape)
    return as_times(values)


def _field(dataset: xr.Dataset, names: list[str], options: Options, sizes: dict[Any, int]) -> np.ndarray:
    """A variable, or the speed of two, as float64 over `sizes` with NaN where it is unobserved."""
    components = []
    for name in names:
        variable = dataset[name].variable
        cells = without_codes(np.asarray(variable.values, float), as_list(options.missing))
        variable = xr.Variable(variable.dims, np.where(np.abs(cells) < _NETCDF_FILL, cells, np.nan))
        if "expver" in variable.dims:
            # ERA5 puts final data under version 1 and the newest months under 5; each is NaN where the other holds.
            first, *others = (variable.isel(expver=index) for index in np.argsort(dataset["expver"].values))
            for other in others:
                first = first.fillna(other)
            variable = first
        components.append(variable.squeeze([dim for dim in variable.dims if dim not in sizes]).set_dims(sizes).values)
    return np.hypot(*components) if len(components) == 2 else components[0]


def _on_grid(
    dataset: xr.Dataset,
    options: Options,
    times: xr.Variable,
    axes: tuple[str, str],
    values: list[str],
    sigma: str | None,
    geographic: bool,
    sites: None,
) -> dict[str, np.ndarray]:
    x, y = (dataset[name].variable.to_base_variable() for name in axes)
    sizes = {**times.sizes, **y.sizes, **x.sizes}
    limits.check_rows(max(math.prod(sizes.values()), *(dataset[name].size // 2 for name in values)), "points", _SMALLER)
    columns = {name: variable.set_dims(sizes).values for name, variable in (("x", x), ("y", y), ("time", times))}
    columns["value"] = _field(dataset, values, options, sizes)
    if sigma:
        columns["sigma"] = _field(dataset, [sigma], options, sizes)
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
    options: Options,
    times: xr.Variable,
    axes: tuple[str, str],
    values: list[str],
    sigma: str | None,
    geographic: bool,
    sites: Sites,
) -> dict[str, np.ndarray]:
    x, y = (dataset[name] for name in axes)
    if x.ndim != 1 or y.ndim != 1 or len({*x.dims, *y.dims, *times.dims}) != 2 + times.ndim:
        raise InputError(
            f"sites= needs a grid with one axis each for x and y, which {axes[0]!r} and {axes[1]!r} are not; "
            "leave it out, or name such axes with x= and y="
        )
    plan = plan_bilinear(x.values.astype(float), y.values.astype(float), sites, geographic)
    dataset = dataset.isel({y.dims[0]: plan.rows, x.dims[0]: plan.columns})
    limits.check_rows(times.size * len(plan.x), "readings at the sites", "read less with start= and end=")
    if not times.ndim:
        times, dataset = times.set_dims("_time"), dataset.assign_coords(_time=[0])
    lead, cells = times.dims[0], dataset[values[0]].size // len(times)
    limits.check_rows(cells, "points around the sites at each time", "cut out a part first")
    step = max(1, _CELLS_AT_ONCE // cells)
    columns = {}
    for column, names in {"value": values, **({"sigma": [sigma]} if sigma else {})}.items():
        pieces = []
        for start in range(0, len(times), step):
            part = dataset.isel({lead: slice(start, start + step)})
            pieces.append(
                plan(_field(part, names, options, {dim: part.sizes[dim] for dim in (*times.dims, *y.dims, *x.dims)}))
            )
        columns[column] = np.concatenate(pieces)
    shape = columns["value"].shape
    places = {"x": plan.x, "y": plan.y, "time": times.values[..., None]}
    return columns | {name: np.broadcast_to(column, shape) for name, column in places.items()}
