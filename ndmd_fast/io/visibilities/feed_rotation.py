"""The rotation of circular feeds against the sky: whether it is still in the data, and taking it out.

It turns RR by φ₂ − φ₁, LL by the opposite, and RL by −φ₁ − φ₂.
"""

from collections.abc import Mapping

import numpy as np

from ndmd_fast.data import Antenna
from ndmd_fast.data.antennas import feed_rotation_rad
from ndmd_fast.io.visibilities.hands import Weighted

DEROTATED = "took out the rotation of the feeds"
_SENSE = {"R": 1, "L": -1}
# What it must add to the rows that are in phase: more than noise can, and either this share of those that were,
# or so many times those that are still not.
_DETECTION, _SHARE, _TIMES = 25.0, 0.2, 3.0


def feed_angles_rad(
    antennas: tuple[Antenna, ...], ends: np.ndarray, ra_deg: float, dec_deg: float, days: np.ndarray
) -> np.ndarray:
    """(2, N) for the names `ends` of each row's stations."""
    known, (names, station), (dates, frame) = (
        {antenna.name: antenna for antenna in antennas},
        np.unique(ends, return_inverse=True),
        np.unique(days, return_inverse=True),
    )
    own = [known.get(name) or Antenna(name) for name in names]
    angles = feed_rotation_rad(own, ra_deg, dec_deg, dates)
    # A spacecraft, or a station with no mount, was turned by its fixed angle at most.
    angles = np.where(np.isnan(angles), np.radians([antenna.feed_deg for antenna in own]), angles)
    return angles[frame, station.reshape(2, -1)]


def without_rotation(products: Mapping[str, Weighted], angles_rad: np.ndarray) -> dict[str, Weighted]:
    """The circular products, whose first axis is that of the rows."""
    return {
        name: Weighted((hand.value.T * np.exp(1j * ([_SENSE[name[0]], -_SENSE[name[1]]] @ angles_rad))).T, hand.weight)
        for name, hand in products.items()
        if name in ("RR", "LL", "RL", "LR")
    }


def holds_rotation(hands: np.ndarray, angles_rad: np.ndarray, group: np.ndarray) -> bool:
    """Whether the phase of `hands` = RR conj(LL) follows 2(φ₂ − φ₁), beside a constant of each `group`."""

    def in_phase(phase: np.ndarray) -> float:
        sums = np.hypot(np.bincount(group, np.cos(phase)), np.bincount(group, np.sin(phase)))
        return float((sums**2 / np.bincount(group)).sum())

    before, after = (in_phase(np.angle(hands) + turns * (angles_rad[0] - angles_rad[1])) for turns in (0, 2))
    return after - before > max(_DETECTION, min(_SHARE * before, _TIMES * (len(hands) - after)))
