"""Which rows close into triangles and quadrangles."""

import math
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ndmd_fast.data import Visibilities

# Each closure as its legs, which are pairs of corners, and each leg's sign.
_TRIANGLES = np.array([[(0, 1), (1, 2), (0, 2)]]), np.array([1, 1, -1])
_QUADRANGLES = (
    np.array([[(0, 1), (2, 3), (0, 2), (1, 3)], [(0, 1), (2, 3), (0, 3), (1, 2)], [(0, 2), (1, 3), (0, 3), (1, 2)]]),
    np.array([1, 1, -1, -1]),
)


class ClosureSet(NamedTuple):
    legs: np.ndarray  # (K, 3 or 4) row numbers
    signs: np.ndarray  # the same shape: closure = Σ sign × (phase or log-amplitude of the leg)
    independent: int  # how many of them are not sums of others, if every station pair is measured


def find_closures(data: Visibilities, corners: int, most: int) -> ClosureSet:
    """All triangles (`corners` = 3) or quadrangles (4), or a fixed, uniform sample of about `most` if there are more.

    All of them, unlike a minimal set, give a χ² that does not depend on the order of the stations.
    """
    index, stations, snapshot = data.index, len(data.index.stations), _snapshots(data)

    # Corners are numbered snapshot × stations + station, so those of one snapshot lie together, in order.
    ends = np.sort([index.station1, index.station2], axis=0)
    present, corner = np.unique(snapshot * stations + ends, return_inverse=True)
    _, firsts, sizes = np.unique(present // stations, return_index=True, return_counts=True)
    first, second = corner.reshape(2, -1)
    row_of = np.full((len(present), sizes.max()), -1, np.int32)  # by a leg's first corner, and how far on its second is
    row_of[first, second - first] = np.arange(len(first))
    shapes, signs = _TRIANGLES if corners == 3 else _QUADRANGLES
    polygons = _choose_corners(firsts, sizes, corners, most // len(shapes))
    first, second = (polygons.take(shapes[..., end].ravel(), 1) for end in (0, 1))
    legs = row_of.take(first * (row_of.shape[1] - 1) + second).reshape(-1, corners)
    legs = legs[(legs >= 0).all(1)].astype(int)

    signs = np.broadcast_to(signs, legs.shape)
    if corners == 3:
        signs = np.where(index.station1[legs] < index.station2[legs], signs, -signs)
    baselines = np.bincount(snapshot)
    independent = int(np.maximum(baselines - sizes + (corners == 3), 0).sum())
    return ClosureSet(legs, signs, min(max(independent, 1), len(legs)))


def _snapshots(data: Visibilities) -> np.ndarray:
    """Number the groups in which no baseline repeats: a frame's lowest channel, its next, and so on."""
    frame, baseline = data.index.frame, data.index.baseline
    order = np.lexsort((np.hypot(data.u, data.v), baseline, frame))
    begins = np.r_[True, (np.diff(frame[order]) != 0) | (np.diff(baseline[order]) != 0)]
    places = np.arange(len(order))
    repeat = np.empty_like(places)
    repeat[order] = places - np.maximum.accumulate(places * begins)
    return np.unique(frame * (repeat.max() + 1) + repeat, return_inverse=True)[1]


def _choose_corners(firsts: np.ndarray, sizes: np.ndarray, corners: int, most: int) -> np.ndarray:
    """Ascending choices of `corners` from each run firsts[k] : firsts[k] + sizes[k]."""
    counts = {int(size): math.comb(int(size), corners) * int((sizes == size).sum()) for size in np.unique(sizes)}
    total, rng = sum(counts.values()), np.random.default_rng(0)
    chosen = [np.empty((0, corners), int)]
    for size, count in counts.items():
        starts = firsts[sizes == size]
        if count and total <= most:
            choices = np.array(list(combinations(range(size), corners)))
            chosen.append((starts[:, None, None] + choices).reshape(-1, corners))
        elif count:
            draws = round(most * count / total)
            chosen.append(rng.choice(starts, draws)[:, None] + _random_subsets(rng, size, corners, draws))
    return np.concatenate(chosen)


def _random_subsets(rng: np.random.Generator, size: int, members: int, draws: int) -> np.ndarray:
    """Floyd's algorithm, for many draws at once."""
    subsets = np.empty((draws, members), int)
    for k, top in enumerate(range(size - members, size)):
        pick = rng.integers(top + 1, size=draws)
        subsets[:, k] = np.where((subsets[:, :k] == pick[:, None]).any(1), top, pick)
    return np.sort(subsets)
