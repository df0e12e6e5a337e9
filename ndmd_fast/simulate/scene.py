"""A sky that changes with time, which can be drawn and observed."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ndmd_fast.data.units import RADIANS_PER_UAS
from ndmd_fast.errors import InputError
from ndmd_fast.simulate.arrays import Target
from ndmd_fast.simulate.checks import require_finite, require_positive

_PIXELS_PER_BATCH = 1 << 18
_MAX_PIXELS = 1 << 31
_MAX_RENDER_NPIX = 1024

Brightness = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
"""(hours (T,), east_uas (1, nx), north_uas (ny, 1)) -> Jy/µas², broadcastable to (T, ny, nx)."""


def sky_axis(npix: int, fov_uas: float) -> np.ndarray:
    """Pixel centres in µas. They descend: column 0 is east and row 0 is north."""
    return ((npix - 1) / 2 - np.arange(npix)) * fov_uas / npix


class Scene(ABC):
    """The truth behind a simulated observation."""

    name: str
    fov_uas: float
    """A field of view, centred on the origin, that holds the whole source."""
    span_hours: tuple[float, float] | None = None
    """The times for which the scene is defined, if not all."""
    target: Target | None = None
    """Where on the sky the scene belongs, if it says."""
    _linear: tuple["Scene", "Scene"] | None = None  # Stokes Q and U, if it is polarised

    def __repr__(self) -> str:
        return f"<Scene: {self.name}, {self.fov_uas:g} µas across>"

    def movie(
        self, hours: ArrayLike, npix: int = 64, fov_uas: float | None = None, *, stokes: str = "I"
    ) -> xr.DataArray:
        """Frames (time, y, x) in Jy/pixel, laid out as those of `Result.movie`."""
        require_positive(npix=npix, fov_uas=fov_uas)
        part = self._part(stokes)
        times = np.atleast_1d(np.asarray(hours, float))
        if times.ndim != 1 or not len(times) or not np.isfinite(times).all():
            raise InputError("hours must be one finite time or a flat list of them")
        if npix != int(npix) or len(times) * npix**2 > _MAX_PIXELS:
            raise InputError(f"cannot draw {len(times)} frames at npix={npix}; ask for fewer, whole pixels or frames")
        fov_uas, npix = fov_uas or self.fov_uas, int(npix)
        frames = np.empty((len(times), npix, npix))
        for batch in _batches(len(times), max(npix, 128) ** 2):
            frames[batch] = part._draw(times[batch], npix, fov_uas)
        axis = sky_axis(npix, fov_uas)
        coordinates = {
            "time": ("time", times, {"units": "h"}),
            "y": ("y", axis, {"units": "uas", "long_name": "north"}),
            "x": ("x", axis, {"units": "uas", "long_name": "east"}),
        }
        return xr.DataArray(frames, coordinates, ("time", "y", "x"), "brightness", {"units": "Jy/pixel"})

    def visibilities(self, hours: ArrayLike, u: ArrayLike, v: ArrayLike, *, stokes: str = "I") -> np.ndarray:
        """The noise-free visibility in Jy for each row of hours, u and v (wavelengths)."""
        hours, u, v = np.broadcast_arrays(*(np.atleast_1d(np.asarray(column, float)) for column in (hours, u, v)))
        u_per_uas, v_per_uas = u * RADIANS_PER_UAS, v * RADIANS_PER_UAS
        east, north, frames_at = self._part(stokes)._sampling(max(abs(u_per_uas).max(), abs(v_per_uas).max()))
        order = np.argsort(hours, kind="stable")
        times, starts = np.unique(hours[order], return_index=True)
        rows_of = np.split(order, starts[1:])
        vis = np.empty(len(hours), complex)
        for batch in _batches(len(times), len(east) * len(north)):
            for frame, rows in zip(frames_at(times[batch]), rows_of[batch], strict=True):
                along_x = np.exp(2j * np.pi * np.outer(u_per_uas[rows], east))
                along_y = np.exp(2j * np.pi * np.outer(v_per_uas[rows], north))
                vis[rows] = ((along_y @ frame) * along_x).sum(axis=1)
        return vis

    def _part(self, stokes: str) -> "Scene":
        if stokes not in ("I", "Q", "U"):
            raise InputError(f"stokes must be 'I', 'Q' or 'U', not {stokes!r}")
        if stokes == "I":
            return self
        if self._linear is None:
            raise InputError(f"the {self.name} has no Stokes {stokes}; give it some with simulate.polarise")
        return self._linear[stokes == "U"]

    @abstractmethod
    def _draw(self, hours: np.ndarray, npix: int, fov_uas: float) -> np.ndarray:
        """Frames in Jy/pixel on a grid centred on the origin."""

    @abstractmethod
    def _sampling(self, cycles_per_uas: float) -> tuple[np.ndarray, np.ndarray, Callable[[np.ndarray], np.ndarray]]:
        """East and north axes that are fine enough for this spatial frequency, and the frames on them."""


@dataclass(frozen=True, eq=False, repr=False)
class FormulaScene(Scene):
    """A scene given by a formula about its own centre, from which it reaches no further than `reach_uas`."""

    name: str
    brightness: Brightness
    reach_uas: float
    finest_sigma_uas: float
    centre_uas: tuple[float, float]

    def __post_init__(self) -> None:
        if np.shape(self.centre_uas) != (2,):
            raise InputError(f"centre_uas must be a pair (east, north), not {self.centre_uas!r}")
        require_finite(centre_east=self.centre_uas[0], centre_north=self.centre_uas[1])
        object.__setattr__(self, "fov_uas", 2 * (self.reach_uas + float(np.abs(self.centre_uas).max())))

    def _draw(self, hours: np.ndarray, npix: int, fov_uas: float) -> np.ndarray:
        axis = sky_axis(npix, fov_uas)
        return self._pixels(hours, axis - self.centre_uas[0], axis - self.centre_uas[1], fov_uas / npix)

    def _sampling(self, cycles_per_uas: float) -> tuple[np.ndarray, np.ndarray, Callable[[np.ndarray], np.ndarray]]:
        # A Gaussian's transform is below 1e-6 at 0.85 / sigma, so no alias reaches the longest baseline.
        npix = int(np.ceil(2 * self.reach_uas * (cycles_per_uas + 0.85 / self.finest_sigma_uas)))
        if npix > _MAX_RENDER_NPIX:
            raise InputError(
                f"the {self.name} would need {npix} pixels a side for these baselines, over the limit of "
                f"{_MAX_RENDER_NPIX}; make it smaller or smoother, or use shorter baselines"
            )
        axis, pixel_uas = sky_axis(npix, 2 * self.reach_uas), 2 * self.reach_uas / npix
        east, north = axis + self.centre_uas[0], axis + self.centre_uas[1]
        return east, north, lambda hours: self._pixels(hours, axis, axis, pixel_uas)

    def _pixels(self, hours: np.ndarray, east: np.ndarray, north: np.ndarray, pixel_uas: float) -> np.ndarray:
        frames = self.brightness(hours, east[None, :], north[:, None]) * pixel_uas**2
        return np.broadcast_to(frames, (len(hours), len(north), len(east)))


def _batches(frames: int, pixels: int) -> list[slice]:
    step = max(1, _PIXELS_PER_BATCH // pixels)
    return [slice(start, start + step) for start in range(0, frames, step)]
