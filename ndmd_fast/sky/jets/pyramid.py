"""Elliptical Gaussians anywhere, as sums of round ones on fixed lattices, so that a movie of them is linear."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ndmd_fast.sky.jets.components import NARROWEST, ROUND, covariances

_MARGIN = 1.25  # a Gaussian is made of bumps at least this much narrower than itself ...
_SPACING = 1.15  # ... and this many of their σ apart: its surface then ripples by under 1 %
_FINEST = NARROWEST / _MARGIN
_CUT = 4.5  # σ
_SIDE = 1 << 20  # lattice places are numbered within ±_SIDE / 2
_VALUES_AT_ONCE = 1 << 21


class Blobs(NamedTuple):
    """Gaussians, each of which adds to one of several images."""

    image: Tensor  # (K,)
    flux: Tensor  # (K,) of either sign
    place: Tensor  # (K, 2)
    covariance: Tensor  # (K, 3)
    level: Tensor  # (K,) of the lattice

    @classmethod
    def of(cls, components: Tensor, image: Tensor | int, blur: Tensor | float = 0.0) -> "Blobs":
        covariance = covariances(components) + torch.as_tensor(blur, dtype=components.dtype)[..., None] ** 2 * ROUND
        xx, xy, yy = covariance.T
        narrowest = ((xx + yy) / 2 - torch.hypot((xx - yy) / 2, xy)).sqrt()
        level = (narrowest / NARROWEST).log2().clamp(min=0).long()
        return cls(torch.as_tensor(image).expand(len(level)), components[:, 0], components[:, 1:3], covariance, level)

    @classmethod
    def joined(cls, parts: list["Blobs"]) -> "Blobs":
        return cls(*map(torch.cat, zip(*parts, strict=True)))


class Deposit(NamedTuple):
    """The flux that each image gives to each bump, as a list in which entries may repeat."""

    image: Tensor
    key: Tensor  # names a level and a place on its lattice
    flux: Tensor

    def table(self, images: int, keys: Tensor) -> Tensor:
        """(images, K) for the sorted `keys`; other bumps are left out."""
        column = torch.searchsorted(keys, self.key).clamp(max=len(keys) - 1)
        table = torch.zeros(images * len(keys), dtype=torch.float64)
        return table.index_add_(0, self.image * len(keys) + column, self.flux * (keys[column] == self.key)).view(
            images, -1
        )


def deposit(blobs: Blobs) -> Deposit:
    width = _FINEST * 2.0 ** blobs.level.double()
    spacing = (_SPACING * width)[:, None]
    centre = blobs.place / spacing
    rest = (blobs.covariance - width[:, None] ** 2 * ROUND) / spacing**2
    radius = 1 + 2 * (_CUT / 2 * rest[:, ::2].amax(1).sqrt()).ceil().long()
    parts = []
    for reach in radius.unique().tolist():
        steps = torch.arange(-reach, reach + 1)
        for own in (radius == reach).nonzero()[:, 0].split(max(1, _VALUES_AT_ONCE // len(steps) ** 2)):
            x, y = centre[own].round().long().T[..., None] + steps
            dx, dy = (x - centre[own, :1])[:, None], (y - centre[own, 1:])[:, :, None]
            xx, xy, yy = rest[own].T[..., None, None]
            squares = (yy * dx**2 - 2 * xy * dx * dy + xx * dy**2) / (xx * yy - xy**2)
            shares = ((-squares.clamp(max=50) / 2).exp() - math.exp(-(_CUT**2) / 2)).clamp(min=0)
            blob, row, column = shares.nonzero().T
            shares *= (blobs.flux[own] / shares.sum((1, 2)))[:, None, None]
            key = (blobs.level[own][blob] * _SIDE + y[blob, row] + _SIDE // 2) * _SIDE + x[blob, column] + _SIDE // 2
            parts.append((blobs.image[own][blob], key, shares[blob, row, column]))
    return Deposit(*map(torch.cat, zip(*parts, strict=True)))


def bumps_of(keys: Tensor) -> Tensor:
    """x, y and σ in fringes: (K, 3)."""
    width = _FINEST * 2.0 ** (keys // _SIDE**2).double()
    x, y = (_SPACING * width * (each % _SIDE - _SIDE // 2) for each in (keys, keys // _SIDE))
    return torch.stack([x, y, width], 1)
