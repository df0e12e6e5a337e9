"""An approximate inverse of the posterior precision H = AᵀA / σ² + S⁻¹, after Bramble, Pasciak and Xu:

    H⁻¹ ≈ 1 / diag H + Σ b bᵀ max(1 / bᵀHb − 1 / bᵀH̄b, 0).

The diagonal alone suits data that lie evenly, with the precision H̄. In a gap, such as a cloud or a continent, only the
prior holds the field. The b are bumps of every width, and those in gaps take steps that are as much longer.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ndmd_fast.priors.separable import SeparableSpace

_FEWEST_BUMPS = 3


class _Level(NamedTuple):
    rows: Tensor  # (n, k) the bumps along y, on the first k functions
    columns: Tensor
    coverage: Tensor  # (1 or 1 + T, 1, n, m) bᵀAᵀAb over its value for even data: for all times, and then for each


class Gaps:
    """Bumps of each width, and how well the data cover them."""

    def __init__(self, space: SeparableSpace, density: np.ndarray) -> None:
        """`density` (1 or T, ny, nx) is the data's weight at the nodes of the space's axes, in any unit."""
        density = np.r_[density.mean(0, keepdims=True), density] if len(density) > 1 else density
        weights = space.tensor(density / density.sum((1, 2))[0])
        self.levels, width = [], 2
        while max(space.shape[1:]) >= width * _FEWEST_BUMPS:
            bumps = [axis.bumps(-(-len(axis) // width)) for axis in space.axes]
            down, across = (
                space.tensor((each @ axis.at(axis.nodes).T[: each.shape[1]]) ** 2)
                for each, axis in zip(bumps, space.axes, strict=True)
            )
            self.levels.append(
                _Level(space.tensor(bumps[0]), space.tensor(bumps[1]), (down @ weights @ across.T)[:, None])
            )
            width *= 2


class Preconditioner:
    """For coefficients (J, C, Ky, Kx) in units of their prior's `scale`.

    Attributes:
        diagonal: The inverse of the diagonal of H, in those units.
    """

    def __init__(self, scale: Tensor, precision: Tensor, dynamics: Tensor, gaps: Gaps | None) -> None:
        """`precision` (C, Ky, Kx) is the diagonal of AᵀA / σ², and `dynamics` (T, J) are the functions of time."""
        self.diagonal, self._scale, self._steps = 1 / (1 + scale.square() * precision), scale, []
        count, even = len(scale), precision[:, :1, :1]
        self._courses = torch.eye(count, dtype=scale.dtype, device=scale.device)
        if by_frame := bool(gaps and gaps.levels and len(gaps.levels[0].coverage) == 1 + count > 2):
            self._courses = torch.cat([self._courses, dynamics / dynamics.norm(dim=1, keepdim=True)])
        for rows, columns, coverage in gaps.levels if gaps else ():
            prior = rows.square() @ scale[..., : rows.shape[1], : columns.shape[1]] ** -2 @ columns.square().T
            prior = torch.tensordot(self._courses.square(), prior, 1)
            coverage = torch.cat([coverage[:1].expand(count, -1, -1, -1), coverage[1 : 1 + count * by_frame]])
            self._steps.append((rows, columns, (1 / (prior + even * coverage) - 1 / (prior + even)).clamp_(min=0)))

    def __mul__(self, residual: Tensor) -> Tensor:
        if not self._steps:
            return self.diagonal * residual
        force, step = residual / self._scale, torch.zeros_like(residual)
        for rows, columns, lengths in self._steps:
            reached = np.s_[..., : rows.shape[1], : columns.shape[1]]
            local = lengths * torch.tensordot(self._courses, rows @ (force[reached] @ columns.T), 1)
            step[reached] += rows.T @ torch.tensordot(self._courses.T, local, 1) @ columns
        return step.div_(self._scale).addcmul_(self.diagonal, residual)
