"""A Gaussian spot that orbits beside a still image. Lengths are in fringes, and time τ runs from −½ to ½.

Its place east, its place north and its log flux are each a series in 1, cos ωτ, sin ωτ, cos 2ωτ, sin 2ωτ, τ and τ².
That covers a tilted orbit, lensing, beaming, a drift and a flare. Three numbers for its shape and ω follow.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ndmd_fast.data import Visibilities
from ndmd_fast.sky.likelihood import RADIANS_PER_UAS

_TERMS = 7
_FREE = math.inf
# What a unit step of each number does, so that descent finds them about equally steep; and the widths of their priors.
_PLACE_STEPS, _PLACE_PRIOR = (0.03, 0.03, 0.03, 0.02, 0.02, 0.05, 0.05), (_FREE, _FREE, _FREE, 0.08, 0.08, 0.2, 0.2)
_FLUX_STEPS, _FLUX_PRIOR = (0.15, 0.15, 0.15, 0.1, 0.1, 0.3, 0.5), (_FREE, 0.3, 0.3, 0.1, 0.1, 0.7, 1.5)
STEPS = (*_PLACE_STEPS, *_PLACE_STEPS, *_FLUX_STEPS, 0.03, 0.03, 0.03, 0.1)
PRECISIONS = tuple(width**-2 for width in (*_PLACE_PRIOR, *_PLACE_PRIOR, *_FLUX_PRIOR, 0.3, 0.3, 0.15, _FREE))
_FIRST_SIGMA = 0.2


def spot_rows(data: Visibilities, hours: Sequence[float], fringe_uas: float) -> np.ndarray:
    """(N, 3): τ in the window of these `hours`, and radians of phase for each fringe east and north."""
    rate = 2 * math.pi * RADIANS_PER_UAS * fringe_uas
    return np.c_[_window_times(data.time, hours), rate * data.u, rate * data.v].astype(np.float32)


def _window_times(hours: np.ndarray, window: Sequence[float]) -> np.ndarray:
    return (hours - window[0]) / (window[1] - window[0]) - 0.5


def first_spot(axes: Tensor, omega: float, flux: float) -> Tensor:
    """A position, in steps. `axes` are as in `Orbits`."""
    series = torch.zeros(3, _TERMS, dtype=torch.float32)
    series[:2, 1:3], series[2, 0] = axes.T, math.log(flux)
    return torch.cat(
        [series.flatten(), torch.tensor([_FIRST_SIGMA, _FIRST_SIGMA, 0, omega], dtype=torch.float32)]
    ) / torch.tensor(STEPS, dtype=torch.float32)


def _unpacked(position: Tensor, times: Tensor) -> tuple[Tensor, Tensor]:
    """Positions (B, P) -> the three series (3, B, T), and the shape (3, B, 1)."""
    values = position * position.new_tensor(STEPS)
    turn, times = values[:, -1:] * times, times.expand(len(values), -1)
    terms = torch.stack([times**0, turn.cos(), turn.sin(), (2 * turn).cos(), (2 * turn).sin(), times, times**2], 1)
    return (values[:, : 3 * _TERMS].view(-1, 3, _TERMS) @ terms).transpose(0, 1), values[:, -4:-1].T[..., None]


def spot_visibilities(position: Tensor, rows: Tensor) -> Tensor:
    """(B, N)"""
    times, u, v = rows.T
    (east, north, level), (first, second, shear) = _unpacked(position, times)
    return torch.polar((level - 0.5 * ((first * u + shear * v) ** 2 + (second * v) ** 2)).exp(), u * east + v * north)


def spot_prior(position: Tensor) -> Tensor:
    return (position * position.new_tensor(STEPS)).square() @ position.new_tensor(PRECISIONS)


@dataclass(frozen=True)
class Spot:
    """A fitted one, about the centre of its still image."""

    position: Sequence[float]
    hours: Sequence[float]  # the ends of its window
    fringe_uas: float
    unit_jy: float

    def visibilities_jy(self, data: Visibilities) -> Tensor:
        rows = torch.from_numpy(spot_rows(data, self.hours, self.fringe_uas))
        return self.unit_jy * spot_visibilities(torch.tensor([self.position], dtype=torch.float32), rows)[0]

    def path_uas(self) -> np.ndarray:
        """(T, 2) east and north."""
        series = _unpacked(
            torch.tensor([self.position], dtype=torch.float32), torch.linspace(-0.5, 0.5, 64, dtype=torch.float32)
        )[0]
        return self.fringe_uas * series[:2, 0].T.numpy()

    def frames_jy(self, hours: np.ndarray, east_uas: Tensor, north_uas: Tensor) -> Tensor:
        """(T, north, east) on even axes. It is drawn no narrower than they can hold."""
        times = torch.from_numpy(_window_times(hours, self.hours)).float()
        (east, north, level), (first, second, shear) = (
            each[:, 0, :, None, None] for each in _unpacked(torch.tensor([self.position], dtype=torch.float32), times)
        )
        x, y = east_uas.float() / self.fringe_uas - east, north_uas.float()[:, None] / self.fringe_uas - north
        pixel = float(abs(east_uas[1] - east_uas[0])) / self.fringe_uas
        least = (0.5 * pixel) ** 2
        xx, yy, xy = (first**2).clamp(min=least), (second**2 + shear**2).clamp(min=least), first * shear
        determinant = (xx * yy - xy**2).clamp(min=least**2)
        exponent = level - 0.5 * (yy * x**2 + xx * y**2 - 2 * xy * x * y) / determinant
        return exponent.clamp(min=-40).exp() * self.unit_jy * pixel**2 / (2 * math.pi * determinant.sqrt())
