"""The grid of a field on a map: the input's own if it had one, with its mask, and the covariates at each pixel."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
import xarray as xr
from numpy.typing import ArrayLike
from torch import Tensor

from ndmd_fast.data.raster import Raster
from ndmd_fast.errors import InputError
from ndmd_fast.model import Domain, ModeField
from ndmd_fast.priors.covariance import embed
from ndmd_fast.result.covariates import checked_covariates, completed
from ndmd_fast.result.grid import Grid, check_size, evaluating


class MapGrid(Grid):
    """Attributes:
    raster: The input's grid, if this is it. Where that is curved, the axes `x` and `y` give only its shape.
    exists: (ny, nx) where the field does.
    covariates: A map (ny, nx) of each.
    assumed: What was assumed of the covariates that were not given, or "".
    """

    def __init__(
        self,
        domain: Domain,
        data: Any = None,
        npix: int | None = None,
        x: ArrayLike | None = None,
        y: ArrayLike | None = None,
        covariates: Mapping[str, ArrayLike] | None = None,
    ):
        raster: Raster | None = getattr(data, "raster", None)
        self.raster = own = raster if npix is None and x is None and y is None else None
        self._curved = bool(own and own.x.ndim == 2)
        if own:
            x, y = (
                (own.x, own.y)
                if own.x.ndim == 1
                else (np.full(len(own.x.T), domain.x_edges[0]), np.full(len(own.x), domain.y_edges[0]))
            )
        super().__init__(domain, npix, x, y)
        check_size(*self.shape)
        self._east, self._north = np.nan_to_num(own.places) if own else np.meshgrid(self.x, self.y, copy=False)
        maps = {}
        if raster:
            cells = np.s_[...] if own else self._nearest_cells(*raster.places)
            self.exists, maps = raster.mask.values[cells], {name: z[cells] for name, z in raster.covariates.items()}
        for name, values in checked_covariates(domain, covariates).items():
            if values.ndim and values.shape != self.shape:
                raise InputError(
                    f"the map of {name!r} has shape {values.shape}, but the grid has {self.shape}; give one number, "
                    "or a map (y, x) together with its axes x= and y="
                )
            maps[name] = np.broadcast_to(values, self.shape)
        maps, self.assumed = completed(domain, data, self._east, self._north, maps)
        for values in maps.values():
            self.exists = self.exists & np.isfinite(values)
        self.covariates = {
            each.name: np.where(self.exists, maps[each.name], each.knots[0]) for each in domain.covariates
        }

    def _nearest_cells(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, ...]:
        from scipy.spatial import KDTree

        placed, geographic = np.isfinite(x + y), self.domain.kind == "geographic"
        own = embed(self._east.ravel(), self._north.ravel(), geographic)
        nearest = KDTree(embed(x[placed], y[placed], geographic)).query(own)[1].reshape(self.shape)
        return tuple(index[nearest] for index in np.nonzero(placed))

    @property
    def points(self) -> np.ndarray:
        """(ny × nx, 2 + F) in the model's coordinates."""
        return self.domain.points(self._east, self._north, self.covariates).reshape(self.exists.size, -1)

    @evaluating()
    def sample(self, field: ModeField, rows: int) -> Tensor:
        if not (self._curved or self.covariates):
            return super().sample(field, rows)
        check_size(rows, *self.shape)
        points = torch.tensor(self.points).unflatten(0, self.shape)
        if self._curved:
            return self.domain.value_scale * field(points.flatten(0, 1)).unflatten(1, self.shape)
        return self.domain.value_scale * field.on_map(points[0, :, 0], points[:, 0, 1], points[..., 2:])

    def shown(self, array: xr.DataArray) -> xr.DataArray:
        array.values[..., ~self.exists] *= np.nan  # both parts, if it is complex
        array.attrs |= {"comment": self.assumed} if self.assumed else {}
        if not (self.raster and self._curved):
            return self.raster.relabelled(array) if self.raster else array
        array = self.raster.relabelled(array.drop_vars(["x", "y"]))
        cells = zip("xy", self.raster.places, strict=True)
        return array.assign_coords(
            {name: (array.dims[-2:], z) for name, z in cells if name not in array.coords.keys() | set(array.dims)}
        )
