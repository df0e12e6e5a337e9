"""A user's own movie as a scene."""

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from ndmd_fast.errors import InputError
from ndmd_fast.simulate.arrays import BEST_START_HOURS, SGR_A
from ndmd_fast.simulate.checks import require_finite, require_positive
from ndmd_fast.simulate.movie_files import StoredMovie, read_movie
from ndmd_fast.simulate.pixels import PixelScene, interpolate_in_time
from ndmd_fast.simulate.polarisation import PolarisedScene
from ndmd_fast.simulate.scene import Scene, sky_axis


def load_movie(
    source: str | os.PathLike[str] | Sequence[str | os.PathLike[str]] | xr.DataArray | xr.Dataset | np.ndarray,
    *,
    fov_uas: float | None = None,
    frame_seconds: float | None = None,
    start_hours: float | None = None,
    flux_jy: float | None = None,
    variable: str | None = None,
    stokes: str = "I",
) -> Scene:
    """Read a movie in Jy/pixel, so that it can be observed. Between its frames it is interpolated linearly.

    source: an eht-imaging HDF5 movie; FITS frames (a folder, a pattern, a list, one image or a cube); a NetCDF
        file or xarray object over (time, y, x); or a bare array, whose column 0 is east and row 0 north.
    fov_uas, frame_seconds: the width of a frame and the time between frames, in place of the source's own.
    start_hours: the UT of the first frame. By default the source's own, but a movie whose clock starts at zero,
        or that has none, starts at 12.6 h, when the 2017 array sees Sgr A* best.
    flux_jy: rescale to this mean total flux.
    variable: which variable of a NetCDF file, if it has several movies.
    stokes: "IQU" reads Q and U too: from the datasets or variables "Q" and "U" (Stokes I is then "I" unless
        `variable` names it), or from a bare array (time, stokes, y, x).
    """
    require_positive(fov_uas=fov_uas, frame_seconds=frame_seconds, flux_jy=flux_jy)
    require_finite(start_hours=start_hours)
    parts = _stokes_parts(source, variable, stokes)
    stored = parts[0]
    name, shape = stored.name, stored.frames.shape
    if len(shape) != 3 or not shape[0] or min(shape[1:]) < 2 or stored.frames.dtype.kind not in "fiu":
        raise InputError(f"{name} must hold real frames (time, y, x), but holds {stored.frames.dtype} of shape {shape}")
    if any(part.frames.shape != shape for part in parts):
        raise InputError(f"I, Q and U of {name} have different shapes; put them on one grid")
    if not all(np.isfinite(part.frames).all() for part in parts):
        raise InputError(f"{name} has pixels that are NaN or infinite; set them to zero first")

    frames, east, north = _oriented(stored, fov_uas)
    hours, scale = _clock(stored, frame_seconds, start_hours), 1.0
    if flux_jy is not None:
        mean_flux = frames.sum(dtype=float) / len(frames)
        if mean_flux <= 0:
            raise InputError(f"{name} has no positive flux to rescale; leave flux_jy out, or check the movie")
        scale = flux_jy / mean_flux
    elif stored.foreign_unit:
        raise InputError(f"{name} is in {stored.foreign_unit!r}, not Jy/pixel; give flux_jy, its mean total flux")

    target, span = stored.target, None
    if len(hours) > 1:
        span = (float(hours[0]), float(hours[-1]))
    if target and start_hours is None and not _has_own_start(stored):
        # The default hour suits the default day only.
        target = replace(target, mjd=SGR_A.mjd)
    movies = [_oriented(part, fov_uas)[0] if flux_jy is None else _oriented(part, fov_uas)[0] * scale for part in parts]
    scenes = [PixelScene(name, interpolate_in_time(name, hours, each), east, north, span, target) for each in movies]
    return PolarisedScene(*scenes) if stokes == "IQU" else scenes[0]


def _stokes_parts(source: Any, variable: str | None, stokes: str) -> list[StoredMovie]:
    if stokes == "I":
        return [read_movie(source, variable)]
    if stokes != "IQU":
        raise InputError(f"stokes must be 'I' or 'IQU', not {stokes!r}")
    if isinstance(source, np.ndarray) and source.ndim == 4 and source.shape[1] in (3, 4):
        return [read_movie(source[:, part], None) for part in range(3)]
    parts = [read_movie(source, name) for name in (variable or "I", "Q", "U")]
    # A source that holds one movie gives it under any name.
    if np.array_equal(parts[0].frames, parts[1].frames) or not (parts[1].frames.any() or parts[2].frames.any()):
        raise InputError(
            f"{parts[0].name} holds no Q and U; give eht-imaging's HDF5 in Stokes parameters, NetCDF with variables "
            "I, Q and U, or an array (time, stokes, y, x)"
        )
    return parts


def _oriented(stored: StoredMovie, fov_uas: float | None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Frames with east on the left and north on top, and their axes."""
    frames, east, north = stored.frames, stored.east_uas, stored.north_uas
    rows, columns = frames.shape[1:]
    if east is None or north is None:
        if fov_uas is None:
            raise InputError(f"{stored.name} does not say how large its pixels are on the sky; give fov_uas")
        return frames, sky_axis(columns, fov_uas), sky_axis(rows, fov_uas * rows / columns)
    for axis in (east, north):
        step = np.diff(axis)
        if not (np.isfinite(axis).all() and step[0] and np.allclose(step, step[0], rtol=1e-3, atol=0)):
            raise InputError(f"the pixels of {stored.name} are not evenly spaced; put it on a regular grid first")
    across, down = (-1 if axis[1] > axis[0] else 1 for axis in (east, north))
    scale = fov_uas / (columns * abs(east[1] - east[0])) if fov_uas else 1.0
    return frames[:, ::down, ::across], east[::across] * scale, north[::down] * scale


def _clock(stored: StoredMovie, frame_seconds: float | None, start_hours: float | None) -> np.ndarray:
    count, own = len(stored.frames), stored.hours
    if frame_seconds is not None or count == 1:
        elapsed = np.arange(count) * (frame_seconds or 0.0) / 3600
    elif own is not None and own.shape == (count,) and np.isfinite(own).all() and (np.diff(own) > 0).all():
        elapsed = own - own[0]
    else:
        raise InputError(f"the frames of {stored.name} have no steadily rising times; give frame_seconds")
    if start_hours is None:
        start_hours = own[0] if own is not None and _has_own_start(stored) else BEST_START_HOURS
    return start_hours + elapsed


def _has_own_start(stored: StoredMovie) -> bool:
    return stored.hours is not None and len(stored.hours) > 1 and bool(0 < abs(stored.hours[0]) < np.inf)
