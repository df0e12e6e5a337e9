"""Measurements of a movie through the user's own operator."""

from __future__ import annotations

import json
import pickle
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np

from ndmd_fast.data.checks import as_numbers, read_only, require
from ndmd_fast.data.samples import COMPLEX_PARTS, as_times
from ndmd_fast.errors import InputError
from ndmd_fast.terminal import encodable

if TYPE_CHECKING:
    import xarray as xr

MOST_SIDE = 2048
MOST_MOVIE_VALUES = 1 << 28


class _Parcel:
    """Sends an operator to another process by value, so that a lambda goes too. One that cannot go arrives as None."""

    def __init__(self, content: Any) -> None:
        self.content = content

    def __deepcopy__(self, memo: dict) -> _Parcel:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        import cloudpickle

        try:
            return _unpack, (cloudpickle.dumps(self.content),)
        except Exception:  # an operator may hold anything, and each thing refuses in its own way
            return _Parcel, (None,)


def _unpack(packed: bytes) -> Any:
    try:
        return pickle.loads(packed)
    except Exception:  # the result is still whole without it, as when it is read from a file
        return None


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Measurements:
    """What an instrument measured of a movie: `value ≈ operator(frames)`.

    Attributes:
        operator: A differentiable torch function, linear or not, from frames (time, ny, nx) to a real or complex
            tensor shaped like `value`. A result file cannot hold it: there it is None.
        value: The measurements, in any shape. NaN marks an entry that was not measured.
        time: The time of each frame: numbers in any unit, or datetimes.
        shape: (ny, nx), the pixels of a frame. The result's x and y count columns and rows from 0.
        sigma: Standard deviation of each value (of each real component, if complex), or None to have it estimated.
        initial: A number or a frame (ny, nx) at which a nonlinear fit starts. By default, the best constant.
        dtype: `float` for float32 frames, or `complex` for complex64 frames and a complex movie.
        name, units: Labels of the movie.
        history: Where the data came from and what was done to them.
    """

    operator: Callable[[Any], Any] | None
    value: np.ndarray
    time: np.ndarray
    shape: tuple[int, int]
    sigma: np.ndarray | None = None
    initial: np.ndarray | None = None
    name: str = "value"
    units: str = ""
    history: tuple[str, ...] = ()
    dtype: Any = float

    def __post_init__(self) -> None:
        if self.operator is not None and not callable(self.operator):
            raise InputError(f"operator must be a function of the frames, not {type(self.operator).__name__}")
        values, time, shape = _values(self.value), _times(self.time), _shape(self.shape)
        if len(time) * shape[0] * shape[1] > MOST_MOVIE_VALUES:
            raise InputError(
                f"{len(time):,} frames of {shape[0]} × {shape[1]} pixels are more than the limit of "
                f"{MOST_MOVIE_VALUES:,} values; fit fewer frames at a time"
            )
        checked: dict[str, Any] = {"value": read_only(values), "time": read_only(time), "shape": shape}
        checked["dtype"] = dtype = _dtype(self.dtype)
        if self.sigma is not None:
            sigma = _broadcast("sigma", self.sigma, values.shape)
            usable = np.isfinite(sigma) & (sigma > 0)
            require("sigma", sigma.ravel(), (usable | np.isnan(values)).ravel(), "positive and finite")
            checked["sigma"] = read_only(sigma)
        if self.initial is not None:
            initial = _broadcast("initial", self.initial, shape, dtype)
            require("initial", initial.ravel(), np.isfinite(initial).ravel(), "finite")
            checked["initial"] = read_only(initial)
        history = (self.history,) if isinstance(self.history, str) else tuple(map(str, self.history))
        for name, value in (checked | {"name": str(self.name), "units": str(self.units), "history": history}).items():
            object.__setattr__(self, name, value)

    @property
    def channel_names(self) -> tuple[str, ...]:
        """Of the real fields that a frame is made of; empty if it is just one."""
        return COMPLEX_PARTS if self.dtype is complex else ()

    def __len__(self) -> int:
        return int((~np.isnan(self.value)).sum())

    def __repr__(self) -> str:
        return encodable(
            f"<Measurements of {self.name}: {len(self):,} {'complex' if np.iscomplexobj(self.value) else 'real'} "
            f"values of {len(self.time):,} frames of {self.shape[0]} × {self.shape[1]} pixels>"
        )

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"operator": _Parcel(self.operator)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        operator = state["operator"]
        arrays = {name: read_only(value) for name, value in state.items() if isinstance(value, np.ndarray)}
        vars(self).update(
            state | arrays | {"operator": operator.content if isinstance(operator, _Parcel) else operator}
        )

    def to_dataset(self) -> xr.Dataset:
        """Everything but the operator, as real variables; `from_dataset` undoes it."""
        import xarray as xr

        rows = {
            "real": self.value.real,
            "imaginary": self.value.imag if np.iscomplexobj(self.value) else None,
            "sigma": self.sigma,
        }
        variables: dict[str, Any] = {name: ("row", row.ravel()) for name, row in rows.items() if row is not None}
        variables["time"] = ("frame", self.time)
        if self.initial is not None:
            variables["initial"] = ("pixel", self.initial.ravel().view(float))
        fields = {
            "values_shape": self.value.shape,
            "shape": self.shape,
            "name": self.name,
            "units": self.units,
            "history": self.history,
        } | ({"dtype": "complex"} if self.channel_names else {})
        return xr.Dataset(variables, attrs={"kind": "measurements", "fields": json.dumps(fields)})

    @classmethod
    def from_dataset(cls, dataset: xr.Dataset) -> Measurements:
        """Rebuild what `to_dataset` wrote, with no operator."""
        try:
            fields = json.loads(dataset.attrs["fields"])
            shape, values = fields.pop("values_shape"), dataset["real"].values
            if "imaginary" in dataset:
                values = values + 1j * dataset["imaginary"].values
            if "sigma" in dataset:
                fields["sigma"] = dataset["sigma"].values.reshape(shape)
            if "initial" in dataset:
                fields["initial"] = dataset["initial"].values.view(fields.get("dtype", float)).reshape(fields["shape"])
            return cls(operator=None, value=values.reshape(shape), time=dataset["time"].values, **fields)
        except (KeyError, TypeError, ValueError, AttributeError) as error:
            raise InputError(f"the dataset does not hold complete measurements: {error}") from None


