"""Stokes I and the cross hands, from whichever correlation products were recorded."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ndmd_fast.data import cross_hands
from ndmd_fast.data.checks import listed
from ndmd_fast.errors import InputError

# AIPS Memo 117's codes, which UVH5 shares.
_AIPS_PRODUCTS = dict(enumerate(("I", "Q", "U", "V"), 1))
_AIPS_PRODUCTS |= {-code: name for code, name in enumerate(("RR", "LL", "RL", "LR", "XX", "YY", "XY", "YX"), 1)}
_MOST_PRODUCTS = 16


def product_names(codes: Sequence[float], names: Mapping[Any, str] = _AIPS_PRODUCTS) -> dict[str, int]:
    """Where each product lies along a file's axis of polarisations."""
    if len(codes) > _MOST_PRODUCTS:
        raise InputError(f"its axis of polarisations has {len(codes):,} entries, not up to four; export it again")
    return {names.get(code, f"code {code:g}"): position for position, code in enumerate(codes)}


class Weighted(NamedTuple):
    """Complex values and their inverse variances. Both are zero where there is no measurement."""

    value: np.ndarray
    weight: np.ndarray

    @classmethod
    def of(cls, value: np.ndarray, weight: np.ndarray) -> "Weighted":
        # eht-imaging fills absent products with zeros of infinite weight.
        good = np.isfinite(value) & (weight > 0) & (weight < np.inf)
        if good.all():
            return cls(value, weight)
        return cls(np.where(good, value, 0), np.where(good, weight, 0))

    @classmethod
    def of_sigma(cls, value: np.ndarray, sigma: np.ndarray) -> "Weighted":
        return cls.of(value, np.where(sigma > 0, sigma, np.inf) ** -2.0)

    @property
    def sigma(self) -> np.ndarray:
        return self.weight**-0.5

    def take(self, index: Any) -> "Weighted":
        return Weighted(self.value[index], self.weight[index])

    def averaged(self) -> "Weighted":
        """The weighted mean along the last axis."""
        weight = self.weight.sum(-1)
        return Weighted((self.weight * self.value).sum(-1) / np.where(weight > 0, weight, 1), weight)


def parallel_names(products: Sequence[str]) -> list[str]:
    """The products that measure total intensity."""
    for wanted in (("I",), ("RR", "LL"), ("XX", "YY")):
        if names := [name for name in wanted if name in products]:
            return names
    raise InputError(
        f"it holds only {listed(products)}, which cannot give total intensity; "
        "export Stokes I or a parallel hand (RR, LL, XX, YY)"
    )


def total_intensity(products: Mapping[str, Weighted]) -> Weighted:
    first, *others = (products[name] for name in parallel_names(list(products)))
    if not others:
        return first
    weight = first.weight + others[0].weight
    weighted = first.weight * first.value + others[0].weight * others[0].value
    return Weighted(weighted / np.where(weight > 0, weight, 1), weight)


def without_dropouts(products: Mapping[str, Weighted]) -> tuple[dict[str, Weighted], int]:
    """Flag the parallel hands that are exactly zero, which noise never leaves, and count them."""
    sound, count = dict(products), 0
    for name in parallel_names(list(products)):
        value, weight = products[name]
        if (lost := (value == 0) & (weight > 0)).any():
            sound[name], count = Weighted(value, np.where(lost, 0, weight)), count + int(lost.sum())
    return sound, count


def is_blank(products: Mapping[str, Weighted]) -> bool:
    """Nothing but zeros, as in coverage that waits for a simulation."""
    return not any(hand.value.any() for hand in products.values())


def circular_cross_hands(products: Mapping[str, Weighted]) -> list[Weighted]:
    """RL = Q + iU and LR = Q − iU, or nothing if the products cannot give them."""
    if "RL" in products or "LR" in products:
        one = products["RL" if "RL" in products else "LR"]
        return [products.get(name) or Weighted(0 * one.value, 0 * one.weight) for name in ("RL", "LR")]
    if {"Q", "U"} <= products.keys():
        q, u = products["Q"], products["U"]
    elif {"XX", "YY", "XY", "YX"} <= products.keys():
        # The IAU's axes: X points north and Y east.
        q, u = (
            weighted_sum(0.5, products["XX"], -0.5, products["YY"]),
            weighted_sum(0.5, products["XY"], 0.5, products["YX"]),
        )
    else:
        return []
    return [weighted_sum(1, q, 1j, u), weighted_sum(1, q, -1j, u)]


def weighted_sum(a: complex, first: Weighted, b: complex, second: Weighted) -> Weighted:
    return Weighted.of(
        a * first.value + b * second.value, 1 / (abs(a) ** 2 / first.weight + abs(b) ** 2 / second.weight)
    )


def cross_hand_fields(hands: Sequence[Weighted]) -> dict[str, Any]:
    """The arguments of `Visibilities` for what `circular_cross_hands` gave."""
    if not hands:
        return {}
    rl, lr = hands
    if not (rl.value.any() or lr.value.any()):
        return {"_lineage": cross_hands.Lineage(cross_hands.ZEROS)}
    rl_sigma, lr_sigma = (np.where(hand.value == 0, np.inf, hand.sigma) for hand in hands)  # zeros are dropouts
    return {"rl": rl.value, "lr": lr.value, "rl_sigma": rl_sigma, "lr_sigma": lr_sigma}
