"""Readings of a field at scattered places and times."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ndmd_fast.data.checks import as_numbers, listed, on_host, read_only, require, warn
from ndmd_fast.data.raster import Raster
from ndmd_fast.errors import InputError
from ndmd_fast.terminal import encodable

if TYPE_CHECKING:
    import xarray as xr

COLUMNS = ("x", "y", "time", "value", "sigma")
COMPLEX_PARTS = ("real", "imag")
_LABELS = ("name", "units", "x_name", "y_name", "time_units")


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Samples:
    """Point samples of a field, one row a reading, in the order given.

    Arrays are broadcast to the shape of `value` and flattened, so a (time, station) table needs only
    `time=times[:, None]`. Rows whose value is NaN or masked are unobserved: they are dropped, with a warning.

    Attributes:
        x, y: Position; longitude and latitude in degrees if `geographic`.
        time: Numbers in any unit (float64), or datetimes (datetime64[ns], UTC). Durations become hours.
        value: The readings, real or complex. Several `variables` are given as a mapping, and held as (row, variable),
            with NaN where one is missing. Their `sigma` and `units` may then be mappings too.
        sigma: Standard deviation of each reading (of each part, if complex), or None to have the fit estimate it.
        covariates: What else the field depends on, such as {"elevation": z}, for each row.
        covariate_units: Their units, where `load` found any.
        name, units, x_name, y_name: Labels for results and figures. Those of x and y may end in units: "x (km)".
        time_units: The unit of times that are numbers; or "UTC", for dates whose source gave their zone.
        variables: The name and the units of each, if there are several.
        raster: The grid that `load` read them from, if any.
        history: Where the data came from and what was done to them.
        warnings: What `load` warned of. A fit passes them on to its result.
    """

    x: np.ndarray
    y: np.ndarray
    time: np.ndarray
    value: np.ndarray
    sigma: np.ndarray | None = None
    covariates: Mapping[str, np.ndarray] = field(default_factory=dict)
    covariate_units: Mapping[str, str] = field(default_factory=dict)
    geographic: bool = False
    name: str = "value"
    units: str = ""
    x_name: str = ""
    y_name: str = ""
    time_units: str = ""
    variables: Mapping[str, str] = field(default_factory=dict)
    raster: Raster | None = None
    history: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        history = (self.history,) if isinstance(self.history, str) else tuple(map(str, self.history))
        if isinstance(self.value, Mapping):
            vars(self).update(_stacked(self.value, self.sigma, self.units, self.name))
        if not isinstance(self.covariates, Mapping):
            raise InputError('covariates must map names to values, as in {"elevation": z}')
        columns = self._flat_columns()
        seen = ~np.isnan(columns["value"])
        observed = seen.reshape(len(columns["x"]), len(self.variables) or 1).any(1)
        if not observed.any():
            raise InputError("there are no readings: value is empty, or NaN throughout")
        for name, values in columns.items():
            unread = ~(seen if name in ("value", "sigma") else observed).ravel()
            flat = values.ravel()
            require(name, flat, np.isfinite(flat) | unread, "a date" if flat.dtype.kind == "M" else "finite")
            if name == "sigma":
                require(name, flat, (flat > 0) | unread, "positive")
        for name, column in zip(self.variables, seen.T, strict=False):
            if not column.any():
                raise InputError(f"the variable {name!r} has no readings, only NaN; leave it out")
        if self.geographic:
            for name, limit, what in (("y", 90, "latitude"), ("x", 720, "longitude")):
                require(
                    name,
                    columns[name],
                    (np.abs(columns[name]) <= limit) | ~observed,
                    f"a {what} in degrees (geographic data have longitude as x and latitude as y)",
                )
        if not observed.all():
            history += (f"dropped {int((~observed).sum()):,} of {observed.size:,} rows with no value",)
            warn(history[-1])
        checked: dict[str, Any] = {name: read_only(values[observed]) for name, values in columns.items()}
        checked["covariates"] = {str(name): checked.pop(f"covariates[{name!r}]") for name in self.covariates}
        vars(self).update(
            checked,
            geographic=bool(self.geographic),
            name=str(self.name),
            units=str(self.units),
            x_name=str(self.x_name or ("longitude" if self.geographic else "x")),
            y_name=str(self.y_name or ("latitude" if self.geographic else "y")),
            time_units=str(self.time_units),
            history=history,
        )

    def _flat_columns(self) -> dict[str, np.ndarray]:
        given = {"x": self.x, "y": self.y} | {f"covariates[{name!r}]": z for name, z in self.covariates.items()}
        places = {name: as_numbers(name, values) for name, values in given.items()} | {"time": as_times(self.time)}
        is_complex = str(getattr(on_host(self.value), "dtype", "")).startswith("complex")
        value = as_numbers("value", self.value, np.complex128 if is_complex and not self.variables else np.float64)
        own = (len(self.variables),) if self.variables else ()
        shape = value.shape[: value.ndim - len(own)]
        flat = {name: _broadcast(name, values, shape).ravel() for name, values in places.items()}
        flat["value"] = value.reshape(-1, *own)
        if self.sigma is not None:
            flat["sigma"] = _broadcast("sigma", as_numbers("sigma", self.sigma), value.shape).reshape(-1, *own)
        spanned = np.broadcast_shapes(*(values.shape for values in places.values()))
        if len(shape) > 1 and np.prod(spanned) != np.prod(shape):
            raise InputError(
                f"value has shape {shape}, but x, y and time together span only {spanned}; "
                "for a (time, station) table pass time=times[:, None]"
            )
        return flat

    def __len__(self) -> int:
        return len(self.value)

    def __repr__(self) -> str:
        places, times = len(np.unique(self.x + 1j * self.y)), np.unique(self.time)
        first, last = (np.datetime_as_string(t, "s") if times.dtype.kind == "M" else f"{t:g}" for t in times[[0, -1]])
        return encodable(
            f"<Samples of {self.name}{f' ({self.units})' if self.units else ''}: {len(self):,} readings at "
            f"{places:,} {'geographic ' if self.geographic else ''}places, {len(times):,} times from {first} to {last}"
            f"{f', with {listed(self.covariates)}' if self.covariates else ''}>"
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Copies sent to other processes come back writeable otherwise.
        self.__dict__.update(state | {name: read_only(state[name]) for name in COLUMNS if state[name] is not None})

    @property
    def channel_names(self) -> tuple[str, ...]:
        """Of the real fields that the value is made of; empty if it is just one."""
        return COMPLEX_PARTS if np.iscomplexobj(self.value) else tuple(self.variables)

    def in_channel(self, name: str, values: np.ndarray) -> np.ndarray:
        """One channel of an array that is shaped like `value`, at every row."""
        return values[:, self.channel_names.index(name)] if self.variables else getattr(values, name)

    def channel(self, name: str) -> Samples:
        """One real field, at the rows that have it."""
        value = self.in_channel(name, self.value)
        sigma = self.in_channel(name, self.sigma) if self.variables and self.sigma is not None else self.sigma
        units, name = self.variables.get(name, self.units), name if self.variables else f"{name} part of {self.name}"
        columns = self._rows(~np.isnan(value), value=value, sigma=sigma)
        return replace(self, **columns, name=name, units=units, variables={})

    def _take(self, rows: np.ndarray, step: str) -> Samples:
        """The rows that a mask or an index array picks."""
        return replace(self, history=(*self.history, step), **self._rows(rows))

    def _rows(self, rows: np.ndarray, **others: np.ndarray | None) -> dict[str, Any]:
        columns = {name: getattr(self, name) for name in COLUMNS} | others
        taken = {name: None if values is None else values[rows] for name, values in columns.items()}
        return taken | {"covariates": {name: values[rows] for name, values in self.covariates.items()}}

    def to_dataset(self) -> xr.Dataset:
        """Everything, as real variables over the dimension `row`; `from_dataset` undoes it."""
        import xarray as xr

        columns = {name: getattr(self, name) for name in COLUMNS if getattr(self, name) is not None}
        columns |= {f"covariate_{number}": values for number, values in enumerate(self.covariates.values())}
        if np.iscomplexobj(self.value):
            columns |= {"value": self.value.real, "value_imag": self.value.imag}
        lists = {"warnings": self.warnings, "steps": self.history, "covariates": list(self.covariates)}
        units = {"variable_units": self.variables, "covariate_units": self.covariate_units}
        attrs = {name: json.dumps(items) for name, items in (lists | units).items()}
        attrs |= {f"label_{name}": getattr(self, name) for name in _LABELS} | {"kind": "samples"}
        dataset = self.raster.to_dataset() if self.raster else xr.Dataset()
        dataset = dataset.assign({name: (("row", "variable")[: each.ndim], each) for name, each in columns.items()})
        return dataset.assign_attrs(attrs, geographic=int(self.geographic))

    @classmethod
    def from_dataset(cls, dataset: xr.Dataset) -> Samples:
        """Rebuild what `to_dataset` wrote."""
        attrs = dataset.attrs
        try:
            fields: dict[str, Any] = {
                name: dataset[name].values for name in COLUMNS if name != "sigma" or name in dataset
            }
            if "value_imag" in dataset:
                fields["value"] = fields["value"] + 1j * dataset["value_imag"].values
            fields |= {name: attrs.get(f"label_{name}", "") for name in _LABELS}
            fields |= {"geographic": attrs["geographic"], "history": tuple(json.loads(attrs["steps"]))}
            fields["warnings"] = tuple(json.loads(attrs.get("warnings", "[]")))
            fields["variables"] = json.loads(attrs.get("variable_units", "{}"))
            fields["covariate_units"] = json.loads(attrs.get("covariate_units", "{}"))
            names = json.loads(attrs.get("covariates", "[]"))
            fields["covariates"] = {name: dataset[f"covariate_{number}"].values for number, name in enumerate(names)}
            fields["raster"] = Raster.from_dataset(dataset) if "raster" in attrs else None
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"the dataset does not hold complete samples: {error}") from None
        return cls(**fields)


def _stacked(value: Mapping[Any, Any], sigma: Any, units: Any, name: str) -> dict[str, Any]:
    """The fields of `Samples` whose value was given as a mapping."""

    def of_each(what: str, given: Any) -> list[Any]:
        if isinstance(given, Mapping) and given.keys() != value.keys():
            raise InputError(f"{what} is given for {listed(given)}, but value for {listed(value)}; name the same ones")
        return [given[key] if isinstance(given, Mapping) else given for key in value]

    arrays = [as_numbers(f"value[{key!r}]", each) for key, each in value.items()]
    if len({each.shape for each in arrays}) != 1:
        shapes = listed(f"{key} has {each.shape}" for key, each in zip(value, arrays, strict=True)) or "there is none"
        raise InputError(f"the variables in value must have one shape, but {shapes}; mark what is missing with NaN")
    variables = dict(zip(map(str, value), map(str, of_each("units", units)), strict=True))
    fields: dict[str, Any] = {"value": np.stack(arrays, axis=-1), "variables": variables}
    if sigma is not None:
        sigmas = (_broadcast("sigma", as_numbers("sigma", each), arrays[0].shape) for each in of_each("sigma", sigma))
        fields["sigma"] = np.stack(list(sigmas), axis=-1)
    if len(variables) == 1:
        fields = {key: {} if key == "variables" else each[..., 0] for key, each in fields.items()}
    common, *others = set(variables.values())
    return fields | {"units": "" if others else common, "name": listed(variables, 6) if name == "value" else name}


def _broadcast(name: str, values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    try:
        return np.broadcast_to(values, shape)
    except ValueError:
        raise InputError(
            f"{name} has shape {values.shape} but value has {shape}; give one entry for each reading"
        ) from None


def as_times(time: Any) -> np.ndarray:
    """Numbers as float64, durations as float64 hours, and datetimes or ISO 8601 text as datetime64[ns] in UTC."""
    try:
        values = np.asarray(on_host(time))
    except (TypeError, ValueError, RuntimeError):
        return as_numbers("time", time)
    if values.dtype.kind == "m":
        return values / np.timedelta64(1, "h")
    if values.dtype.kind not in "MOUS" or time is None:
        return as_numbers("time", time)
    import pandas as pd

    flat = values.ravel().astype(str) if values.dtype.kind == "S" else values.ravel()
    held = pd.api.types.infer_dtype(flat)
    if held in ("integer", "floating", "mixed-integer-float", "decimal", "empty"):
        return as_numbers("time", values)
    try:
        if held == "timedelta":
            return (pd.to_timedelta(flat) / pd.Timedelta(hours=1)).to_numpy().reshape(values.shape)
        dates = pd.to_datetime(flat, utc=True, format="ISO8601").tz_localize(None).as_unit("ns")
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(
            "time must hold numbers, or datetimes from the years 1678 to 2261 (as text: 2024-01-31T12:00): "
            + str(error).splitlines()[0].partition(". You might")[0]
        ) from None
    return dates.to_numpy().reshape(values.shape)
