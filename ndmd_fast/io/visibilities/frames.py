"""Bringing a phase centre, and the axes of u and v, to J2000."""

import re
from typing import Any, NamedTuple

import numpy as np

from ndmd_fast.data.checks import warn
from ndmd_fast.errors import InputError

_ASTROPY_FRAMES = ("fk4", "fk4noeterms", "fk5", "gcrs", "galactic", "supergalactic", "barycentricmeanecliptic")


class Frame(NamedTuple):
    """One of astropy's frames; or "apparent"; or "drift", for a direction that is fixed to the ground."""

    name: str = "icrs"
    equinox: float | None = None  # a year; None for that of the observation
    turns_uv: bool = True  # whether u and v follow this frame's north too


def frame_of(system: str, equinox: Any) -> Frame:
    """From a system's name, which may be blank, and an equinox such as 1950.0 or "B1950", by the rules of FITS."""
    stated = re.fullmatch(r"([BJ]?)((?:1[89]|2[0-4])\d\d(?:\.\d*)?)", str(equinox).upper())
    name = system.lower().replace("fk4-no-e", "fk4noeterms").replace("gappt", "apparent")
    if not stated:
        return Frame("apparent" if equinox == -1 else name or "icrs", 1950.0 if name.startswith("fk4") else 2000.0)
    is_old = stated[1] == "B" or (not stated[1] and float(stated[2]) < 1984)
    return Frame(name or ("fk4" if is_old else "fk5"), float(stated[2]))


def in_j2000(longitude_deg: float, latitude_deg: float, frame: Frame, mjd: float) -> tuple[float, float, float]:
    """Right ascension and declination, and how far east of north the v axis then points, in radians."""
    if frame.name == "drift":
        warn(
            "the data are not phased to a point on the sky, so sources drift through the image; phase them in pyuvdata"
        )
        return 0.0, 0.0, 0.0
    # ICRS is within 0.03″ of J2000, and writers use the two names alike. Zeros stand for no position.
    if frame.name == "icrs" or frame[:2] == ("fk5", 2000) or not (longitude_deg or latitude_deg):
        return longitude_deg, latitude_deg, 0.0
    if frame.name not in (*_ASTROPY_FRAMES, "apparent"):
        raise InputError(
            f"its phase centre is in the frame {frame.name!r}; shift it to J2000, as with CASA's phaseshift"
        )
    if not abs(latitude_deg) <= 90:
        raise InputError("its table of sources gives no valid position; export the file again")

    import erfa
    from astropy.coordinates import FK5, SkyCoord, offset_by
    from astropy.time import Time

    night = Time(mjd, format="mjd", scale="tt")
    # The centre, and a point a little north of it.
    longitude, latitude = (each.rad for each in offset_by(*np.radians([longitude_deg, latitude_deg]), 0, [0, 1e-5]))
    if frame.name == "apparent":  # astropy's TETE would fetch tables of the Earth's rotation
        ra, dec, _ = erfa.atic13(longitude + erfa.eo06a(night.jd, 0), latitude, night.jd, 0)
        points = SkyCoord(ra, dec, unit="rad")
    else:
        year = Time(frame.equinox or night.jyear, format="byear" if "fk4" in frame.name else "jyear", scale="tt")
        dates = {"obstime": night} if frame.name == "gcrs" else {"equinox": year}
        points = SkyCoord(longitude, latitude, unit="rad", frame=frame.name, **dates)
    centre, north = points.transform_to(FK5(equinox="J2000"))
    return centre.ra.deg, centre.dec.deg, centre.position_angle(north).rad * frame.turns_uv
