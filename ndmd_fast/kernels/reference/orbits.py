"""How well the beats of an orbiting spot explain the power on some baselines. `sky/orbit_scan.py` has the method."""

from typing import NamedTuple

import torch
from torch import Tensor

_CHUNK = 128  # orbits whose waves stay in the cache
TRENDS = 3


class Curves(NamedTuple):
    """Of (baselines, samples), padded with zeros. All is float32."""

    time: Tensor
    phase_rate: Tensor  # (..., 2) radians for each unit east and north
    present: Tensor
    varying: Tensor  # the power in units of its noise, less its trends
    trends: Tensor  # (..., TRENDS) orthonormal


def unexplained_power(curves: Curves, orbits: Tensor, drifting: bool, ridge: float) -> Tensor:
    """For orbits (B, 5), the mean logarithm of the share of each curve's variance that is left.

    If `drifting`, a beat's size and phase may change linearly. `ridge` is added for each sample to their precision.
    """
    return torch.cat([_unexplained(curves, part, drifting, ridge) for part in orbits.split(_CHUNK)])


def _unexplained(curves: Curves, orbits: Tensor, drifting: bool, ridge: float) -> Tensor:
    turn = orbits[:, 4, None] * curves.time[:, None]
    along = curves.phase_rate.mT
    phase = (orbits[:, :2] @ along) * turn.cos() + (orbits[:, 2:4] @ along) * turn.sin()
    waves = torch.stack([phase.cos(), phase.sin()], 2) * curves.present[:, None, None]
    if drifting:
        waves = torch.cat([waves, waves * curves.time[:, None, None]], 2)
    waves = waves - (waves.flatten(1, 2) @ curves.trends @ curves.trends.mT).view_as(waves)
    gram, seen = waves @ waves.mT, (waves.flatten(1, 2) @ curves.varying[..., None]).view(*waves.shape[:3])
    gram.diagonal(dim1=2, dim2=3).add_(ridge * curves.present.sum(1)[:, None, None])
    total = curves.varying.square().sum(1, keepdim=True)
    left = total
    for k in range(seen.shape[-1]):
        ratio = gram[..., k] / gram[..., k, k, None]
        left = left - seen[..., k] ** 2 / gram[..., k, k]
        seen, gram = seen - ratio * seen[..., k, None], gram - ratio[..., None] * gram[..., None, k, :]
    return ((left.clamp(min=0) + 1) / (total + 1)).log().mean(0)
