"""Stokes Q and U: NeuralDMD models whose first modes have the spectrum of Stokes I."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ndmd_fast.errors import InputError
from ndmd_fast.model import Domain, NeuralDMD, Posterior
from ndmd_fast.result.grid import Grid
from ndmd_fast.result.spectrum import Ranking, rank_modes


class Component(NamedTuple):
    """One Stokes parameter."""

    model: NeuralDMD
    domain: Domain
    posterior: Posterior | None


def regridded(grid: Grid, domain: Domain) -> Grid:
    """The same pixels for the window of Q and U, outside which they are zero."""
    if domain is grid.domain:
        return grid
    other = Grid(domain, x=grid.x, y=grid.y)
    other._lone_pixel = grid._lone_pixel * grid.domain.shape[0] / domain.shape[0]
    return other


def held_under_total(total: Tensor, q: Tensor, u: Tensor, stokes: str) -> Tensor:
    """Q or U, with Q + iU shortened wherever it would outshine I. No draw does, but its finite sum of modes may."""
    size, total = torch.hypot(q, u), total.clamp_min(0)
    return (q if stokes == "Q" else u) * torch.where(size > total, total / size, 1)


def require_stokes(stokes: Any, polarisation: dict[str, Component] | None) -> None:
    if not isinstance(stokes, str) or stokes not in ("I", "Q", "U"):
        raise InputError(f"stokes must be 'I', 'Q' or 'U', one at a time, not {stokes!r}")
    if stokes != "I" and polarisation is None:
        raise InputError(f"this result has no Stokes {stokes}; fit visibilities with cross hands, with stokes='IQU'")


def joint_ranking(total: Ranking, grid: Grid, q: Component, u: Component) -> tuple[Ranking, np.ndarray]:
    """The modes of I in their order, then those that only Q and U have; and the amplitude of each in Q + iU."""
    rankings = [rank_modes(part.model, part.domain, regridded(grid, part.domain)) for part in (q, u)]
    polarised = np.hypot(*(each.amplitude[np.argsort(each.order)] for each in rankings))
    shared = len(total.order)
    order = np.r_[total.order, shared + np.argsort(-polarised[shared:], kind="stable")]
    return Ranking(order, np.pad(total.amplitude, (0, len(order) - shared))), polarised[order]
