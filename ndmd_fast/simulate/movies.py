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
from ndmd_fast.simulate.movie_files import read_movie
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
    stored, name, unit = parts[0], str(parts[0].name), parts[0].attrs.get("units", "")
    if not len(stored) or min(stored.shape[1:]) < 2 or stored.dtype.kind not in "fiu":
        raise InputError(f"{name} must hold real frames (time, y, x), but holds {stored.dtype} of shape {stored.shape}")
    if any(part.shape != stored.shape for part in parts):
        raise InputError(f"I, Q and U of {name} have different shapes; put them on one grid")
    if not all(np.isfinite(part.values).all() for part in parts):
        raise InputError(f"{name} has pixels that are NaN or infinite; set them to zero first")

    (east, north), (elapsed, own_start) = _axes(stored, fov_uas), _clock(stored, frame_seconds)
    movies, target = [part.values for part in parts], stored.attrs.get("target")
    if flux_jy is not None:
        if (mean_flux := movies[0].sum(dtype=float) / len(stored)) <= 0:
            raise InputError(f"{name} has no positive flux to rescale; leave flux_jy out, or check the movie")
        movies = [each * (flux_jy / mean_flux) for each in movies]
    elif str(unit).lower().replace(" ", "") not in ("", "jy", "jy/pixel", "jy/pix", "jypixel-1"):
        raise InputError(f"{name} is in {unit!r}, not Jy/pixel; give flux_jy, its mean total flux")
    if target and start_hours is None and not own_start:  # the default hour suits the default day only
        target = replace(target, mjd=SGR_A.mjd)
    hours = elapsed + ((own_start or BEST_START_HOURS) if start_hours is None else start_hours)
    span = (float(hours[0]), float(hours[-1])) if len(hours) > 1 else None
    scenes = [PixelScene(name, interpolate_in_time(name, hours, each), east, north, span, target) for each in movies]
    return PolarisedScene(*scenes) if stokes == "IQU" else scenes[0]


def _stokes_parts(source: Any, variable: str | None, stokes: str) -> list[xr.DataArray]:
    if stokes == "I":
        return [read_movie(source, variable)]
    if stokes != "IQU":
        raise InputError(f"stokes must be 'I' or 'IQU', not {stokes!r}")
    if isinstance(source, np.ndarray) and source.ndim == 4 and source.shape[1] in (3, 4):
        return [read_movie(source[:, part], None) for part in range(3)]
    parts = [read_movie(source, name) for name in (variable or "I", "Q", "U")]
    # A source that holds one movie gives it under any name.
    if np.array_equal(parts[0], parts[1]) or not (parts[1].any() or parts[2].any()):
        raise InputError(
            f"{parts[0].name} holds no Q and U; give eht-imaging's HDF5 in Stokes parameters, NetCDF with variables "
            "I, Q and U, or an array (time, stokes, y, x)"
        )
    return parts


def _axes(stored: xr.DataArray, fov_uas: float | None) -> tuple[np.ndarray, np.ndarray]:
    """East and north, in µas."""
    rows, columns = stored.shape[1:]
    if not {"x", "y"} <= set(stored.coords):
        if fov_uas is None:
            raise InputError(f"{stored.name} does not say how large its pixels are on the sky; give fov_uas")
        return sky_axis(columns, fov_uas), sky_axis(rows, fov_uas * rows / columns)
    east, north = stored["x"].values, stored["y"].values
    for step in map(np.diff, (east, north)):
        if not (np.isfinite(step).all() and step[0] and np.allclose(step, step[0], rtol=1e-3, atol=0)):
            raise InputError(f"the pixels of {stored.name} are not evenly spaced; put it on a regular grid first")
    scale = fov_uas / (columns * (east[0] - east[1])) if fov_uas else 1.0
    return east * scale, north * scale


def _clock(stored: xr.DataArray, frame_seconds: float | None) -> tuple[np.ndarray, float]:
    """The hours since the first frame; and its own UT, or zero if it has none."""
    own = stored["time"].values if "time" in stored.coords else np.full(len(stored), np.nan)
    start = float(own[0]) if len(own) > 1 and np.isfinite(own[0]) else 0.0
    if frame_seconds is not None or len(own) == 1:
        return np.arange(len(own)) * (frame_seconds or 0.0) / 3600, start
    if not (np.isfinite(own).all() and (np.diff(own) > 0).all()):
        raise InputError(f"the frames of {stored.name} have no steadily rising times; give frame_seconds")
    return own - own[0], start
