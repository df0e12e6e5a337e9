"""FITS images as the frames of a movie. Each file is read by its own header: axes, centre, beam and date."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from astropy import units
from astropy.io import fits
from scipy import ndimage

from ndmd_fast import host
from ndmd_fast.errors import InputError
from ndmd_fast.io.visibilities.uvfits_dates import mjd_of_card

_EAST, _NORTH = ("RA", "GLON"), ("DEC", "GLAT")
_TIMES = ("TIME", "UTC", "TAI", "TT", "MJD")
_STOKES_CODES = {"I": 1, "Q": 2, "U": 3, "V": 4, "RR": -1, "LL": -2, "XX": -5, "YY": -6}
_JANSKYS = {"jy": 1.0, "mjy": 1e-3, "ujy": 1e-6}
_UAS_PER_DEG = 3.6e9
_SAME_PIXEL = 1e-3  # a smaller shift is rounding in the header


@dataclass(frozen=True)
class FitsFrames:
    """The images (count, north, east) of one file, with east on the left and north on top."""

    header: Any
    planes: np.ndarray
    unit: str  # empty once the planes are in Jy/pixel
    days: np.ndarray  # modified Julian dates, or NaN
    east_uas: np.ndarray | None
    north_uas: np.ndarray | None
    centre_deg: tuple[float, float]  # where both offsets are zero
    frequency_hz: float | None


def read_frames(path: Path, stokes: str | None, check_size: Callable[[tuple[int, ...]], None]) -> FitsFrames:
    with host.silenced(), fits.open(path, memmap=False) as hdus:
        image = next((hdu for hdu in hdus if hdu.is_image and hdu.header["NAXIS"] > 1), None)
        if image is None or hdus[0].header.get("GROUPS"):
            raise InputError(f"{path.name} holds no image; visibilities go to `array`, as coverage to copy")
        header = image.header.copy()
        header.extend(hdus[0].header, unique=True)
        kinds = {
            axis: str(header.get(f"CTYPE{axis}", "")).upper().split("-")[0] for axis in range(header["NAXIS"], 0, -1)
        }
        check_size(image.shape)
        east, north = (
            next((axis for axis in kinds if kinds[axis] in names), usual) for names, usual in ((_EAST, 1), (_NORTH, 2))
        )
        _check_axes(path, header, kinds, east, north)
        index = [
            _stokes_plane(path, header, axis, stokes) if kinds[axis] == "STOKES" else slice(None) for axis in kinds
        ]
        order = list(kinds)
        planes = np.moveaxis(image.data[tuple(index)], [order.index(north), order.index(east)], [-2, -1])
        planes = np.array(planes, float).reshape(-1, *planes.shape[-2:])
        beams = _beams_deg2(header, hdus, len(planes))
        days = _days(header, kinds, len(planes))

    east_uas, north_uas = _offsets_uas(header, east), _offsets_uas(header, north)
    unit = str(header.get("BUNIT", ""))
    flux, _, per = (
        unit.lower().replace(" beam-1", "/beam").replace(" pixel-1", "/pixel").replace(" ", "").partition("/")
    )
    if flux in _JANSKYS and per in ("", "pix", "pixel"):
        planes, unit = planes * _JANSKYS[flux], ""
    if east_uas is None or north_uas is None:
        planes, east_uas, north_uas = planes[:, ::-1], None, None  # FITS stores the bottom row first
    else:
        steps = east_uas[1] - east_uas[0], north_uas[1] - north_uas[0]
        if flux in _JANSKYS and per == "beam" and (beams > 0).all():
            planes, unit = (
                planes * (_JANSKYS[flux] * abs(steps[0] * steps[1]) / _UAS_PER_DEG**2 / beams)[:, None, None],
                "",
            )
        across, down = (-1 if step > 0 else 1 for step in steps)
        planes, east_uas, north_uas = planes[:, ::down, ::across], east_uas[::across], north_uas[::down]
    centre = (float(header.get(f"CRVAL{east}", 0)), float(header.get(f"CRVAL{north}", 0)))
    hz = header.get("FREQ") or next((header.get(f"CRVAL{axis}") for axis in kinds if kinds[axis] == "FREQ"), None)
    return FitsFrames(header, planes, unit, days, east_uas, north_uas, centre, hz)


def _check_axes(path: Path, header: Any, kinds: dict[int, str], east: int, north: int) -> None:
    skews = [f"{matrix}{a}_{b}" for matrix in ("PC", "CD") for a, b in ((east, north), (north, east))]
    if any(header.get(key) for key in (f"CROTA{north}", *skews)):
        raise InputError(f"{path.name} is rotated on the sky; regrid it with north up")
    if east == north or min(header[f"NAXIS{axis}"] for axis in (east, north)) < 2:
        raise InputError(f"{path.name} does not have two axes on the sky; check its CTYPE cards")
    if any(
        kind.startswith(("FREQ", "VELO", "VRAD", "VOPT", "WAVE")) and header[f"NAXIS{axis}"] > 1
        for axis, kind in kinds.items()
    ):
        raise InputError(f"the planes of {path.name} are frequencies, not times; save one channel")


def _along(header: Any, axis: int) -> np.ndarray:
    """Offsets from the reference value, in the axis's own unit."""
    step = header.get(f"CD{axis}_{axis}") or header.get(f"CDELT{axis}", 0) * header.get(f"PC{axis}_{axis}", 1)
    count = header[f"NAXIS{axis}"]
    on_sky = str(header.get(f"CTYPE{axis}", "")).upper() not in ("STOKES", *_TIMES)
    return step * (np.arange(1, count + 1) - header.get(f"CRPIX{axis}", (count + 1) / 2 if on_sky else 1))


