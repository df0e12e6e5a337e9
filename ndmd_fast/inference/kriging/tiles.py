"""Many places as small tiles, so that kriging them takes a few terms each, however many stations there are.

A kernel is smooth but at its own station. Over a tile, those of all the distant stations are close to polynomials,
which follow from their values at a few nodes. Only the stations in and around the tile are summed one by one.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.polynomial.polynomial import polyvander

from ndmd_fast.priors.covariance import SAME_PLACE, distances

SMALL_TILE = 1024  # places; fewer are not halved
_WORTH_HALVING = 150_000  # places × near stations. Half as many terms take as long as the setting up of a tile.
_ORDER = 5  # nodes along each side
_NEAR = 1.8  # times as far from the middle as the corners
_TERMS_AT_ONCE = 1 << 16  # so that they stay in the cache
_CHEBYSHEV = np.cos(np.pi * (np.arange(_ORDER) + 0.5) / _ORDER)
_LAGRANGE = np.linalg.inv(polyvander(_CHEBYSHEV, _ORDER - 1)).T  # (node, power)
_NODES = np.stack(np.meshgrid(_CHEBYSHEV, _CHEBYSHEV, indexing="ij"), axis=2).reshape(-1, 2)
# The polynomials are worst in the corners, and between the nodes along the edges.
_PROBES = np.array([[1, 1], [1, -1], [-1, 1], [-1, -1], [1, 0.3], [-0.3, 1], [-1, -0.3], [0.3, -1]])

Locate = Callable[[np.ndarray], np.ndarray]  # from points (n, 2) to the covariance's positions (n, 3)


def _node_weights(across: np.ndarray, dtype: type = float) -> np.ndarray:
    """(n, q) at places (2, n) in a tile."""
    x, y = (_LAGRANGE @ polyvander(across, _ORDER - 1).transpose(0, 2, 1)).astype(dtype)
    return (x[:, None] * y).reshape(-1, across.shape[1]).T


_AT_PROBES = _node_weights(_PROBES.T)


@dataclass(frozen=True, eq=False)
class Tile:
    """Attributes:
    rows: The numbers of its places.
    near: (P,) whether each station is summed on its own.
    at_nodes: (..., q, K) the terms of the distant stations. One node serves if all the stations are near.
    across: (2, n) where each place lies in the tile, from −1 to 1; None with one node.
    """

    rows: np.ndarray
    near: np.ndarray
    at_nodes: np.ndarray
    across: np.ndarray | None = None

    def parts(self, dtype: type) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The numbers of some places, and the nodes' weights (n, q) at them."""
        size = _TERMS_AT_ONCE // (int(self.near.sum()) + 8)
        for start in range(0, len(self.rows), size):
            rows = self.rows[start : start + size]
            if self.across is None:
                yield rows, np.ones((len(rows), 1), dtype)
            else:
                yield rows, _node_weights(self.across[:, start : start + size], dtype)


class Summand(Protocol):
    """What is summed over the stations: K terms, in any number of layers."""

    def terms(self, positions: np.ndarray) -> np.ndarray:
        """(..., n, K)"""

    def columns(self, near: np.ndarray) -> np.ndarray:
        """(K,) which terms belong to the stations in this mask."""

    def bears(self, terms: np.ndarray, errors: np.ndarray) -> bool:
        """Whether the sum is as good with these errors in its terms."""


def tiles(
    points: np.ndarray, locate: Locate, stations: np.ndarray, summand: Summand, small: int = SMALL_TILE
) -> Iterator[Tile]:
    """Halve the points (n, 2) until few stations are near each part and it passes its check, or until it is `small`.

    One exact tile takes the parts that would save nothing, or fail: for data with little noise, the terms are large
    and cancel.
    """
    pending, rest = [(np.arange(len(points)), np.ascontiguousarray(points.T))], []
    if len(points) <= small or len(stations) <= len(_NODES) or len(points.T) > 2:  # covariates are not smooth
        rest.append(pending.pop()[0])
    while pending:
        rows, axes = pending.pop()
        low, high = axes.min(1), axes.max(1)
        centre, half = (high + low) / 2, (high - low) / 2
        positions = locate(centre + half * np.concatenate([_NODES, _PROBES]))
        grid = positions[: len(_NODES)].reshape(_ORDER, _ORDER, 3)
        middle, last = grid[_ORDER // 2, _ORDER // 2, None], len(rows) <= small
        near = distances(middle, stations)[0] <= _NEAR * distances(middle, positions).max() + 2 * SAME_PLACE
        if near.sum() + len(_NODES) < len(stations) and (last or len(rows) * near.sum() < _WORTH_HALVING):
            at_nodes, probed = np.split(summand.terms(positions), [len(_NODES)], axis=-2)
            distant = ~summand.columns(near)
            if summand.bears(probed, (_AT_PROBES @ at_nodes - probed) * distant):
                yield Tile(rows, near, at_nodes * distant, (axes - centre[:, None]) / half.clip(1e-300)[:, None])
                continue
        if last:
            rest.append(rows)
            continue
        longer = np.argmax([np.square(np.diff(grid, axis=axis)).sum() for axis in (0, 1)])
        order = np.argpartition(axes[longer], len(rows) // 2)
        pending += [(rows[part], axes.take(part, axis=1)) for part in np.split(order, [len(rows) // 2])]
    if rest:
        near = np.ones(len(stations), bool)
        yield Tile(np.concatenate(rest), near, summand.terms(stations[:1]) * ~summand.columns(near))
