"""A file's table of antennas: the stations' names, and what it says of each."""

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ndmd_fast.data import Antenna, site_of
from ndmd_fast.data.antennas import MOUNTS
from ndmd_fast.data.checks import listed, warn

X_EAST_DEG = {"X": 90.0, "Y": 0.0}
LEAST_RADIUS_M = 6e6  # anything nearer the Earth's centre is a blank, or an offset from a place that is not given


class Telescope(NamedTuple):
    """A row of the table, unchecked."""

    position_m: Any = (0, 0, 0)
    mount: str = "other"
    feeds_deg: Mapping[str, float] = {}  # the angle of each feed, by its letter: R and L, or X and Y


def antennas_of(telescopes: Mapping[str, Telescope], stations: Iterable[str]) -> tuple[Antenna, ...]:
    """Those of `stations` of which the table says anything."""
    antennas = {}
    for name in sorted(telescopes.keys() & set(stations)):
        position_m, mount, feeds_deg = telescopes[name]
        placed = LEAST_RADIUS_M < np.linalg.norm(position_m) < np.inf
        mount, feed_deg = mount.strip().lower(), feeds_deg.get("R", feeds_deg.get("X", 0.0))
        antennas[site_of(name)] = Antenna(
            site_of(name),
            position_m if placed else None,
            mount if mount in MOUNTS else "other",
            feed_deg if np.isfinite(feed_deg) else 0.0,
        )
    return tuple(antenna for site, antenna in antennas.items() if antenna != Antenna(site))


def distinct_names(numbers: Iterable[Any], names: list[str]) -> dict[Any, str]:
    """A name for each antenna number. Files cut names short or leave them blank, so two antennas can share one."""
    uses = Counter(names)
    return {
        number: name
        if name and uses[name] == 1
        else f"{name}{'-' if name else '#' * (f'{number:g}' in uses)}{number:g}"
        for number, name in zip(numbers, names, strict=False)
    }


def stations_by_number(
    tables: Mapping[int, Mapping[Any, str]], antennas: np.ndarray, subarrays: Any = 1
) -> tuple[list[str], np.ndarray]:
    """The stations, and where each of `antennas` is among them. One that its subarray's table lacks gets a number."""
    pairs, inverse = np.unique(subarrays * 2**32 + antennas.astype(np.int64), return_inverse=True)
    places = [divmod(pair, 2**32) for pair in pairs.tolist()]
    only = next(iter(tables.values())) if len(tables) == 1 else {}
    named = [(tables.get(subarray, only).get(number), number) for subarray, number in places]
    if tables and (unknown := sorted({number for name, number in named if name is None})):
        warn(f"antennas {listed(unknown)} are not in the file's antenna table, so they are named by their numbers")
    taken = {name for name, _ in named}
    filled = [name or f"{'#' * (str(number) in taken)}{number}" for name, number in named]
    stations, positions = np.unique(filled, return_inverse=True)
    return stations.tolist(), positions[inverse.reshape(antennas.shape)]
