"""The grid that samples were read from, so that their movie can be given on it."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import count
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True, kw_only=True, eq=False)
class Raster:
    """Attributes:
    mask: (rows, columns), true where the field exists. It has the input's dimensions and coordinates, in their order.
    x, y: The cells' places in the samples' units: (columns,) and (rows,), or both (rows, columns).
    time: Every time that was read, with readings or without.
    time_name: The input's name for it.
    attrs: For each variable, those of its attributes that describe its values.
    covariates: A map (rows, columns) of each covariate that does not change with time.
    """

    mask: xr.DataArray
    x: np.ndarray
    y: np.ndarray
    time: np.ndarray
    time_name: str = "time"
    attrs: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    covariates: Mapping[str, np.ndarray] = field(default_factory=dict)

    @property
    def places(self) -> tuple[np.ndarray, ...]:
        """x and y of each cell (rows, columns)."""
        return tuple(np.meshgrid(self.x, self.y)) if self.x.ndim == 1 else (self.x, self.y)

    def relabelled(self, array: xr.DataArray) -> xr.DataArray:
        """An array over (..., y, x) on these cells, with the input's names. time, y and x stay as coordinates."""
        import xarray as xr

        names: dict[Any, Any] = dict(zip(("y", "x"), self.mask.dims, strict=True)) | {"time": self.time_name}
        coords = {
            name: ([names.get(dim, dim) for dim in each.dims], each.values, each.attrs)
            for name, each in array.coords.items()
        }
        coords |= {self.time_name: coords["time"]} if "time" in coords else {}
        coords |= {name: each.variable for name, each in self.mask.coords.items()}
        return xr.DataArray(array.values, coords, [names.get(dim, dim) for dim in array.dims], array.name, array.attrs)

    def to_dataset(self) -> xr.Dataset:
        """Under names of our own, since the user's might clash with those of the samples."""
        import xarray as xr

        coords = self.mask.coords
        arrays: list[Any] = [self.mask, self.x, self.y, self.time, *self.covariates.values(), *coords.values()]
        about = {"dims": self.mask.dims, "time_name": self.time_name, "attrs": self.attrs}
        about |= {"covariates": list(self.covariates), "coords": {k: (v.dims, v.attrs) for k, v in coords.items()}}
        return xr.Dataset(
            {
                f"raster_{k}": ([f"raster_{k}_{axis}" for axis in range(array.ndim)], np.asarray(array))
                for k, array in enumerate(arrays)
            },
            attrs={"raster": json.dumps(about, default=lambda value: value.tolist())},
        )

    @classmethod
    def from_dataset(cls, dataset: xr.Dataset) -> Raster:
        import xarray as xr

        about = json.loads(dataset.attrs["raster"])
        arrays = (dataset[f"raster_{k}"].values for k in count())
        mask, x, y, time = (next(arrays) for _ in range(4))
        covariates = {name: next(arrays) for name in about["covariates"]}
        coords = {name: (dims, next(arrays), attrs) for name, (dims, attrs) in about["coords"].items()}
        labels = {name: about[name] for name in ("time_name", "attrs")}
        return cls(mask=xr.DataArray(mask, coords, about["dims"]), x=x, y=y, time=time, covariates=covariates, **labels)
