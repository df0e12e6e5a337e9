"""eht-imaging's table of stations, and the rotation of their feeds that it may have left in the data."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ndmd_fast.data import Antenna
from ndmd_fast.data.antennas import FEED_TURNS
from ndmd_fast.io.visibilities.feed_rotation import feed_angles_rad, without_rotation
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
    ends, days = np.array([rows["station1"], rows["station2"]]), metadata["mjd"] + rows["time"] / 24
    angles_rad = feed_angles_rad(metadata["antennas"], ends, metadata["ra_deg"], metadata["dec_deg"], days)
    return without_rotation(products, angles_rad)