def _offsets_uas(header: Any, axis: int) -> np.ndarray | None:
    name = str(header.get(f"CUNIT{axis}") or "deg").strip().lower()
    unit = units.Unit({"degrees": "deg", "radians": "rad", "microarcsec": "uas"}.get(name, name), parse_strict="silent")
    offsets = _along(header, axis)
    return offsets * unit.to(units.uas) if offsets.any() and unit.is_equivalent(units.uas) else None


def _stokes_plane(path: Path, header: Any, axis: int, wanted: str | None) -> slice:
    offsets = _along(header, axis)
    codes = (header.get(f"CRVAL{axis}") or 1) + (offsets if offsets.any() else np.arange(len(offsets)))
    for name in (wanted, "I", "RR", "LL", "XX", "YY"):
        if len(found := np.flatnonzero(codes == _STOKES_CODES.get(str(name), np.nan))):
            return slice(found[0], found[0] + 1)
    if len(codes) > 1:
        raise InputError(f"{path.name} has no plane of total intensity; save Stokes I")
    return slice(1)


def _beams_deg2(header: Any, hdus: fits.HDUList, count: int) -> np.ndarray:
    """The area of each plane's beam; zero if the file gives none. AIPS keeps it in the history, CASA in a table."""
    major, minor = header.get("BMAJ", 0), header.get("BMIN", 0)
    if "BEAMS" in hdus and len(table := hdus["BEAMS"].data) >= count:
        major, minor = (np.array(table[name][:count], float) / 3600 for name in ("BMAJ", "BMIN"))
    elif not major:
        for line in map(str, header.get("HISTORY", [])):
            if said := re.match(r"AIPS.*BMAJ= *([\d.E+-]+) +BMIN= *([\d.E+-]+)", line):
                major, minor = float(said[1]), float(said[2])
    return np.broadcast_to(math.pi / math.log(16) * major * minor, count)


