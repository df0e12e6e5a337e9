"""Joining several files into one data set."""

from dataclasses import replace
from typing import Any

import numpy as np

from ndmd_fast.data import Samples, Visibilities
from ndmd_fast.data.checks import listed, warn
from ndmd_fast.errors import InputError
from ndmd_fast.io import limits
from ndmd_fast.io.readings import count_repeats, row_keys
from ndmd_fast.io.units import converted, units_in, with_units
from ndmd_fast.io.visibilities.joining import join_visibilities

_COPIED_SHARE = 0.9  # a later download may have corrected a few


def combine(parts: list[Visibilities | Samples], *, bounded: bool = False) -> Visibilities | Samples:
    """`bounded` says that each part was cut to the same `start` or `end`."""
    if len(parts) == 1:
        return parts[0]
    limits.check_rows(sum(map(len, parts)), "rows in all", "load fewer files")
    visibilities = [part for part in parts if isinstance(part, Visibilities)]
    samples = [part for part in parts if isinstance(part, Samples)]
    if visibilities and samples:
        raise InputError("some files hold visibilities and others samples; load each kind by itself")
    history = (*(step for part in parts for step in part.history), f"joined {len(parts)} data sets")
    return join_visibilities(visibilities, history) if visibilities else _join_samples(samples, history, bounded)


def _join_samples(parts: list[Samples], history: tuple[str, ...], bounded: bool) -> Samples:
    traits = {
        "quantities": {part.name for part in parts if part.name != "value"},
        "kinds of position": {"geographic" if part.geographic else "plane" for part in parts},
        "kinds of time": {"dates" if part.time.dtype.kind == "M" else "numbers" for part in parts},
        "uncertainties": {"none" if part.sigma is None else "stated" for part in parts},
    }
    for trait, found in traits.items():
        if len({text.casefold() for text in found}) > 1:
            raise InputError(f"the files have different {trait} ({listed(sorted(found))}); make them agree")
    _refuse_repeats(
        [
            (len(part), *(column.tobytes() for column in (part.time[:100], part.x[:100], part.value[:100])))
            for part in parts
        ]
    )
    stated = {
        "x": [units_in(part.x_name) for part in parts],
        "y": [units_in(part.y_name) for part in parts],
        "time": [part.time_units for part in parts],
        **{name: [part.units for part in parts] for name in ("value", "sigma") if getattr(parts[0], name) is not None},
    }
    units = {name: next(filter(None, each), "") for name, each in stated.items()}
    if bounded and len(set(stated["time"]) - {""}) > 1:
        raise InputError(
            f"start= and end= cannot serve times in several units ({listed(stated['time'])}); leave them out"
        )
    columns: dict[str, Any] = {name: _in_one_unit(parts, name, stated[name], units[name]) for name in stated}
    if (copied := _in_an_earlier_part(columns, list(map(len, parts)))).any():
        columns = {name: values[~copied] for name, values in columns.items()}
        history += (f"dropped {copied.sum():,} readings that an earlier file holds too",)
        warn(history[-1])
    names: dict[str, Any] = {
        f"{axis}_name": with_units(getattr(parts[0], f"{axis}_name"), units[axis]) for axis in "xy"
    }
    return replace(parts[0], **columns, **names, units=units["value"], time_units=units["time"], history=history)


def _in_one_unit(parts: list[Samples], name: str, stated: list[str], wanted: str) -> np.ndarray:
    column = np.concatenate(
        [
            converted(getattr(part, name), given, wanted, f"{name} in file {number}", spread=name == "sigma")
            for number, (part, given) in enumerate(zip(parts, stated, strict=True), 1)
        ]
    )
    if name in ("x", "y", "time") and len(set(stated) - {""}) > 1:
        # A place or a time must not become two by the last digit of a conversion.
        column = column.round(12 - int(np.log10(np.abs(column).max() or 1)))
    return column


def _in_an_earlier_part(columns: dict[str, np.ndarray], lengths: list[int]) -> np.ndarray:
    """The rows that overlapping files both hold. Two sensors at one place only agree now and then, and stay."""
    keys = row_keys(columns["x"], columns["y"], columns["time"])
    if not count_repeats(keys):
        return np.zeros(len(keys), bool)
    part = np.repeat(np.arange(len(lengths)), lengths)
    shared, copied = (
        part != part[first[same]]
        for each in (keys, row_keys(keys, columns["value"]))
        for _, first, same in [np.unique(each, return_index=True, return_inverse=True)]
    )
    return copied & (copied.sum() > _COPIED_SHARE * shared.sum())


def _refuse_repeats(fingerprints: list[tuple]) -> None:
    if len(set(fingerprints)) < len(fingerprints):
        raise InputError("two of the files hold the same data, which would count twice; give each once")
