"""The cross hands RL and LR that visibilities may carry beside Stokes I."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ndmd_fast.data.checks import as_numbers, listed, require
from ndmd_fast.errors import InputError

CROSS_COLUMNS = ("rl", "lr", "rl_sigma", "lr_sigma")
ABSENT = "the data hold no cross hands (RL and LR, XY and YX, or Stokes Q and U)"
FLAGGED = "every cross hand is flagged"
ZEROS = "the cross hands are all zero or flagged, as in the EHT's Stokes I releases"
DETACHED = "the cross hands were left out when u and v were replaced without them"


class Lineage(NamedTuple):
    """What `dataclasses.replace` hands on unseen: the rows that the cross hands belong to, or why there are none."""

    absence: str = ABSENT
    rl: np.ndarray | None = None
    u: np.ndarray | None = None
    v: np.ndarray | None = None

    def is_stale(self, rl: Any, u: np.ndarray, v: np.ndarray) -> bool:
        """Whether cross hands were carried over to other rows, by a program that knows only of Stokes I."""
        if self.u is None or self.v is None or rl is not self.rl:
            return False
        return not (np.array_equal(u, self.u) and np.array_equal(v, self.v))


def checked_cross_hands(given: Mapping[str, Any], shape: tuple[int, ...]) -> dict[str, np.ndarray]:
    """The four columns, with zero in place of flagged values."""
    if lacking := [name for name in CROSS_COLUMNS if given[name] is None]:
        raise InputError(
            f"cross hands need all of {listed(CROSS_COLUMNS)}, but lack {listed(lacking)}; "
            "for a hand that was not measured, pass 0 with a sigma of infinity"
        )
    columns = {}
    for name in CROSS_COLUMNS:
        values = as_numbers(name, given[name], np.float64 if name.endswith("sigma") else np.complex128)
        if values.shape not in (shape, ()):
            raise InputError(f"{name} has shape {values.shape} but vis has {shape}; give one entry for each row")
        columns[name] = np.broadcast_to(values, shape)
    for hand in ("rl", "lr"):
        sigma = columns[f"{hand}_sigma"]
        require(f"{hand}_sigma", sigma, sigma > 0, "positive, or infinity where the hand is flagged")
        columns[hand] = np.where(sigma < np.inf, columns[hand], 0)
        require(hand, columns[hand], np.isfinite(columns[hand]), "finite")
    return columns


def turned_round(columns: Mapping[str, np.ndarray], turned: np.ndarray) -> dict[str, np.ndarray]:
    """The cross hands once the `turned` rows have their stations swapped: RL and LR trade places, conjugated."""
    swapped = {}
    for hand, other in (("rl", "lr"), ("lr", "rl")):
        swapped[hand] = np.where(turned, columns[other].conj(), columns[hand])
        swapped[f"{hand}_sigma"] = np.where(turned, columns[f"{other}_sigma"], columns[f"{hand}_sigma"])
    return swapped
