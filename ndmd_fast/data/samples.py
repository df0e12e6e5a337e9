"""Readings of a field at scattered places and times."""

from __future__ import annotations

import json
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ndmd_fast.data.checks import as_numbers, on_host, read_only, require, warn
from ndmd_fast.errors import InputError
from ndmd_fast.terminal import encodable

if TYPE_CHECKING:
    import xarray as xr

COLUMNS = ("x", "y", "time", "value", "sigma")
_LABELS = ("name", "units", "x_name", "y_name", "time_units")


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Samples:
    """Point samples of a scalar field, one row a reading, in the order given.

    Arrays are broadcast to the shape of `value` and flattened, so a (time, station) table needs only
    `time=times[:, None]`. Rows whose value is NaN or masked are unobserved: they are dropped, with a warning.

    Attributes:
        x, y: Position; longitude and latitude in degrees if `geographic`.
        time: Numbers in any unit (float64), or datetimes (datetime64[ns], UTC). Durations become hours.
        value: The readings.
        sigma: Standard deviation of each reading, or None to have the fit estimate it.
        name, units, x_name, y_name: Labels for results and figures. Those of x and y may end in units: "x (km)".
        time_units: The unit of times that are numbers; or "UTC", for dates whose source gave their zone.
        history: Where the data came from and what was done to them.
        warnings: What `load` warned of. A fit passes them on to its result.
    """

    x: np.ndarray
    y: np.ndarray
    time: np.ndarray
    value: np.ndarray
    sigma: np.ndarray | None = None
    geographic: bool = False
    name: str = "value"
    units: str = ""
    x_name: str = ""
    y_name: str = ""
    time_units: str = ""
    history: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        history = (self.history,) if isinstance(self.history, str) else tuple(map(str, self.history))
        columns = self._flat_columns()
        observed = ~np.isnan(columns["value"])
        if not observed.any():
            raise InputError("there are no readings: value is empty, or NaN throughout")
        for name, values in columns.items():
            require(name, values, np.isfinite(values) | ~observed, "a date" if values.dtype.kind == "M" else "finite")
        if "sigma" in columns:
            require("sigma", columns["sigma"], (columns["sigma"] > 0) | ~observed, "positive")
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
        checked |= {
            "geographic": bool(self.geographic),
            "name": str(self.name),
            "units": str(self.units),
            "x_name": str(self.x_name or ("longitude" if self.geographic else "x")),
            "y_name": str(self.y_name or ("latitude" if self.geographic else "y")),
            "time_units": str(self.time_units),
            "history": history,
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    def _flat_columns(self) -> dict[str, np.ndarray]:
        columns = {name: as_numbers(name, getattr(self, name)) for name in ("x", "y", "value")}
        columns["time"] = as_times(self.time)
        if self.sigma is not None:
            columns["sigma"] = as_numbers("sigma", self.sigma)
        shape = columns["value"].shape
        flat = {}
        for name, values in columns.items():
            try:
                flat[name] = np.broadcast_to(values, shape).ravel()
            except ValueError:
                raise InputError(
                    f"{name} has shape {values.shape} but value has {shape}; give one entry for each reading"
                ) from None
        spanned = np.broadcast_shapes(*(columns[name].shape for name in ("x", "y", "time")))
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
            f"{places:,} {'geographic ' if self.geographic else ''}places, {len(times):,} times from {first} to {last}>"
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Copies sent to other processes come back writeable otherwise.
        self.__dict__.update(state | {name: read_only(state[name]) for name in COLUMNS if state[name] is not None})

    def _take(self, rows: np.ndarray, step: str) -> Samples:
        """The rows that a mask or an index array picks."""
        columns = {name: getattr(self, name)[rows] for name in COLUMNS if getattr(self, name) is not None}
        return replace(self, history=(*self.history, step), **columns)

    def to_dataset(self) -> xr.Dataset:
        """Everything, as variables over the dimension `row`; `from_dataset` undoes it."""
        import xarray as xr

        variables = {name: ("row", getattr(self, name)) for name in COLUMNS if getattr(self, name) is not None}
        attrs = {f"label_{name}": getattr(self, name) for name in _LABELS} | {"warnings": json.dumps(self.warnings)}
        return xr.Dataset(
            variables,
            attrs=attrs | {"kind": "samples", "geographic": int(self.geographic), "steps": json.dumps(self.history)},
        )

    @classmethod
    def from_dataset(cls, dataset: xr.Dataset) -> Samples:
        """Rebuild what `to_dataset` wrote."""
        try:
            fields: dict[str, Any] = {
                name: dataset[name].values for name in COLUMNS if name != "sigma" or name in dataset
            }
            fields |= {name: dataset.attrs.get(f"label_{name}", "") for name in _LABELS}
            fields |= {"geographic": dataset.attrs["geographic"], "history": tuple(json.loads(dataset.attrs["steps"]))}
            fields["warnings"] = tuple(json.loads(dataset.attrs.get("warnings", "[]")))
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"the dataset does not hold complete samples: {error}") from None
        return cls(**fields)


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
