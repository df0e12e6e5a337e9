"""Reading movies as they are stored: eht-imaging's HDF5, FITS frames, NetCDF and xarray objects."""

import glob
import math
import os
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ndmd_fast.data.epochs import dates_of
from ndmd_fast.data.units import RADIANS_PER_UAS
from ndmd_fast.errors import InputError
from ndmd_fast.simulate.arrays import SGR_A, Target
from ndmd_fast.simulate.scene import sky_axis

MAX_VALUES = 1 << 30
_DIMS = ("time", "y", "x")
_FITS, _HDF5, _CLASSIC_NETCDF = b"SIMPLE", b"\x89HDF", b"CDF"
_UAS_PER = {"uas": 1.0, "µas": 1.0, "μas": 1.0, "microarcsec": 1.0, "microarcsecond": 1.0, "mas": 1e3, "arcsec": 1e6}
_UAS_PER |= {"deg": 3.6e9, "degree": 3.6e9, "rad": 1 / RADIANS_PER_UAS, "radian": 1 / RADIANS_PER_UAS}
_HOURS_PER = {"h": 1.0, "hr": 1.0, "hour": 1.0, "min": 1 / 60, "minute": 1 / 60, "d": 24.0, "day": 24.0}
_HOURS_PER |= {"s": 1 / 3600, "sec": 1 / 3600, "second": 1 / 3600}


def read_movie(source: Any, variable: str | None) -> xr.DataArray:
    """Frames (time, y, x), north up and east left, with those coordinates that are known, in hours and µas.

    The attributes may hold a `target`, and the `units` of the values.
    """
    if isinstance(source, np.ndarray):
        return _from_xarray("the array", xr.DataArray(source[None] if source.ndim == 2 else source), None)
    if isinstance(source, xr.DataArray | xr.Dataset):
        return _from_xarray("the movie", source, variable)
    paths = files_of(source)
    name = paths[0].name if len(paths) == 1 else f"{paths[0].name} to {paths[-1].name}"
    try:
        magic = _magic(paths[0])
        if magic.startswith(_FITS):
            return _from_fits(name, paths, variable)
        if len(paths) == 1 and magic.startswith((_HDF5, _CLASSIC_NETCDF)):
            return _from_container(name, paths[0], magic, variable)
    except InputError:
        raise
    except (OSError, KeyError, TypeError, ValueError, IndexError) as error:
        raise InputError(f"{name} cannot be read as a movie ({error}); check that it is whole") from error
    raise InputError(f"{name} is not a readable movie; give one eht-imaging HDF5 or NetCDF file, or FITS frames")


def _magic(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(8)


def files_of(source: Any) -> list[Path]:
    if isinstance(source, list | tuple) and source and all(isinstance(each, str | os.PathLike) for each in source):
        return [Path(each).expanduser() for each in source]
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"cannot make a movie of a {type(source).__name__}; give files, an xarray object or an array")
    path = Path(source).expanduser()
    if path.is_file():
        return [path]
    if path.is_dir():
        # eht-imaging gives its frames no suffix, so they are found by content.
        found = [each for each in path.iterdir() if each.is_file() and _magic(each).startswith(_FITS)]
    else:
        found = [Path(each) for each in glob.glob(str(path))]
    if not found:
        raise InputError(f"{source}: no such file, and no FITS frames there; check the path")
    # frame2 comes before frame10.
    return sorted(found, key=lambda each: re.sub(r"\d+", lambda digits: digits[0].zfill(20), str(each)))


def _check_size(name: str, shape: tuple[int, ...]) -> None:
    if math.prod(shape) > MAX_VALUES:
        raise InputError(f"{name} has shape {shape}, over the limit of {MAX_VALUES:,} values; cut or coarsen it")


def _from_container(name: str, path: Path, magic: bytes, variable: str | None) -> xr.DataArray:
    import h5py

    if magic.startswith(_HDF5):
        with h5py.File(path, "r") as file:
            if "header" in file and "times" in file:
                return _from_ehtim(name, file, variable)
    engine = "h5netcdf" if magic.startswith(_HDF5) else "scipy"
    with xr.open_dataset(path, engine=engine, decode_timedelta=False) as dataset:
        return _from_xarray(name, dataset, variable)