def _days(header: Any, kinds: dict[int, str], count: int) -> np.ndarray:
    stated = next((float(header[key]) for key in ("MJD", "MJD-OBS", "MJD-AVG", "MJD-BEG") if key in header), math.nan)
    if math.isnan(stated):
        stated = _day_of(header)
    for axis, kind in kinds.items():
        if kind in _TIMES and header[f"NAXIS{axis}"] == count > 1:
            unit = header.get(f"CUNIT{axis}") or header.get("TIMEUNIT") or ("d" if kind == "MJD" else "s")
            elapsed = (header.get(f"CRVAL{axis}", 0) + _along(header, axis)) * units.Unit(unit).to(units.day)
            return elapsed + header.get("MJDREF", 0 if kind == "MJD" or math.isnan(stated) else stated - elapsed[0])
    return np.full(count, stated if count == 1 else math.nan)


def _day_of(header: Any) -> float:
    text = str(header.get("DATE-OBS") or header.get("DATE-AVG") or header.get("DATE-BEG") or "").strip()
    day = mjd_of_card(text)
    clock = re.match(r"(\d\d):(\d\d)(?::([\d.]+))?", text[11:] or str(header.get("TIME-OBS", "")))
    seconds = np.dot([float(part or 0) for part in clock.groups()], [3600, 60, 1]) if clock else 0
    return math.nan if day is None else day + seconds / 86400


def on_one_grid(names: list[str], files: list[FitsFrames]) -> tuple[np.ndarray, np.ndarray | None, np.ndarray | None]:
    """All planes on the first file's pixels, widened to hold those that are centred elsewhere, and its two axes."""
    first = files[0]
    for name, file in zip(names, files, strict=True):
        if file.planes.shape[1:] != first.planes.shape[1:] or not np.allclose(
            _pixel(file), _pixel(first), rtol=1e-5, atol=0
        ):
            raise InputError(f"{name} has another shape or pixel size than {names[0]}; all frames must agree")
        if file.unit.lower() != first.unit.lower():
            raise InputError(
                f"{name} is in {file.unit or 'Jy'} and {names[0]} in {first.unit or 'Jy'}; "
                "save all in one unit, each with its beam"
            )
    if first.east_uas is None or first.north_uas is None:
        return np.concatenate([file.planes for file in files]), None, None
    shifts = np.array([(_corner_uas(first, first) - _corner_uas(file, first)) / _pixel(first) for file in files])
    shifts = np.where(abs(shifts - np.rint(shifts)) < _SAME_PIXEL, np.rint(shifts), shifts)
    if (apart := (abs(shifts) >= first.planes.shape[1:]).any(axis=1)).any():
        raise InputError(
            f"{names[apart.argmax()]} shows another part of the sky than {names[0]}; check CRVAL and CRPIX"
        )
    before, after = np.ceil(-shifts.min(axis=0)).astype(int), np.ceil(shifts.max(axis=0)).astype(int)
    padded = [np.pad(file.planes, [(0, 0), *zip(before, after, strict=True)]) for file in files]
    # Linear interpolation keeps both the flux and its centroid.
    moved = [
        ndimage.shift(planes, (0, *shift), order=1, mode="grid-constant") if shift.any() else planes
        for planes, shift in zip(padded, shifts, strict=True)
    ]
    north, east = (
        axis[0] + (axis[1] - axis[0]) * np.arange(-left, len(axis) + right)
        for axis, left, right in zip((first.north_uas, first.east_uas), before, after, strict=True)
    )
    return np.concatenate(moved), east, north


def _pixel(file: FitsFrames) -> np.ndarray:
    return np.array([0 if axis is None else axis[0] - axis[1] for axis in (file.north_uas, file.east_uas)])


def _corner_uas(file: FitsFrames, first: FitsFrames) -> np.ndarray:
    """How far north and east of the first file's centre a file's first pixel lies."""
    assert file.north_uas is not None and file.east_uas is not None
    (ra, dec), (first_ra, first_dec) = file.centre_deg, first.centre_deg
    east_deg = (ra - first_ra - 360 * round((ra - first_ra) / 360)) * math.cos(math.radians(first_dec))
    return np.array([file.north_uas[0] + (dec - first_dec) * _UAS_PER_DEG, file.east_uas[0] + east_deg * _UAS_PER_DEG])
