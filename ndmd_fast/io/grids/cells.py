"""The readings of a variable, with NaN wherever the file rules one out: by range, fill value, flag or mask."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr

from ndmd_fast.data.checks import warn
from ndmd_fast.io.grids.variables import ancillaries, attribute
from ndmd_fast.io.names import plain
from ndmd_fast.io.options import LoadOptions, as_list
from ndmd_fast.io.tables.numerals import without_codes, without_fill_values

_NETCDF_FILL = 9.9e36  # what an unwritten float reads as, when the file declares no fill value
_BAD = re.compile(
    r"(?<!no_)(?<!not_)(?<![a-z])(bad|fail(ed|ure)?|invalid|missing|reject(ed)?|erroneous|faulty?|non_?functional"
    r"|malfunction|worst|unusable|no_data|do_not_use|out(side|_of)(_[a-z]+)?_range)(?![a-z])"
)
_MASK = re.compile(r"(t|ls|land|sea|ocean|land_?sea)?_?mask(_rho)?|lsm|(land|sea)_(binary_mask|area_fraction)")
_OF_SEA = re.compile(r"sst|sss|ssh|sea_(?!level_pres)|\w+_sea_water")
_LAND = {"sea_binary_mask": 0, "sea_area_fraction": 0, "land_binary_mask": 1}


class VariableReader:
    """Reads one variable from any part of a dataset that holds the variables `needed`."""

    def __init__(self, dataset: xr.Dataset, name: str, time: str, options: LoadOptions) -> None:
        self.name, self._missing = name, options.missing
        self._flags = [each for each in ancillaries(dataset, name) if "flag_meanings" in dataset[each].attrs]
        self._fills = _masked_fills(dataset, name, time) if options.mask is None else []
        self._terms = [
            term for term in (f"{name} before", f"{name} weight", f"{name} weight before") if term in dataset
        ]
        self.needed = [name, *self._flags, *(mask for mask, _, _ in self._fills), *self._terms]
        if self._terms:
            hours = dataset[name].attrs.get("total_over_hours")
            own = f"total over {hours:g} h" if hours else "mean"
            warn(f"{name!r} is accumulated over spans of unequal length, so each step was given its own {own}")

    def read(self, dataset: xr.Dataset) -> xr.Variable:
        stored = dataset[self.name].variable
        if stored.dtype.kind == "c":
            return stored.to_base_variable().astype(complex)
        cells = without_codes(np.asarray(stored.values, float), as_list(self._missing))
        cells = np.where(_is_valid(cells, stored), cells, np.nan)
        variable = xr.Variable(stored.dims, cells)
        for flag in self._flags:
            variable = variable.where(~_is_bad(dataset[flag].variable.to_base_variable()))
        for mask, side, fill in self._fills:
            variable = variable.where((dataset[mask].variable != side) | (fill is not None and variable != fill))
        if self._missing is None:
            variable.values = _without_undeclared_fills(variable.values, stored.encoding, self.name)
        if self._terms:
            before, weight, weight_before = (dataset[term].variable for term in self._terms)
            variable = variable * weight + before * weight_before
        if "expver" in variable.dims:
            # ERA5 puts final data under version 1 and the newest months under 5; each is NaN where the other holds.
            variable, *others = (variable.isel(expver=index) for index in np.argsort(dataset["expver"].values))
            for other in others:
                variable = variable.fillna(other)
        return variable


def _is_valid(cells: np.ndarray, variable: xr.Variable) -> np.ndarray:
    """Whether values lie within the range that the CF attributes allow, which xarray does not apply."""
    valid = np.abs(cells) < _NETCDF_FILL
    attrs, encoding = variable.attrs, variable.encoding
    bounds = np.ravel(attrs.get("valid_range", [attrs.get("valid_min"), attrs.get("valid_max")])).tolist()
    stated = [attrs[name] for name in ("valid_range", "valid_min", "valid_max") if name in attrs]
    if not stated or len(bounds) != 2 or any(np.asarray(bound).dtype.kind not in "iuf" for bound in stated):
        return valid
    # Integer bounds are stored like the data: packed, and perhaps with the other sign. Floats are unpacked.
    if np.asarray(stated[0]).dtype.kind != "f":
        if "_Unsigned" in encoding:
            kind = "ui"[str(encoding["_Unsigned"]).lower() != "true"] + str(np.dtype(encoding["dtype"]).itemsize)
            bounds = [bound and np.array(bound).astype(kind) for bound in bounds]
        if "scale_factor" in encoding or "add_offset" in encoding:
            cells = np.rint((cells - encoding.get("add_offset", 0)) / encoding.get("scale_factor", 1))
    low, high = bounds
    return valid & (low is None or cells >= low) & (high is None or cells <= high)


def _without_undeclared_fills(cells: np.ndarray, encoding: dict, name: str) -> np.ndarray:
    if "scale_factor" in encoding and not {"_FillValue", "missing_value"} & encoding.keys():
        packed = np.rint((cells - encoding.get("add_offset", 0)) / encoding["scale_factor"])
        cells = np.where(np.isnan(without_fill_values(packed, f"the packed integers of {name!r}")), np.nan, cells)
    return without_fill_values(cells, f"variable {name!r}")


def _is_bad(flag: xr.Variable) -> xr.Variable:
    """CF gives each meaning a value, a mask of bits, or a value under a mask."""
    codes, bad = np.nan_to_num(np.asarray(flag.values, float), nan=0).astype(np.int64), np.zeros(flag.shape, bool)
    values, masks = (
        list(map(int, re.findall(r"(-?\d+)\.?\d*", " ".join(np.ravel(flag.attrs.get(key, [])).astype(str)))))
        for key in ("flag_values", "flag_masks")
    )
    for at, meaning in enumerate(re.findall(r"[^\s,]+", str(flag.attrs["flag_meanings"]).lower())):
        if _BAD.search(meaning) and at < max(len(values), len(masks)):
            held = codes & masks[at] if masks[at:] else codes
            bad |= held == values[at] if values[at:] else held != 0
    return xr.Variable(flag.dims, bad) & flag.notnull()


def land_masks(dataset: xr.Dataset, dims: Iterable) -> list[str]:
    """The variables over some of `dims` that part the land from the sea."""
    return [
        str(name)
        for name, mask in dataset.variables.items()
        if _MASK.fullmatch(plain(str(name))) or _MASK.fullmatch(str(mask.attrs.get("standard_name")))
        if mask.dtype.kind in "iufb" and set(mask.dims) <= set(dims)
    ]


def _masked_fills(dataset: xr.Dataset, name: str, time: str) -> list[tuple[str, Any, float | None]]:
    """Each mask, its value and the field's, where a side of the mask holds one number and the other holds readings.

    Whatever a quantity of the sea holds on CF's land is no reading, and is given as None.
    """
    field, fills = dataset[name], list[tuple[str, Any, float | None]]()
    thinned = {
        dim: slice(None, None, size // (8 if dim in dataset[time].dims else 500) + 1)
        for dim, size in field.sizes.items()
    }
    quantity = attribute(field, "standard_name") or plain(name)
    for mask in land_masks(dataset, field.dims):
        if _OF_SEA.match(quantity) and (land := _LAND.get(attribute(dataset[mask], "standard_name"))) is not None:
            fills.append((mask, land, None))
        some, sides = (dataset[each].variable.isel(thinned, missing_dims="ignore") for each in (name, mask))
        cells, held = some.values, sides.set_dims(some.sizes).values
        # Rain may be zero over all the land for a while, but then it is zero over much of the sea too.
        share = 1 if _OF_SEA.match(quantity) or quantity.startswith("soil") else 0.05
        for side in (0, 1, 100):
            within, beyond = (cells[rows & np.isfinite(cells)] for rows in (held == side, held != side))
            if (
                min(within.size, beyond.size) > 1
                and np.ptp(within) == 0 < np.ptp(beyond)
                and np.mean(beyond == within[0]) < share
            ):
                fills.append((mask, side, float(within[0])))
    return fills
