"""An image or a movie of the sky as FITS.

An image has the axes of AIPS and DIFMAP: RA, declination, frequency and Stokes. In a movie, time takes the place of
frequency, which the cards FREQ and RESTFRQ still give. The table TIMES has the date of each frame.
"""

import io
from typing import Any

import numpy as np

from ndmd_fast.data import Visibilities
from ndmd_fast.data.epochs import dates_of
from ndmd_fast.errors import InputError
from ndmd_fast.result.beam import Beam
from ndmd_fast.version import __version__

_UAS_PER_DEGREE = 3600e6
_EVEN_HOURS = 1e-5  # UVFITS rounds times to a few milliseconds


def fits_bytes(
    planes: np.ndarray,  # (stokes, time, y, x) with I first, then Q and U; in Jy/beam if there is a beam
    spread: np.ndarray | None,
    axes: tuple[np.ndarray, np.ndarray, np.ndarray],  # hours, and y and x in µas
    data: Visibilities,
    beam: Beam | None,
) -> bytes:
    from astropy.io import fits

    hours, y, x = axes
    # The first pixel is in the south-east corner.
    rows, columns = np.argsort(y), np.argsort(-x)
    header = fits.Header(_cards(hours, y[rows], x[columns], data, beam))
    header["HISTORY"] = f"NeuralDMD reconstruction by ndmd_fast {__version__}"
    hdus = fits.HDUList([fits.PrimaryHDU(planes[:, :, rows[:, None], columns].astype(np.float32), header)])
    if spread is not None:
        hdus.append(fits.ImageHDU(spread[:, :, rows[:, None], columns].astype(np.float32), header, name="STD"))
    if len(hours) > 1:
        mjd = fits.Column("MJD", "D", unit="d", array=data.mjd + hours / 24)
        dates = fits.Column("DATE", "23A", array=np.datetime_as_string(dates_of(data.mjd, hours)))
        hdus.append(fits.BinTableHDU.from_columns([mjd, dates], name="TIMES"))
    hdus.writeto(buffer := io.BytesIO())
    return buffer.getvalue()


def pixel_step(name: str, axis: np.ndarray) -> float:
    steps = np.diff(axis)
    if not len(steps) or not np.allclose(steps, steps[0], rtol=1e-6, atol=0):
        raise InputError(f"a FITS image needs two or more evenly spaced pixels in {name}; use npix= and fov_uas=")
    return float(steps.mean())


def _cards(hours: np.ndarray, y: np.ndarray, x: np.ndarray, data: Visibilities, beam: Beam | None) -> dict[str, Any]:
    east, north = pixel_step("x", x), pixel_step("y", y)
    ra_deg, band_hz = data.ra_deg % 360, float(np.ptp(data.channel_hz)) + data.bandwidth_hz or 1.0
    axes: list[tuple[str, float, float, float, str]] = [
        ("RA---SIN", ra_deg, east / _UAS_PER_DEGREE, 1 - x[0] / east, "deg"),
        ("DEC--SIN", data.dec_deg, north / _UAS_PER_DEGREE, 1 - y[0] / north, "deg"),
        ("FREQ", data.frequency_hz, band_hz, 1.0, "Hz"),
        ("STOKES", 1.0, 1.0, 1.0, ""),
    ]
    if len(hours) > 1:
        step = (hours[-1] - hours[0]) / (len(hours) - 1)
        is_even = np.allclose(hours, hours[0] + step * np.arange(len(hours)), rtol=0, atol=_EVEN_HOURS)
        axes[2] = ("TIME", 3600 * hours[0], 3600 * step, 1.0, "s") if is_even else ("FRAME", 1.0, 1.0, 1.0, "")
    cards: dict[str, Any] = {}
    for number, axis in enumerate(axes, 1):
        cards |= {
            f"{key}{number}": value
            for key, value in zip(("CTYPE", "CRVAL", "CDELT", "CRPIX", "CUNIT"), axis, strict=True)
        }
    first, mjd = str(dates_of(data.mjd, hours[0])), data.mjd + float(hours[0]) / 24
    cards |= {"RADESYS": "FK5", "EQUINOX": 2000.0, "SPECSYS": "TOPOCENT", "TIMESYS": "UTC", "MJDREF": float(data.mjd)}
    cards |= {"DATE-OBS": first, "MJD-OBS": mjd, "BUNIT": "Jy/pixel" if beam is None else "Jy/beam"}
    cards["RESTFRQ"] = data.frequency_hz
    if beam is not None:
        cards |= {"BMAJ": beam.major_uas / _UAS_PER_DEGREE, "BMIN": beam.minor_uas / _UAS_PER_DEGREE}
        cards["BPA"] = beam.angle_deg
    source = "".join(each if " " <= each <= "~" else "?" for each in data.source)[:68]
    # eht-imaging reads these four in place of the WCS.
    return cards | {"OBJECT": source, "OBSRA": ra_deg, "OBSDEC": data.dec_deg, "FREQ": data.frequency_hz, "MJD": mjd}
