"""How the emission moves from one epoch to the next.

Each image is reduced to its flux against distance from the core, and the bumps of neighbouring profiles are matched
by dynamic programming: first for one speed at each distance that suits all epochs, then pair by pair around that.
"""

import numpy as np
import torch
from torch import Tensor

from ndmd_fast.sky.jets.components import covariances
from ndmd_fast.sky.jets.settings import SETTINGS

_STEP = 0.1  # fringes, of the profiles and of the shifts that are tried


def displacements(images: list[Tensor], times: np.ndarray, axis: Tensor) -> list[tuple[Tensor, Tensor]]:
    """For each gap, how far each component moves over it: those of the earlier image, and those of the later (K, 2).

    The cores are at the origin, and components move along their radius.
    """
    from scipy.ndimage import gaussian_filter1d

    signed = [(image[:, 1:3].norm(dim=1) * (1 - 2 * (image[:, 1:3] @ axis < 0))).numpy() for image in images]
    radii = np.arange(min(0, *map(min, signed)) - 3, max(0, *map(max, signed)) + 3, _STEP)
    features = [_features(image, own, radii) for image, own in zip(images, signed, strict=True)]
    shifts = np.arange(round(SETTINGS.travel[0] / _STEP), round(SETTINGS.travel[1] / _STEP) + 1) * _STEP
    lengths = np.diff(times) / np.median(np.diff(times))
    unit = np.square(features).sum(1).mean() * _STEP / 10 + 1e-30  # a jet has features over some ten fringes

    def moved(epoch: int, shift: np.ndarray) -> Tensor:
        own = signed[epoch]
        step = np.interp(own, np.maximum.accumulate(radii - shift / 2), shift)
        stretch = step / np.where(abs(own) > SETTINGS.still_core, own, np.inf)
        return images[epoch][:, 1:3] * torch.tensor(stretch)[:, None]

    pairs = zip(features[:-1], features[1:], lengths, strict=True)
    costs = [_mismatch(first, second, radii, shifts * length) / unit for first, second, length in pairs]
    usual = _best_path(sum(costs) / np.sqrt(len(costs)) + SETTINGS.shift_cost * np.abs(shifts), shifts)
    moves = []
    for gap, cost in enumerate(costs):
        shift = lengths[gap] * _best_path(cost + 5 * SETTINGS.shift_cost * np.abs(shifts - usual[:, None]), shifts)
        shift = gaussian_filter1d(shift * np.sign(radii), 0.3 / _STEP)
        moves.append((moved(gap, shift), -moved(gap + 1, -shift)))
    return moves


def _features(image: Tensor, signed: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """The bumps of the flux along the jet, whose components lie at these `signed` radii."""
    from scipy.ndimage import gaussian_filter1d

    (blur, trend), angle = SETTINGS.feature_scales, np.arctan2(image[:, 2].numpy(), image[:, 1].numpy())
    xx, xy, yy = covariances(image).numpy().T
    variance = xx * np.cos(angle) ** 2 + xy * np.sin(2 * angle) + yy * np.sin(angle) ** 2 + blur**2
    shares = np.exp(-0.5 * (radii[:, None] - signed) ** 2 / variance) / np.sqrt(variance)
    level = (shares @ (image[:, 0] / image[:, 0].sum()).numpy()) ** SETTINGS.feature_power
    return level - gaussian_filter1d(level, trend / _STEP, mode="constant")


def _mismatch(first: np.ndarray, second: np.ndarray, radii: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """(radius halfway, outward shift)."""
    half = np.sign(radii)[:, None] * shifts / 2
    before, after = radii[:, None] - half, radii[:, None] + half
    cost = (np.interp(before, radii, first) - np.interp(after, radii, second)) ** 2
    # A knot that left the core within the gap has no match, and costs what an indifferent one does.
    matches = before * radii[:, None] > 0
    return np.where(matches, cost, (cost * matches).sum(1, keepdims=True) / (matches.sum(1, keepdims=True) + 1e-9) / 2)


def _best_path(costs: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """The shift at each radius that minimises the costs plus the total change of the shift."""
    ramp, totals = SETTINGS.change_cost * shifts, costs * _STEP
    for row in range(1, len(totals)):
        from_below = np.minimum.accumulate(totals[row - 1] - ramp) + ramp
        from_above = np.minimum.accumulate((totals[row - 1] + ramp)[::-1])[::-1] - ramp
        totals[row] += np.minimum(from_below, from_above)
    path = [int(totals[-1].argmin())]
    for total in totals[-2::-1]:
        path.append(int((total + np.abs(ramp - ramp[path[-1]])).argmin()))
    return shifts[path[::-1]]
