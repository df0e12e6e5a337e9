"""Turning what users pass into checked, read-only arrays."""

import contextlib
import math
import os
import sys
import warnings
from collections.abc import Iterator
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import numpy as np

from ndmd_fast.errors import InputError

_PACKAGE = str(Path(__file__).parents[1]) + os.sep
_DLPACK_CPU = 1
_listeners: ContextVar[tuple[list[str], ...]] = ContextVar("listeners", default=())


def warn(message: str) -> None:
    """Tell the user about their data, pointing at their own line of code."""
    for listener in _listeners.get():
        listener.append(message)
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith((_PACKAGE, contextlib.__file__)):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UserWarning, stacklevel=level)


@contextlib.contextmanager
def listening() -> Iterator[list[str]]:
    """Gather what this thread passes to `warn`, whether or not the user's filters show it."""
    heard: list[str] = []
    token = _listeners.set((*_listeners.get(), heard))
    try:
        yield heard
    finally:
        _listeners.reset(token)


def read_only(values: np.ndarray) -> np.ndarray:
    values.flags.writeable = False
    return values


def on_host(values: Any) -> Any:
    """Bring tensors, CuPy arrays and whatever else speaks DLPack to NumPy; leave the rest as it is."""
    if isinstance(values, np.ndarray) or not hasattr(values, "__dlpack_device__"):
        return values
    if hasattr(values, "detach"):
        return values.detach().cpu().resolve_conj().numpy()
    if values.__dlpack_device__()[0] == _DLPACK_CPU:
        return values if hasattr(values, "__array__") else np.from_dlpack(values)
    import torch

    return torch.from_dlpack(values).cpu().numpy()


def as_numbers(name: str, values: Any, dtype: type = np.float64) -> np.ndarray:
    """Convert to float64 or complex128; masked entries become NaN."""
    if values is None:
        raise InputError(f"{name} is missing; pass an array of numbers")
    values = on_host(values)
    try:
        kind = np.asarray(values).dtype.kind
        if kind in "mM" or (kind == "c" and dtype is not np.complex128):
            raise TypeError("it holds " + ("complex numbers" if kind == "c" else "dates or durations"))
        return np.ma.filled(values.astype(dtype), np.nan) if np.ma.isMaskedArray(values) else np.asarray(values, dtype)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{name} must hold {'' if dtype is np.complex128 else 'real '}numbers: {error}") from None


def require(name: str, values: np.ndarray, good: np.ndarray, what: str) -> None:
    """Refuse an array unless every entry is `good`, naming the first that is not."""
    if not good.all():
        first = int(np.argmin(good))
        raise InputError(
            f"{name} must be {what}, but {int((~good).sum()):,} of {good.size:,} entries are not "
            f"({name}[{first}] is {values[first]}); correct or remove those rows"
        )


def as_number(name: str, value: Any, *, positive: bool = False, signed: bool = False) -> float:
    """Check an option that is one finite number, by default not negative."""
    try:
        number = math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not math.isfinite(number) or (number < 0 and not signed) or (positive and number == 0):
        wanted = "a positive number" if positive else "a finite number" if signed else "a number, zero or more"
        raise InputError(f"{name} must be {wanted}, not {value!r}")
    return number


def listed(names: Any, most: int = 12) -> str:
    """Names for a message, cut short where a file holds very many or very long ones."""
    texts = [text if len(text := str(name)) <= 40 else text[:37] + "..." for name in names]
    more = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(text if text.isprintable() else repr(text) for text in texts[:most]) + more
