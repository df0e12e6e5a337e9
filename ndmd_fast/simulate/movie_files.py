"""Reading movies as they are stored: eht-imaging's HDF5, FITS frames, NetCDF and xarray objects."""

import glob
import math
import os
import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ndmd_fast.data.units import RADIANS_PER_UAS
from ndmd_fast.errors import InputError
from ndmd_fast.simulate.arrays import SGR_A, Target
from ndmd_fast.simulate.scene import sky_axis

MAX_VALUES = 1 << 30
_FITS, _HDF5, _CLASSIC_NETCDF = b"SIMPLE", b"\x89HDF", b"CDF"
_UAS_PER = {"uas": 1.0, "µas": 1.0, "μas": 1.0, "microarcsec": 1.0, "microarcsecond": 1.0, "mas": 1e3, "arcsec": 1e6}
_UAS_PER |= {"deg": 3.6e9, "degree": 3.6e9, "rad": 1 / RADIANS_PER_UAS, "radian": 1 / RADIANS_PER_UAS}
_HOURS_PER = {"h": 1.0, "hr": 1.0, "hour": 1.0, "min": 1 / 60, "minute": 1 / 60, "d": 24.0, "day": 24.0}
_HOURS_PER |= {"s": 1 / 3600, "sec": 1 / 3600, "second": 1 / 3600}


@dataclass(frozen=True)
class StoredMovie:
    """Frames (time, y, x) in the source's own order, with whatever it says of their axes."""

    name: str
    frames: np.ndarray
    hours: np.ndarray | None = None
    east_uas: np.ndarray | None = None
    north_uas: np.ndarray | None = None
    target: Target | None = None
    foreign_unit: str = ""


def read_movie(source: Any, variable: str | None) -> StoredMovie:
    if isinstance(source, np.ndarray):
        return StoredMovie("the array", source[None] if source.ndim == 2 else source)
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


def _from_container(name: str, path: Path, magic: bytes, variable: str | None) -> StoredMovie:
    import h5py

    if magic.startswith(_HDF5):
        with h5py.File(path, "r") as file:
            if "header" in file and "times" in file:
                return _from_ehtim(name, file, variable)
    engine = "h5netcdf" if magic.startswith(_HDF5) else "scipy"
    with xr.open_dataset(path, engine=engine, decode_timedelta=False) as dataset:
        return _from_xarray(name, dataset, variable)


def _from_ehtim(name: str, file: Any, variable: str | None) -> StoredMovie:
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
    return StoredMovie(name, frames, np.asarray(file["times"], float), east, north, target)


def _from_xarray(name: str, source: xr.DataArray | xr.Dataset, variable: str | None) -> StoredMovie:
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
    target = None
    if time is not None and time.dtype.kind == "M":
        day = time.values[0].astype("datetime64[D]")
        target = replace(SGR_A, mjd=int((day - np.datetime64("1858-11-17")).astype(int)))
        time = xr.DataArray(time.values - day)
    if time is not None and time.dtype.kind == "m":
        time = xr.DataArray(time.values / np.timedelta64(1, "h"))
    hours, east, north = (
        _converted(time, _HOURS_PER, "h"),
        _converted(x, _UAS_PER, "uas"),
        _converted(y, _UAS_PER, "uas"),
    )
    frames = source.values
    if (east is None or north is None) and x is not None and y is not None:
        # Axes in a unit of their own, such as gravitational radii, give no size but still give the orientation.
        frames = source.sortby([y, x], ascending=False).values
    return StoredMovie(name, frames, hours, east, north, target, _foreign(source.attrs.get("units", "")))


def _converted(axis: xr.DataArray | None, factors: dict[str, float], default: str) -> np.ndarray | None:
    """An axis in our unit, or None if there is none or its unit is unknown."""
    if axis is None:
        return None
    unit = str(axis.attrs.get("units", default)).strip().lower()
    factor = factors.get(unit) or (factors.get(unit.removesuffix("s")) if len(unit) > 3 else None)
    return np.asarray(axis, float) * factor if factor else None


def _foreign(unit: object) -> str:
    return "" if str(unit).lower().replace(" ", "") in ("", "jy", "jy/pixel", "jy/pix", "jypixel-1") else str(unit)


def _from_fits(name: str, paths: list[Path], stokes: str | None) -> StoredMovie:
    from ndmd_fast.simulate.fits_frames import on_one_grid, read_frames

    files = [read_frames(path, stokes, lambda shape: _check_size(name, (len(paths), *shape))) for path in paths]
    stack, east, north = on_one_grid([path.name for path in paths], files)
    days, mjd, hours = np.concatenate([file.days for file in files]), SGR_A.mjd, None
    if np.isfinite(days).all():
        order = np.argsort(days, kind="stable")
        mjd = math.floor(days.min())
        stack, hours = stack[order], (days[order] - mjd) * 24
    first, target = files[0], None
    ra_deg, dec_deg = first.header.get("OBSRA", first.centre_deg[0]), first.header.get("OBSDEC", first.centre_deg[1])
    if ra_deg and dec_deg:
        frequency_hz = float(first.frequency_hz or SGR_A.frequency_hz)
        target = Target(str(first.header.get("OBJECT", "")), float(ra_deg), float(dec_deg), frequency_hz, mjd)
    return StoredMovie(name, stack, hours, east, north, target, _foreign(first.unit))
