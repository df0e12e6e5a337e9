"""Joining several files into one data set."""

from dataclasses import replace
from typing import Any

import numpy as np

from ndmd_fast.data import Samples, Visibilities
from ndmd_fast.data.checks import listed, warn
from ndmd_fast.errors import InputError
from ndmd_fast.io import limits
from ndmd_fast.io.readings import count_repeats, row_keys
from ndmd_fast.io.visibilities.joining import join_visibilities

_COPIED_SHARE = 0.9  # a later download may have corrected a few


def combine(parts: list[Visibilities | Samples]) -> Visibilities | Samples:
    if len(parts) == 1:
        return parts[0]
    limits.check_rows(sum(map(len, parts)), "rows in all", "load fewer files")
    visibilities = [part for part in parts if isinstance(part, Visibilities)]
    samples = [part for part in parts if isinstance(part, Samples)]
    if visibilities and samples:
        raise InputError("some files hold visibilities and others samples; load each kind by itself")
    history = (*(step for part in parts for step in part.history), f"joined {len(parts)} data sets")
    return join_visibilities(visibilities, history) if visibilities else _join_samples(samples, history)


def _join_samples(parts: list[Samples], history: tuple[str, ...]) -> Samples:
    traits = {
        "quantities": {part.name for part in parts if part.name != "value"},
        "units": {part.units for part in parts if part.units},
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
    names = ["x", "y", "time", "value", *["sigma"] * (parts[0].sigma is not None)]
    columns: dict[str, Any] = {name: np.concatenate([getattr(part, name) for part in parts]) for name in names}
    if (copied := _in_an_earlier_part(columns, list(map(len, parts)))).any():
        columns = {name: values[~copied] for name, values in columns.items()}
        history += (f"dropped {copied.sum():,} readings that an earlier file holds too",)
        warn(history[-1])
    return replace(parts[0], **columns, units=next(iter(traits["units"]), ""), history=history)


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
