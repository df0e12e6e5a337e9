"""A large network as overlapping patches, so that kriging takes time in proportion to the number of stations."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

WHOLE_STATIONS = 208  # A network up to this size is one patch.
_CORE_STATIONS, _PATCH_STATIONS, _DISTANT_STATIONS = 80, 160, 12
_PROBES = 160


@dataclass(frozen=True, eq=False)
class Patch:
    """`members` are the stations that inform it. The first `own` of them belong to no other patch's core."""

    members: np.ndarray
    own: int

    @property
    def core(self) -> np.ndarray:
        return self.members[: self.own]


@dataclass(frozen=True, eq=False)
class _Split:
    """A plane between two halves. Within `width` of it, both have a say."""

    axis: int
    place: float
    width: float
    below: "_Split | int"
    above: "_Split | int"


class Patches:
    """The leaves of a k-d tree over the stations (P, 3), each with the stations around it."""

    def __init__(self, positions: np.ndarray) -> None:
        self._positions = positions
        self._cores: list[np.ndarray] = []
        everyone = np.arange(len(positions))
        self._root = self._divide(everyone, WHOLE_STATIONS)
        self.all = [Patch(everyone, len(everyone))] if len(self._cores) == 1 else self._surround()

    def blend(self, places: np.ndarray) -> Iterator[tuple[Patch, np.ndarray, np.ndarray]]:
        """Each patch with the places that it reaches, and its weight at them. The weights are smooth and sum to one."""
        for number, reached, weights in self._descend(self._root, places, np.arange(len(places)), np.ones(len(places))):
            yield self.all[number], reached, weights

    def _divide(self, stations: np.ndarray, most: int) -> _Split | int:
        if len(stations) <= most:
            self._cores.append(stations)
            return len(self._cores) - 1
        positions = self._positions[stations]
        axis = int(positions.std(0).argmax())
        order, half = np.argsort(positions[:, axis], kind="stable"), len(stations) // 2
        along, reach = positions[order, axis], round(len(stations) ** 0.5 / 2)
        width = max((along[half + reach] - along[half - 1 - reach]) / 2, 1e-12)
        below, above = (self._divide(stations[part], _CORE_STATIONS) for part in (order[:half], order[half:]))
        return _Split(axis, (along[half - 1] + along[half]) / 2, width, below, above)

    def _descend(
        self, node: _Split | int, places: np.ndarray, reached: np.ndarray, weights: np.ndarray
    ) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        if not len(reached):
            return
        if isinstance(node, int):
            yield node, reached, weights
            return
        across = ((places[reached, node.axis] - node.place) / node.width).clip(-1, 1)
        upper = 0.5 + 0.75 * across - 0.25 * across**3
        for half, share in ((node.below, 1 - upper), (node.above, upper)):
            yield from self._descend(half, places, reached[share > 0], (weights * share)[share > 0])

    def _surround(self) -> list[Patch]:
        """Members are the nearest stations to points all over a patch's region, the gaps between clusters included."""
        from scipy.spatial import KDTree

        positions, rng = self._positions, np.random.default_rng(0)
        tree, count = KDTree(positions), _PROBES * len(self._cores)
        first = rng.integers(len(positions), size=count)
        towards = positions[rng.integers(len(positions), size=count)] - positions[first]
        probes = np.r_[positions, positions[first] + rng.random((count, 1)) ** 3 * towards]
        regions = self._descend(self._root, probes, np.arange(len(probes)), np.ones(len(probes)))
        reached = {number: rows for number, rows, _ in regions}
        patches = []
        for number, core in enumerate(self._cores):
            by_rank = tree.query(np.r_[positions[core], probes[reached.get(number, core)]], 24)[1].T.ravel()
            distant = rng.choice(len(positions), _DISTANT_STATIONS, replace=False)
            candidates = np.r_[core, distant, by_rank]
            members = candidates[np.sort(np.unique(candidates, return_index=True)[1])]
            patches.append(Patch(members[:_PATCH_STATIONS], len(core)))
        return patches
