"""Zernike polynomials on a disk, which the paper's recipe starts its modes from."""

import math
from itertools import count, islice

import torch
from torch import Tensor


def zernike_modes(dynamic_modes: int, axis: Tensor, radius: float) -> Tensor:
    """The first 1 + M complex polynomials Rₙᵐ(ρ) exp(imθ) in real form, on a square grid: (1 + 2M, n, n).

    The first is the disk itself. Its rim is softened, since a network cannot follow a step.
    """
    y, x = torch.meshgrid(axis / radius, axis / radius, indexing="ij")
    distance, angle = torch.hypot(x, y), torch.atan2(y, x)
    disk = torch.sigmoid((1 - distance) / 0.08)
    orders = ((n, m) for n in count(1) for m in range(-n, n + 1, 2))
    rows = [disk]
    for n, m in islice(orders, dynamic_modes):
        profile = disk * _radial(n, abs(m), distance.clamp(max=1))
        rows += [profile * torch.cos(m * angle), profile * torch.sin(m * angle)]
    return torch.stack(rows).float()


def _radial(n: int, m: int, distance: Tensor) -> Tensor:
    terms = [
        (-1) ** k * float(math.comb(n - k, k) * math.comb(n - 2 * k, (n - m) // 2 - k)) * distance ** (n - 2 * k)
        for k in range((n - m) // 2 + 1)
    ]
    return torch.stack(terms).sum(0)
