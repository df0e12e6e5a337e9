"""From the feeds that stations have to ideal ones: all of one kind, and if linear, with X north and Y east."""

from collections.abc import Mapping, Sequence
from itertools import product

import numpy as np

from ndmd_fast.data.checks import listed, warn
from ndmd_fast.io.visibilities.hands import Weighted
from ndmd_fast.io.visibilities.stations import Telescope

Products = Mapping[str, Weighted]

# R = (X + iY) / √2 and L = (X − iY) / √2.
_CIRCULAR_OF_LINEAR = np.array([[1, 1j], [1, -1j]]) / np.sqrt(2)
# Between unlike feeds all four products are equally strong; between like ones the cross hands are weak.
_MIXED_POWER_RATIO = 0.5
_NEGLIGIBLE = 1e-4  # files keep angles in single precision


class Feeds:
    """Converts blocks of products, and notes on the way what the user should hear of."""

    def __init__(self, stations: Sequence[str], telescopes: Mapping[str, Telescope]) -> None:
        held = [telescopes.get(name, Telescope()) for name in stations]
        self._stations = np.array(stations)
        self._kinds = [next(iter(each.feeds_deg), "?") for each in held]
        axes = np.array([_linear_axes(each.feeds_deg) for each in held])
        # On a mount that turns, an angle was either taken out with the parallactic angle or is of no use without it.
        # Only X east and Y north is a way of naming the feeds, which tables of fixed dipoles give with any mount.
        turning = np.array([each.mount.lower().startswith(("alt-az", "x-y", "orbiting")) for each in held])
        self._unsettled = turning & ~_are(axes, np.eye(2)) & ~_are(axes, np.eye(2)[::-1])
        self._to_sky = np.where(self._unsettled[:, None, None], np.eye(2), np.linalg.inv(axes))
        self._odd = np.zeros(len(held), bool)
        self._mixed: bool | None = None
        self._warning = ""

    def ideal(self, products: Products, first: np.ndarray, second: np.ndarray) -> tuple[Products, Products]:
        """The products to take Stokes I from, and those for the cross hands. `first` and `second` number stations."""
        if "I" in products:
            return products, products
        own, other = ("RL", "XY") if {"RR", "LL"} & products.keys() else ("XY", "RL")
        is_whole = all(a + b in products for a in own for b in own)
        odd = np.isin(self._kinds, list(other))
        # Where every feed is of the other kind, the table was never filled in or the data were converted.
        if (unlike := odd[first] != odd[second]).any():
            self._odd |= odd
            if self._mixed is None and is_whole:
                self._mixed = _look_mixed(products, own, unlike)
        changes = self._to_sky if own == "XY" else np.broadcast_to(np.eye(2), self._to_sky.shape)
        if self._mixed and is_whole:
            basis = _CIRCULAR_OF_LINEAR if own == "RL" else _CIRCULAR_OF_LINEAR.conj().T
            changes = np.where(odd[:, None, None], basis, changes)
        are_alike = _are(changes, changes[0]).all()
        if not is_whole and not are_alike:
            self._warning = (
                "the stations' linear feeds lie at different angles, and without all four products the baselines "
                "between them lose amplitude; export all four"
            )
        elif is_whole and own == "XY" and self._unsettled.any():
            self._warning = (
                f"the linear feeds of {listed(self._stations[self._unsettled])} are set at an angle on mounts that "
                "turn, and are taken as already calibrated to the sky's axes; if they are not, Q and U are wrong, "
                "so apply the parallactic angle first, as with CASA's applycal(parang=True)"
            )
        if not is_whole or _are(changes, np.eye(2)).all():
            return products, products
        changed = _changed(products, own, changes[first], changes[second])
        # XX + YY does not change if all feeds turn alike, so it then outlives a flagged cross hand.
        return products if are_alike else changed, changed

    def give_warnings(self) -> None:
        odd = f"the feeds of {listed(self._stations[self._odd])} differ from the others' (linear against circular)"
        if self._mixed:
            warn(
                f"{odd}, and were converted as if ideal and unrotated; that holds only if the gain between each "
                "station's two feeds is calibrated, so run PolConvert first or use select(drop_stations=)"
            )
        elif self._odd.any() and self._mixed is None:
            warn(
                f"{odd}, and without all four products their baselines lose 29 % or more of the amplitude; "
                "export all four, or use select(drop_stations=)"
            )
        if self._warning:
            warn(self._warning)


def _linear_axes(feeds_deg: Mapping[str, float]) -> np.ndarray:
    """How much of north and of east the feeds X and Y pick up, as a row for each."""
    x, y = np.radians(np.nan_to_num([feeds_deg.get("X", 0.0), feeds_deg.get("Y", 90.0)], posinf=0, neginf=0))
    if abs(np.sin(y - x)) < 0.5:  # many writers give both feeds the angle of the pair
        y = x + np.pi / 2
    return np.array([[np.cos(x), np.sin(x)], [np.cos(y), np.sin(y)]])


def _are(matrices: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    return (abs(matrices - matrix) < _NEGLIGIBLE).all(axis=(1, 2))


def _look_mixed(products: Products, letters: str, records: np.ndarray) -> bool:
    """Whether the records still mix two bases. PolConvert changes the data, but may leave the antenna table."""
    a, b = list(letters)
    power = {name: np.sum(hand.weight[records] * abs(hand.value[records]) ** 2) for name, hand in products.items()}
    return bool(power[a + b] + power[b + a] > _MIXED_POWER_RATIO * (power[a + a] + power[b + b]))


def _changed(products: Products, letters: str, first: np.ndarray, second: np.ndarray) -> Products:
    """A V Bᴴ, with A and B (records, 2, 2) from `first` and `second`. A flag spreads to all that it has a share in."""
    pairs, changed = list(product(range(2), repeat=2)), {}
    for i, j in pairs:
        value, variance = (np.zeros(products[2 * letters[0]].value.shape, kind) for kind in (complex, float))
        for k, m in pairs:
            hand, share = products[letters[k] + letters[m]], (first[:, i, k] * second[:, j, m].conj())[:, None, None]
            if (counts := abs(share) > _NEGLIGIBLE).any():
                value += share * hand.value
                variance += np.where(counts, abs(share) ** 2 / hand.weight, 0)
        changed[letters[i] + letters[j]] = Weighted.of(value, 1 / variance)
    return changed
