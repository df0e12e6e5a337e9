"""Modes on a grid of the user's choosing, in the user's units."""

import copy
import math
from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Integral
from typing import Self

import numpy as np
import torch
import xarray as xr
from numpy.typing import ArrayLike
from torch import Tensor

from ndmd_fast.data.checks import as_number, as_numbers, warn
from ndmd_fast.errors import InputError
from ndmd_fast.model import Domain, ModeField, pixel_centres
from ndmd_fast.result.insulation import insulated
from ndmd_fast.result.labels import space_coordinate

MOST_VALUES = 1 << 30  # 4 GB of float32
_SKY_NPIX = 64


@contextmanager
def evaluating() -> Iterator[None]:
    """No gradients, and full precision whatever autocast the caller has turned on."""
    with torch.no_grad(), torch.autocast("cpu", enabled=False):
        yield


def check_size(*shape: int) -> None:
    if math.prod(shape) > MOST_VALUES:
        raise InputError(
            f"{' × '.join(f'{size:,}' for size in shape)} values are more than the limit of {MOST_VALUES:,} at once; "
            "ask for fewer times or pixels, or go through the times in parts"
        )


class Grid:
    """`npix` pixels a side over the fitted field (or `fov_uas`), or the axes `x` and `y`; by default the fit's own."""

    @insulated()
    def __init__(
        self,
        domain: Domain,
        npix: int | None = None,
        x: ArrayLike | None = None,
        y: ArrayLike | None = None,
        fov_uas: float | None = None,
    ):
        self.domain, self._view = domain, domain.view or (domain.x_edges, domain.y_edges)
        self._lone_pixel = 2 / domain.shape[0]  # the width of a pixel that has no neighbour to tell it
        if x is not None or y is not None:
            if x is None or y is None or npix is not None or fov_uas is not None:
                raise InputError("give either npix=, or both x= and y=")
            self.x, self.y = _axis("x", x), _axis("y", y)
        else:
            ny, nx = self._shape(npix)
            zoom = self._zoom(fov_uas)
            self._lone_pixel = zoom * float(np.ptp(domain.scale_x(self._view[0])))
            # A jet's field is not centred on its core, but a picture of a given width is.
            on_origin = fov_uas is not None and all(min(edges) < 0 < max(edges) for edges in self._view)
            self.x, self.y = (
                np.mean(edges) * (not on_origin) + zoom * (edges[1] - edges[0]) / 2 * pixel_centres(count).numpy()
                for edges, count in zip(self._view, (nx, ny), strict=True)
            )
        self.shape = len(self.y), len(self.x)
        self.exists = np.broadcast_to(True, self.shape)
        is_chosen = domain.kind != "sky" and not getattr(self, "raster", None)  # the input's own may be mostly land
        if is_chosen and max(np.abs(axis).max() for axis in self._scaled) > 1.5:
            warn(
                f"the grid reaches far beyond the data (x from {min(domain.x_edges):g} to {max(domain.x_edges):g}, "
                f"y from {min(domain.y_edges):g} to {max(domain.y_edges):g}); they say little of it out there"
            )

    @property
    def _scaled(self) -> tuple[np.ndarray, np.ndarray]:
        return self.domain.scale_x(self.x), self.domain.scale_y(self.y)

    def _shape(self, npix: int | None) -> tuple[int, int]:
        if npix is None:
            side = max(_SKY_NPIX, self.domain.shape[0])
            return (side, side) if self.domain.kind == "sky" else self.domain.shape
        if isinstance(npix, bool) or not isinstance(npix, Integral) or npix < 1:
            raise InputError(f"npix must be a whole number of at least 1, not {npix!r}")
        check_size(int(npix), int(npix))
        return int(npix), int(npix)

    def _zoom(self, fov_uas: float | None) -> float:
        if fov_uas is None:
            return 1.0
        if self.domain.kind != "sky":
            raise InputError("fov_uas= applies only to fits of visibilities; give x= and y= instead")
        return as_number("fov_uas", fov_uas, positive=True) / abs(self._view[0][1] - self._view[0][0])

    def on(self, domain: Domain) -> Self:
        """The same pixels, for another channel."""
        if domain is self.domain:
            return self
        other = copy.copy(self)
        other.domain, other._lone_pixel = domain, self._lone_pixel * self.domain.shape[0] / domain.shape[0]
        return other

    def coords(self) -> dict[str, xr.Variable]:
        return {"y": space_coordinate(self.domain, "y", self.y), "x": space_coordinate(self.domain, "x", self.x)}

    def shown(self, array: xr.DataArray) -> xr.DataArray:
        """An array over (..., y, x), as the user is to see it."""
        return array

    @evaluating()
    def sample(self, field: ModeField, rows: int) -> Tensor:
        """The field's `rows` rows, without the domain's offset: (C, ny, nx)."""
        check_size(rows, *self.shape)
        if self.domain.kind == "sky":
            return self.domain.value_scale * self._pixel_fluxes(field, rows)
        x, y = (torch.tensor(axis.clip(-1, 1) if field.has_edges else axis) for axis in self._scaled)
        return self.domain.value_scale * field.on_grid(x, y)

    def _pixel_fluxes(self, field: ModeField, rows: int) -> Tensor:
        """Each pixel's share of the flux. Pixels wider than the fit's own are summed from smaller ones."""
        across, down = (_Cells(axis, self._lone_pixel, 2 / self.domain.shape[0]) for axis in self._scaled)
        fluxes = torch.zeros(rows, *self.shape, dtype=torch.float32)
        if not (len(across.inside) and len(down.inside)):
            return fluxes
        values = field.on_grid(across.points.flatten(), down.points.flatten())
        values = values.reshape(rows, *down.points.shape, *across.points.shape).mean((2, 4))
        values = values * torch.outer(down.shares, across.shares).float()
        if across.cover_field and down.cover_field:
            # A network's sum changes a little with the grid. The data saw that of the fit's grid, so keep it.
            missing = field_means(field, self.domain) - values.sum((1, 2))
            values += values.abs() * (missing / values.abs().sum((1, 2)).clamp(min=1e-30))[:, None, None]
        fluxes[:, down.inside[:, None], across.inside] = values
        return fluxes


