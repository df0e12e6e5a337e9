"""The Matérn covariance between sites, and its choice by the evidence of a few snapshots."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from scipy import optimize

Snapshot = tuple[
    np.ndarray, np.ndarray
]  # positions (n, D) and values (n,), of order one, of nearby sites at about one time


@dataclass(frozen=True)
class Matern:
    """Smoothness `order` + 1/2. Distances along the last coordinate count `stretch` times."""

    length: float
    stretch: float = 1.0
    order: int = 1

    def __call__(self, first: torch.Tensor, second: torch.Tensor) -> torch.Tensor:
        scale = first.new_full(first.shape[-1:], (2 * self.order + 1) ** 0.5 / self.length)
        scale[-1] *= self.stretch
        distance = torch.cdist(first * scale, second * scale)
        correlation = torch.exp(-distance)
        if self.order == 1:
            correlation *= distance.add_(1)
        elif self.order == 2:
            correlation *= distance.addcmul_(distance, distance, value=1 / 3).add_(1)
        return correlation


def choose_kernel(snapshots: list[Snapshot], extent: float) -> Matern:
    """The kernel of greatest evidence, with the snapshots' variance, mean and white noise fitted alongside."""
    size = min(len(values) for _, values in snapshots)
    positions, values = (
        torch.as_tensor(np.stack([part[:size] for part in parts])) for parts in zip(*snapshots, strict=True)
    )
    values = values - values.mean(1, keepdim=True)
    if size < 8 or float(values.abs().max()) < 1e-9:
        return Matern(0.5 * extent)
    sides = torch.stack([values, torch.ones_like(values)], dim=2)

    def cost(logs: np.ndarray, order: int) -> float:
        length, stretch, nugget = np.exp(logs)
        covariance = Matern(length * extent, stretch, order)(positions, positions)
        covariance.diagonal(dim1=1, dim2=2).add_(nugget)
        factor = torch.linalg.cholesky(covariance)
        data, ones = torch.linalg.solve_triangular(factor, sides, upper=False).unbind(2)
        precision = ones.square().sum(1)
        misfit = (data.square().sum(1) - (data * ones).sum(1).square() / precision).sum()
        volume = 2 * factor.diagonal(dim1=1, dim2=2).log().sum() + precision.log().sum()
        # Snapshots repeat one another, so the pull towards equal scales grows with their number.
        pull = len(values) ** 0.5 * (2 * logs[1] ** 2 + 0.2 * (logs[0] + 1) ** 2)
        return float(len(values) * (size - 1) * misfit.log() + volume) + pull

    bounds = np.log([(0.003, 3), (0.03, 30), (1e-7, 30)])
    start = min(
        (np.log([length, 1, nugget]) for length in (0.03, 0.1, 0.4) for nugget in (1e-3, 0.1)),
        key=lambda logs: cost(logs, 1),
    )
    fits = [
        optimize.minimize(
            cost,
            start,
            args=(order,),
            method="L-BFGS-B",
            bounds=bounds,
            options={"maxfun": 50, "eps": 1e-4, "ftol": 1e-4},
        )
        for order in range(3)
    ]
    order = int(np.argmin([fit.fun for fit in fits]))
    return Matern(float(np.exp(fits[order].x[0]) * extent), float(np.exp(fits[order].x[1])), order)
