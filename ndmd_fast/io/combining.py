"""Joining several files into one data set."""

from dataclasses import replace

import numpy as np

from ndmd_fast.data import Samples, Visibilities
from ndmd_fast.data.checks import listed, warn
from ndmd_fast.data.raster import Raster
from ndmd_fast.errors import InputError
from ndmd_fast.io import limits
from ndmd_fast.io.names import stem
from ndmd_fast.io.quantities import Quantity, samples_of
from ndmd_fast.io.readings import count_repeats, row_keys
from ndmd_fast.io.units import converted, units_in, with_units
from ndmd_fast.io.visibilities.joining import join_visibilities

_COPIED_SHARE = 0.9  # a later download may have corrected a few
_Piece = tuple[np.ndarray, str]  # one file's column, and its units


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
        "kinds of value": {", ".join(part.channel_names) or "one" for part in parts},
        "kinds of position": {"geographic" if part.geographic else "plane" for part in parts},
        "kinds of time": {"dates" if part.time.dtype.kind == "M" else "numbers" for part in parts},
        "uncertainties": {"none" if part.sigma is None else "stated" for part in parts},
    }
    for trait, found in traits.items():
        if len({text.casefold() for text in found}) > 1:
            raise InputError(f"the files have different {trait} ({listed(sorted(found))}); make them agree")
    starts = [(part.time, part.x, part.value, *part.covariates.values()) for part in parts]
    if len({(len(each[0]), *(column[:100].tobytes() for column in each)) for each in starts}) < len(parts):
        raise InputError("two of the files hold the same data, which would count twice; give each once")
    if bounded and len(time_units := {part.time_units for part in parts} - {""}) > 1:
        raise InputError(f"start= and end= cannot serve times in several units ({listed(time_units)}); leave them out")
    first = parts[0]
    axes = {name: [(getattr(part, name), units_in(getattr(part, f"{name}_name"))) for part in parts] for name in "xy"}
    axes["time"] = [(part.time, part.time_units) for part in parts]
    columns = {name: _in_one_unit(name, pieces, is_axis=True) for name, pieces in axes.items()}
    covariates = {name: _in_one_unit(name, pieces, is_axis=True) for name, pieces in _shared_covariates(parts).items()}
    fields = [_joined_field(parts, number) for number in range(len(first.variables) or 1)]
    keys = row_keys(*(each.values for each in (*columns.values(), *covariates.values())))
    copied = _in_an_earlier_part(keys, row_keys(keys, *(each.values for each in fields)), list(map(len, parts)))
    if copied.any():
        history += (f"dropped {copied.sum():,} readings that an earlier file holds too",)
        warn(history[-1])
    return samples_of(
        fields,
        list(covariates.values()),
        ~copied,
        {name: each.values for name, each in columns.items()},
        geographic=first.geographic,
        x_name=with_units(first.x_name, columns["x"].units),
        y_name=with_units(first.y_name, columns["y"].units),
        time_units=columns["time"].units,
        raster=_shared_raster(parts),
        history=history,
    )


def _in_one_unit(name: str, pieces: list[_Piece], *, is_axis: bool = False, spread: bool = False) -> Quantity:
    """In the first units that are stated."""
    stated = [units for _, units in pieces if units] or [""]
    column = np.concatenate(
        [
            converted(values, units, stated[0], f"{name} in file {number}", spread=spread)
            for number, (values, units) in enumerate(pieces, 1)
        ]
    )
    if is_axis and len(set(stated)) > 1:  # a place or a time must not become two by the last digit of a conversion
        column = column.round(12 - int(np.log10(np.abs(column).max() or 1)))
    return Quantity(name, stated[0], column)


def _joined_field(parts: list[Samples], number: int) -> Quantity:
    def pieces(column: str) -> list[_Piece]:
        return [
            (getattr(part, column).reshape(len(part), -1)[:, number], [*part.variables.values(), part.units][number])
            for part in parts
        ]

    sigma = None if parts[0].sigma is None else _in_one_unit("sigma", pieces("sigma"), spread=True).values
    return _in_one_unit([*parts[0].variables, parts[0].name][number], pieces("value"))._replace(sigma=sigma)


def _shared_covariates(parts: list[Samples]) -> dict[str, list[_Piece]]:
    found: dict[str, tuple[str, list[_Piece]]] = {}
    for part in parts:
        for name, values in part.covariates.items():
            found.setdefault(stem(name), (name, []))[1].append((values, part.covariate_units.get(name, "")))
    for name, pieces in found.values():
        if len(pieces) != len(parts) and np.ptp(np.concatenate([values for values, _ in pieces])):
            warn(f"only {len(pieces)} of {len(parts)} files give {name!r}, so it is no covariate")
    return {name: pieces for name, pieces in found.values() if len(pieces) == len(parts)}


def _shared_raster(parts: list[Samples]) -> Raster | None:
    """Files of one grid keep it."""
    rasters = [part.raster for part in parts if part.raster]
    if len(rasters) < len(parts) or len({(part.x_name, part.y_name, part.time_units) for part in parts}) > 1:
        return None
    first, *others = rasters
    if not all(np.array_equal(first.places, each.places, equal_nan=True) for each in others):
        return None
    maps = {
        name: values
        for name, values in first.covariates.items()
        if all(np.array_equal(values, each.covariates.get(name, ()), equal_nan=True) for each in others)
    }
    mask = first.mask.copy(data=np.any([each.mask for each in rasters], axis=0))
    return replace(first, mask=mask, time=np.unique(np.concatenate([each.time for each in rasters])), covariates=maps)


def _in_an_earlier_part(where_and_when: np.ndarray, with_values: np.ndarray, lengths: list[int]) -> np.ndarray:
    """The rows that overlapping files both hold. Two sensors at one place only agree now and then, and stay."""
    if not count_repeats(where_and_when):
        return np.zeros(sum(lengths), bool)
    part = np.repeat(np.arange(len(lengths)), lengths)
    shared, copied = (
        part != part[first[same]]
        for each in (where_and_when, with_values)
        for _, first, same in [np.unique(each, return_index=True, return_inverse=True)]
    )
    return copied & (copied.sum() > _COPIED_SHARE * shared.sum())
