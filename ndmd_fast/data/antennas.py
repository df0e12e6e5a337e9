"""Where the telescopes stand, and how their feeds turn against the sky."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ndmd_fast.data.checks import as_number, as_numbers, listed
from ndmd_fast.errors import InputError

# In the order of their codes in UVFITS: those of AIPS Memo 117, and from "phased" on those of pyuvdata.
MOUNTS = ("alt-az", "equatorial", "orbiting", "x-y", "alt-az+nasmyth-r", "alt-az+nasmyth-l", "phased", "fixed", "other")
# How often the parallactic angle and the elevation count in the angle of a feed.
FEED_TURNS = {"alt-az": (1, 0), "equatorial": (0, 0), "alt-az+nasmyth-r": (1, 1), "alt-az+nasmyth-l": (1, -1)}


@dataclass(frozen=True)
class Antenna:
    """A telescope, as far as its file describes it.

    Attributes:
        name: That of its station, without the mark of a band.
        position_m: Geocentric x, y and z, with x towards Greenwich and y 90° east of it; None if unknown.
        mount: One of `MOUNTS`; "other" if unknown.
        feed_deg: The angle of the R or X feed on its mount, in the sense of north through east.
    """

    name: str
    position_m: tuple[float, float, float] | None = None
    mount: str = "other"
    feed_deg: float = 0.0

    def __post_init__(self) -> None:
        if self.mount not in MOUNTS:
            raise InputError(f"mount must be one of {listed(MOUNTS)}, not {self.mount!r}")
        checked: dict[str, Any] = {"feed_deg": as_number("feed_deg", self.feed_deg, signed=True)}
        if self.position_m is not None:
            position_m = as_numbers("position_m", self.position_m)
            if position_m.shape != (3,) or not np.isfinite(position_m).all() or not position_m.any():
                raise InputError(f"position_m must be a geocentric x, y and z, or None, not {self.position_m!r}")
            checked["position_m"] = tuple(position_m.tolist())
        for name, value in checked.items():
            object.__setattr__(self, name, value)


def sky_axes(ra_deg: float, dec_deg: float, days: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Unit vectors (T, 3) east, north and towards a source at modified Julian dates, in the Earth's turning frame.

    As in eht-imaging, UT1 is taken for UTC and the source is not precessed, which costs 0.014° a year from 2000.
    """
    sidereal_deg = 280.46061837 + 360.98564736629 * (days - 51544.5)
    longitude, dec = np.radians(ra_deg - sidereal_deg % 360), np.radians(dec_deg)
    cos, sin, ones = np.cos(longitude), np.sin(longitude), np.ones_like(longitude)
    east = np.stack([-sin, cos, 0 * ones], axis=1)
    towards = np.stack([np.cos(dec) * cos, np.cos(dec) * sin, np.sin(dec) * ones], axis=1)
    return east, np.cross(towards, east), towards


def feed_rotation_rad(antennas: list[Antenna], ra_deg: float, dec_deg: float, days: np.ndarray) -> np.ndarray:
    """The angle φ (T, antennas) of each feed on the sky, east of north; NaN where position or mount is unknown.

    It multiplies the signal of R by exp(−iφ), and that of L by exp(+iφ).
    """
    east, north, towards = sky_axes(ra_deg, dec_deg, days)
    up = np.array([antenna.position_m or (np.nan,) * 3 for antenna in antennas]).T
    up /= np.linalg.norm(up, axis=0)
    # A feed keeps its angle to the mount's fixed axis: the vertical, or for an X-Y mount the line from west to east.
    axis = np.where([antenna.mount == "x-y" for antenna in antennas], [-up[1], up[0], 0 * up[2]], up)
    angles = np.array([np.arctan2(east @ axis, north @ axis), np.arcsin((towards @ up).clip(-1, 1))])
    turns = np.array([(FEED_TURNS | {"x-y": (1, 0)}).get(each.mount, (np.nan, np.nan)) for each in antennas]).T[:, None]
    return np.where(turns == 0, 0, turns * angles).sum(axis=0) + np.radians([each.feed_deg for each in antennas])