@evaluating()
def field_means(field: ModeField, domain: Domain) -> Tensor:
    """The mean of each row over the fit's own grid: (C,)."""
    return field.on_grid(pixel_centres(domain.shape[1]), pixel_centres(domain.shape[0])).mean((1, 2))


class _Cells:
    """The parts within [−1, 1] of the pixels along one axis, each cut into steps of at most `finest`."""

    def __init__(self, centres: np.ndarray, lone_width: float, finest: float):
        gaps = np.diff(centres) if len(centres) > 1 else np.array([lone_width])
        if not ((gaps > 0).all() or (gaps < 0).all()):
            raise InputError("x and y are pixel centres on the sky, so each must only rise or only fall")
        edges = np.r_[centres[0] - gaps[0] / 2, (centres[1:] + centres[:-1]) / 2, centres[-1] + gaps[-1] / 2].clip(
            -1, 1
        )
        widths = np.diff(edges)
        inside = np.flatnonzero(np.abs(widths) > 1e-12)
        steps = max(math.ceil(np.abs(widths).max() / finest - 1e-6), 1)
        self.inside = torch.tensor(inside)
        self.points = torch.tensor(edges[inside, None] + widths[inside, None] * (np.arange(steps) + 0.5) / steps)
        self.shares = torch.tensor(np.abs(widths[inside]) / 2)
        self.cover_field = bool(np.ptp(edges) > 2 - 1e-6)


def _axis(name: str, values: ArrayLike) -> np.ndarray:
    axis = np.atleast_1d(as_numbers(name, values))
    if axis.ndim != 1 or not axis.size or not np.isfinite(axis).all():
        raise InputError(f"{name} must be the axis of a grid: a flat list of finite numbers")
    return axis
