"""FITS images as the frames of a movie. Each file is read by its own header: axes, centre, beam and date."""

import math
import re
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from astropy import units
from astropy.io import fits
from scipy import ndimage

from ndmd_fast import host
from ndmd_fast.errors import InputError
from ndmd_fast.io.visibilities.uvfits_dates import mjd_of_card

_SKY = ("RA", "GLON"), ("DEC", "GLAT")
_TIMES = ("TIME", "UTC", "TAI", "TT", "MJD")
_SPECTRAL = ("FREQ", "VELO", "VRAD", "VOPT", "WAVE")
_STOKES_CODES = {"I": 1, "Q": 2, "U": 3, "V": 4, "RR": -1, "LL": -2, "XX": -5, "YY": -6}
_JANSKYS = {"jy": 1.0, "mjy": 1e-3, "ujy": 1e-6}
_UNIT_NAMES = {"degrees": "deg", "radians": "rad", "microarcsec": "uas"}
_UAS_PER_DEG = 3.6e9
_SAME_PIXEL = 1e-3  # a smaller shift is rounding in the header


def read_frames(path: Path, stokes: str | None, check_size: Callable[[tuple[int, ...]], None]) -> xr.DataArray:
    """(time, y, x), north up and east left. Times are modified Julian dates or NaN; x and y are in µas, if known."""
    with host.silenced(), fits.open(path, memmap=False) as hdus:
        image = next((hdu for hdu in hdus if hdu.is_image and hdu.header["NAXIS"] > 1), None)
        if image is None or hdus[0].header.get("GROUPS"):
            raise InputError(f"{path.name} holds no image; visibilities go to `array`, as coverage to copy")
        check_size(image.shape)
        header, cube = image.header.copy(), np.array(image.data, float).T
        header.extend(hdus[0].header, unique=True)
        beams, day = _beams_deg2(header, hdus), _day(header)
    types, origins, names = (
        [header.get(f"{card}{axis + 1}") or blank for axis in range(cube.ndim)]
        for card, blank in (("CTYPE", ""), ("CRVAL", 0), ("CUNIT", ""))
    )
    kinds = [str(kind).upper().split("-")[0] for kind in types]
    east, north = (next((k for k, kind in enumerate(kinds) if kind in _SKY[usual]), usual) for usual in (0, 1))
    skews = [f"{matrix}{a + 1}_{b + 1}" for matrix in ("PC", "CD") for a, b in ((east, north), (north, east))]
    if any(header.get(card) for card in (f"CROTA{north + 1}", *skews)):
        raise InputError(f"{path.name} is rotated on the sky; regrid it with north up")
    if east == north or min(cube.shape[east], cube.shape[north]) < 2:
        raise InputError(f"{path.name} does not have two axes on the sky; check its CTYPE cards")

    offsets, days = [_along(header, axis + 1, kind) for axis, kind in enumerate(kinds)], np.array([day])
    for axis, kind in enumerate(kinds):
        if kind == "STOKES":
            cube = cube.take([_stokes_plane(path, (origins[axis] or 1) + offsets[axis], stokes)], axis)
        elif kind.startswith(_SPECTRAL) and cube.shape[axis] > 1:
            raise InputError(f"the planes of {path.name} are frequencies, not times; save one channel")
        elif kind in _TIMES and cube.shape[axis] > 1:
            unit = units.Unit(names[axis] or header.get("TIMEUNIT") or ("d" if kind == "MJD" else "s"))
            days = (origins[axis] + offsets[axis]) * unit.to(units.day)
            days += header.get("MJDREF", 0 if kind == "MJD" or math.isnan(day) else day - days[0])
    planes = np.moveaxis(cube, [east, north], [0, 1]).T.reshape(-1, cube.shape[north], cube.shape[east])
    attrs = {
        "source": str(header.get("OBJECT", "")),
        "centre_deg": (origins[east], origins[north]),
        "pointing_deg": (header.get("OBSRA", origins[east]), header.get("OBSDEC", origins[north])),
        "frequency_hz": header.get("FREQ") or (origins[kinds.index("FREQ")] if "FREQ" in kinds else None),
        "units": str(header.get("BUNIT", "")),
    }
    coords = {"time": days if len(days) == len(planes) else np.full(len(planes), np.nan)}
    for dim, axis in (("x", east), ("y", north)):
        name = str(names[axis] or "deg").strip().lower()
        unit = units.Unit(_UNIT_NAMES.get(name, name), parse_strict="silent")
        if offsets[axis].any() and unit.is_equivalent(units.uas):
            coords[dim] = offsets[axis] * unit.to(units.uas)
    frames = xr.DataArray(planes, coords, ("time", "y", "x"), path.name, attrs)
    if not {"x", "y"} <= set(coords):  # FITS stores the bottom row first
        return _in_janskys(frames.drop_vars(["x", "y"], errors="ignore")[:, ::-1], beams)
    return _in_janskys(frames.sortby(["y", "x"], ascending=False), beams)


def _along(header: fits.Header, axis: int, kind: str) -> np.ndarray:
    """Offsets from the reference value. wcslib would refuse axes in µas, and put a missing origin in the corner."""
    step = header.get(f"CD{axis}_{axis}") or header.get(f"CDELT{axis}", 0) * header.get(f"PC{axis}_{axis}", 1)
    count = header[f"NAXIS{axis}"]
    origin = header.get(f"CRPIX{axis}", 1 if kind in ("STOKES", *_TIMES) else (count + 1) / 2)
    return (step or kind == "STOKES") * (np.arange(1.0, count + 1) - origin)


