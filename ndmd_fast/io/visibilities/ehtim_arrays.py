"""eht-imaging's table of stations, and the rotation of their feeds that it may have left in the data."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ndmd_fast.data import Antenna
from ndmd_fast.data.antennas import FEED_TURNS, feed_rotation_rad
from ndmd_fast.io.visibilities.hands import Weighted, circular_cross_hands, weighted_sum
from ndmd_fast.io.visibilities.stations import Telescope, antennas_of

ARRAY_COLUMNS = ["site", "x", "y", "z", "fr_par", "fr_elev", "fr_off"]
_MOUNT_OF_TURNS = {turns: mount for mount, turns in FEED_TURNS.items()}


def array_antennas(rows: Iterable[Any]) -> tuple[Antenna, ...]:
    """From rows of `ARRAY_COLUMNS`."""
    telescopes = {
        str(name): Telescope((x, y, z), _MOUNT_OF_TURNS.get((parallactic, elevation), "other"), {"R": feed_deg})
        for name, x, y, z, parallactic, elevation, feed_deg in rows
    }
    if all(each.mount == "equatorial" for each in telescopes.values()):  # it leaves zeros when it reads UVFITS
        telescopes = {name: each._replace(mount="other") for name, each in telescopes.items()}
    return antennas_of(telescopes, telescopes)


def listed_antennas(preamble: str) -> tuple[Antenna, ...]:
    """From a text file's lines of site, x, y, z, two SEFDs, three terms of the feed's angle and four of leakage."""
    sites = [line.split() for line in re.findall(r"\S{1,32}(?: +-?\d+\.\d+){12}", preamble)]
    return array_antennas((site[0], *map(float, site[1:4] + site[6:9])) for site in sites)


def derotated(
    products: Mapping[str, Weighted], rows: Mapping[str, np.ndarray], metadata: Mapping[str, Any]
) -> dict[str, Weighted]:
    """Circular products with the feeds' rotation taken out. The mappings hold fields of `Visibilities`."""
    if "I" in products:
        total, circular = products["I"], products["V"]
        parallel = {"RR": weighted_sum(1, total, 1, circular), "LL": weighted_sum(1, total, -1, circular)}
        products = parallel | dict(zip(("RL", "LR"), circular_cross_hands(products), strict=False))
    known = {antenna.name: antenna for antenna in metadata["antennas"]}
    names, ends = np.unique(np.concatenate([rows["station1"], rows["station2"]]), return_inverse=True)
    hours, frame = np.unique(rows["time"], return_inverse=True)
    antennas = [known.get(name) or Antenna(name) for name in names]
    angles = feed_rotation_rad(antennas, metadata["ra_deg"], metadata["dec_deg"], metadata["mjd"] + hours / 24)
    # A spacecraft, or a station with no mount, was turned by its fixed angle at most.
    angles = np.where(np.isnan(angles), np.radians([antenna.feed_deg for antenna in antennas]), angles)
    first, second = angles[frame, ends.reshape(2, -1)]
    sense = {"R": 1, "L": -1}
    return {
        name: Weighted(hand.value * np.exp(1j * (sense[name[0]] * first - sense[name[1]] * second)), hand.weight)
        for name, hand in products.items()
        if name in ("RR", "LL", "RL", "LR")
    }
