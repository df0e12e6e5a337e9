"""Coordinates and attributes that follow the CF conventions."""

import re
import unicodedata
from typing import Any

import numpy as np
import xarray as xr

from ndmd_fast.model import Domain

_GEOGRAPHIC = {"x": ("longitude", "degrees_east"), "y": ("latitude", "degrees_north")}
_TAKEN_NAMES = ("time", "x", "y", "mode", "draw", "variable")


def time_coordinate(domain: Domain, time: np.ndarray) -> xr.Variable:
    attrs = {"long_name": "time"}
    if domain.epoch is not None:  # plain numbers have no calendar, so to CF they are not a time axis
        attrs |= {"standard_name": "time", "axis": "T"}
    if domain.epoch is not None and time.dtype.kind != "M":
        attrs["units"] = f"hours since {domain.epoch.replace('T', ' ')}"
    return xr.Variable("time", time, attrs)


def space_coordinate(domain: Domain, axis: str, values: np.ndarray) -> xr.Variable:
    attrs = {"long_name": domain.x_name if axis == "x" else domain.y_name}
    if domain.kind == "geographic":
        attrs |= dict(zip(("standard_name", "units"), _GEOGRAPHIC[axis], strict=True)) | {"axis": axis.upper()}
    elif domain.kind == "sky":
        attrs["units"] = "uas"
    return xr.Variable(axis, values, attrs)


def value_attrs(domain: Domain, description: str = "{}") -> dict[str, str]:
    """`description` says what is given of the field, whose name fills the braces."""
    return {"long_name": description.format(domain.name)} | ({"units": domain.units} if domain.units else {})


def variable_name(field: Any) -> str:
    """The field's name, reduced to the letters, digits and underscores that CF allows."""
    plain = unicodedata.normalize("NFKD", field.name).encode("ascii", "ignore").decode()
    name = re.sub(r"\W+", "_", plain).strip("_")[:64]
    return name if name[:1].isalpha() and name not in _TAKEN_NAMES else f"value_{name}".rstrip("_")
