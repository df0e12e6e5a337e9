"""Baselines between a station with linear feeds and one with circular feeds."""

from collections.abc import Mapping

import numpy as np

from ndmd_fast.io.visibilities.hands import Weighted

# R = (X + iY) / √2 and L = (X − iY) / √2.
_CIRCULAR_OF_LINEAR = np.array([[1, 1j], [1, -1j]]) / np.sqrt(2)
# Between unlike feeds all four products are equally strong; between like ones the cross hands are weak.
_MIXED_POWER_RATIO = 0.5


def feed_letters(products: Mapping[str, Weighted]) -> str:
    """ "RL" or "XY" if all four products of that basis are there."""
    return next((pair for pair in ("RL", "XY") if all(a + b in products for a in pair for b in pair)), "")


def look_mixed(products: Mapping[str, Weighted], records: np.ndarray) -> bool:
    """Whether the records still mix two bases. PolConvert changes the data, but may leave the antenna table."""
    a, b = list(feed_letters(products))
    power = {name: np.sum(hand.weight[records] * abs(hand.value[records]) ** 2) for name, hand in products.items()}
    return bool(power[a + b] + power[b + a] > _MIXED_POWER_RATIO * (power[a + a] + power[b + b]))


def in_one_basis(products: Mapping[str, Weighted], first: np.ndarray, second: np.ndarray) -> dict[str, Weighted]:
    """Convert the records whose `first` or `second` station has the other kind of feed than the products' names."""
    letters = feed_letters(products)
    change = _CIRCULAR_OF_LINEAR if letters == "RL" else _CIRCULAR_OF_LINEAR.conj().T
    value, weight = (
        np.array([[products[a + b][part] for b in letters] for a in letters]) for part in (0, 1)
    )  # each (2, 2, records, ...)
    variance = 1 / weight
    value[:, :, first] = np.einsum("ac,cb...->ab...", change, value[:, :, first])
    variance[:, :, first] = variance[:, :, first].mean(axis=0, keepdims=True)
    value[:, :, second] = np.einsum("bc,ac...->ab...", change.conj(), value[:, :, second])
    variance[:, :, second] = variance[:, :, second].mean(axis=1, keepdims=True)
    return {
        a + b: Weighted.of(value[i, j], 1 / variance[i, j])
        for i, a in enumerate(letters)
        for j, b in enumerate(letters)
    }