def _values(given: Any) -> np.ndarray:
    if hasattr(given, "resolve_conj"):
        given = given.detach().cpu().resolve_conj().numpy()
    values = np.array(as_numbers("value", given, np.complex128), ndmin=1)
    if not np.iscomplexobj(given):
        values = values.real.copy()
    require("value", values.ravel(), ~np.isinf(values).ravel(), "finite, or NaN where not measured")
    if np.isnan(values).all():
        raise InputError("there are no measurements: value is empty, or NaN throughout")
    return values


def _times(given: Any) -> np.ndarray:
    time = np.array(as_times(given), ndmin=1)
    if time.ndim != 1 or not len(time):
        raise InputError(f"time must hold one entry for each frame, not an array of shape {time.shape}")
    require("time", time, np.isfinite(time), "finite")
    return time


def _shape(given: Any) -> tuple[int, int]:
    sides = tuple(given) if np.iterable(given) else ()
    if len(sides) != 2 or not all(isinstance(side, Integral) and 1 <= int(side) <= MOST_SIDE for side in sides):
        raise InputError(f"shape must be (ny, nx), two whole numbers from 1 to {MOST_SIDE}, not {given!r}")
    return int(sides[0]), int(sides[1])


def _dtype(given: Any) -> type:
    """Python's, NumPy's and torch's types all have these words in their names."""
    for dtype in (complex, float):
        if dtype.__name__ in str(given):
            return dtype
    raise InputError(f"dtype must be float or complex, not {given!r}")


def _broadcast(name: str, given: Any, shape: tuple[int, ...], dtype: type = float) -> np.ndarray:
    numbers = as_numbers(name, given, np.dtype(dtype).type)
    try:
        return np.broadcast_to(numbers, shape).copy()
    except ValueError:
        raise InputError(f"{name} has shape {numbers.shape}; give one number, or an array of shape {shape}") from None