def _from_ehtim(name: str, file: Any, variable: str | None) -> xr.DataArray:
    header = {key: np.asarray(value).astype(str).item() for key, value in file["header"].attrs.items()}
    keys = (variable if variable in ("Q", "U") and variable in file else "I",) if "I" in file else ("RR", "LL")
    hands = [file[key] for key in keys if key in file and file[key].size]
    if not hands:
        raise InputError(f"{name} holds neither Stokes I nor RR or LL; save the movie in Stokes I")
    _check_size(name, hands[0].shape)
    frames = np.mean([hand[()] for hand in hands], axis=0)
    pixel_uas = float(header["psize"]) / RADIANS_PER_UAS
    north, east = (sky_axis(count, count * pixel_uas) for count in frames.shape[1:])
    ra_deg, dec_deg, frequency_hz = 15 * float(header["ra"]), float(header["dec"]), float(header["rf"])
    target = Target(header["source"], ra_deg, dec_deg, frequency_hz, int(float(header["mjd"])))
    hours = np.asarray(file["times"], float)
    coords = {"y": north, "x": east} | ({"time": hours} if hours.shape == frames.shape[:1] else {})
    return xr.DataArray(frames, coords, _DIMS, name, {"target": target})


def _from_xarray(name: str, source: xr.DataArray | xr.Dataset, variable: str | None) -> xr.DataArray:
    if isinstance(source, xr.Dataset):
        movies = [str(key) for key, values in source.data_vars.items() if values.ndim == 3]
        chosen = [key for key in movies if variable in (None, key)]
        if len(chosen) != 1:
            raise InputError(f"{name} has these variables over (time, y, x): {movies}; name one with variable=")
        source = source[chosen[0]]
    if source.ndim != 3:
        raise InputError(f"{name} has dimensions {source.dims}; a movie needs three, (time, y, x)")
    _check_size(name, source.shape)
    source = source.transpose(..., *(dim for dim in ("y", "x") if {"y", "x"} <= set(source.dims)))
    time, y, x = (source[dim] if dim in source.coords else None for dim in source.dims)
    attrs = {"units": source.attrs.get("units", "")}
    if time is not None and time.dtype.kind == "M":
        day = time.values[0].astype("datetime64[D]")
        attrs["target"] = replace(SGR_A, mjd=int((day - dates_of(0, 0)) // np.timedelta64(1, "D")))
        time = xr.DataArray(time.values - day)
    if time is not None and time.dtype.kind == "m":
        time = xr.DataArray(time.values / np.timedelta64(1, "h"))
    # Axes in a unit of their own, such as gravitational radii, give no size but still give the orientation.
    if x is not None and y is not None:
        source = source.sortby([y, x], ascending=False)
        y, x = (source[dim] for dim in source.dims[1:])
    axes = _converted(time, _HOURS_PER, "h"), _converted(y, _UAS_PER, "uas"), _converted(x, _UAS_PER, "uas")
    coords = {dim: axis for dim, axis in zip(_DIMS, axes, strict=True) if axis is not None}
    return xr.DataArray(source.values, coords, _DIMS, name, attrs)


def _converted(axis: xr.DataArray | None, factors: dict[str, float], default: str) -> np.ndarray | None:
    """An axis in our unit, or None if there is none or its unit is unknown."""
    if axis is None:
        return None
    unit = str(axis.attrs.get("units", default)).strip().lower()
    factor = factors.get(unit) or (factors.get(unit.removesuffix("s")) if len(unit) > 3 else None)
    return np.asarray(axis, float) * factor if factor else None


def _from_fits(name: str, paths: list[Path], stokes: str | None) -> xr.DataArray:
    from ndmd_fast.simulate.fits_frames import on_one_grid, read_frames

    movie = on_one_grid(
        [read_frames(path, stokes, lambda own: _check_size(name, (len(paths), *own))) for path in paths]
    )
    days, said, mjd = movie["time"].values, movie.attrs, SGR_A.mjd
    if np.isfinite(days).all():
        mjd = math.floor(days.min())
        movie = movie.assign_coords(time=24 * (days - mjd)).sortby("time")
    if all(said["pointing_deg"]):
        ra_deg, dec_deg = map(float, said["pointing_deg"])
        target = Target(said["source"], ra_deg, dec_deg, float(said["frequency_hz"] or SGR_A.frequency_hz), mjd)
        movie = movie.assign_attrs(target=target)
    return movie.rename(name)