def _day(header: fits.Header) -> float:
    """The modified Julian date, or NaN."""
    date = str(header.get("DATE-OBS") or header.get("DATE-AVG") or header.get("DATE-BEG") or "").strip()
    if stated := [float(header[card]) for card in ("MJD", "MJD-OBS", "MJD-AVG", "MJD-BEG") if card in header]:
        return stated[0]
    clock = date[11:] or str(header.get("TIME-OBS", "00:00"))
    elapsed = pd.to_timedelta(clock.rstrip("Z") + ":00" * (clock.count(":") < 2), errors="coerce")
    return (mjd_of_card(date) or math.nan) + elapsed.total_seconds() / 86400


def _stokes_plane(path: Path, codes: np.ndarray, wanted: str | None) -> int:
    for name in (wanted, "I", "RR", "LL", "XX", "YY"):
        if len(found := np.flatnonzero(codes == _STOKES_CODES.get(str(name), np.nan))):
            return found[0]
    if len(codes) > 1:
        raise InputError(f"{path.name} has no plane of total intensity; save Stokes I")
    return 0


def _beams_deg2(header: fits.Header, hdus: fits.HDUList) -> np.ndarray:
    """The area of each plane's beam, or of one for all; zero if none. AIPS keeps it in the history, CASA in a table."""
    major, minor = header.get("BMAJ", 0), header.get("BMIN", 0)
    if "BEAMS" in hdus:
        major, minor = (np.array(hdus["BEAMS"].data[name], float) / 3600 for name in ("BMAJ", "BMIN"))
    elif not major:
        for line in map(str, header.get("HISTORY", [])):
            if said := re.match(r"AIPS.*BMAJ= *([\d.E+-]+) +BMIN= *([\d.E+-]+)", line):
                major, minor = float(said[1]), float(said[2])
    return np.atleast_1d(math.pi / math.log(16) * major * minor)


def _in_janskys(frames: xr.DataArray, beams_deg2: np.ndarray) -> xr.DataArray:
    """For each pixel, if its unit and its beam allow."""
    flux, _, per = re.sub(r" (beam|pixel)-1", r"/\1", frames.attrs["units"].lower()).replace(" ", "").partition("/")
    factor = np.array([_JANSKYS.get(flux, 0.0)])
    if per == "beam" and "x" in frames.coords and (beams_deg2 > 0).all():
        factor, per = factor * _pixel(frames).prod() / _UAS_PER_DEG**2 / beams_deg2[: len(frames)], ""
    if not factor.all() or per not in ("", "pix", "pixel"):
        return frames
    return frames.copy(data=frames.values * factor[:, None, None]).assign_attrs(units="Jy")


def on_one_grid(files: list[xr.DataArray]) -> xr.DataArray:
    """All planes on the first file's pixels, widened to hold those that are centred elsewhere."""
    first = files[0]
    for file in files:
        if file.shape[1:] != first.shape[1:] or not np.allclose(_pixel(file), _pixel(first), rtol=1e-5, atol=0):
            raise InputError(f"{file.name} has another shape or pixel size than {first.name}; all frames must agree")
        if (file.attrs["units"] or "Jy").lower() != (first.attrs["units"] or "Jy").lower():
            raise InputError(
                f"{file.name} is in {file.attrs['units'] or 'Jy'} and {first.name} in {first.attrs['units'] or 'Jy'}; "
                "save all in one unit, each with its beam"
            )
    if "x" not in first.coords:
        return xr.concat(files, "time")
    shifts = np.array([(_corner_uas(first, first) - _corner_uas(file, first)) / _pixel(first) for file in files])
    shifts = np.where(abs(shifts - np.rint(shifts)) < _SAME_PIXEL, np.rint(shifts), shifts)
    if (apart := (abs(shifts) >= first.shape[1:]).any(axis=1)).any():
        raise InputError(
            f"{files[apart.argmax()].name} shows another part of the sky than {first.name}; check CRVAL and CRPIX"
        )
    margins = np.ceil([-shifts.min(axis=0), shifts.max(axis=0)]).astype(int).T
    # Linear interpolation keeps both the flux and its centroid.
    planes = [
        ndimage.shift(np.pad(file.values, [(0, 0), *margins]), (0, *shift), order=1, mode="grid-constant")
        for file, shift in zip(files, shifts, strict=True)
    ]
    coords = {"time": np.concatenate([file["time"] for file in files])}
    for name, step, (before, after) in zip("yx", _pixel(first), margins, strict=True):
        coords[name] = first[name].values[0] - step * np.arange(-before, first.sizes[name] + after)
    return xr.DataArray(np.concatenate(planes), coords, first.dims, attrs=first.attrs)


def _pixel(file: xr.DataArray) -> np.ndarray:
    return np.array([-np.diff(file[name][:2])[0] for name in "yx"])


def _corner_uas(file: xr.DataArray, first: xr.DataArray) -> np.ndarray:
    """How far north and east of the first file's centre a file's first pixel lies."""
    (ra, dec), (first_ra, first_dec) = file.attrs["centre_deg"], first.attrs["centre_deg"]
    east_deg = (ra - first_ra - 360 * round((ra - first_ra) / 360)) * math.cos(math.radians(first_dec))
    return np.array([file["y"][0], file["x"][0]]) + np.array([dec - first_dec, east_deg]) * _UAS_PER_DEG
