"""Orbits of a compact spot, from amplitudes alone.

A spot at x(t) beats with the rest of the source. On each baseline the power is then a slow part plus a multiple of
cos(2π u·x(t) + a slow phase), whatever the image and the stations' phases are.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ndmd_fast.data import Visibilities
from ndmd_fast.kernels import dense_kernels
from ndmd_fast.kernels.reference.orbits import TRENDS, Curves
from ndmd_fast.sky.likelihood import RADIANS_PER_UAS
from ndmd_fast.sky.scatter import short_rows, tracks_of

_MOST_BASELINES, _MOST_SAMPLES, _FEWEST_SAMPLES = 14, 48, 16
_FEWEST_BASELINES = 5
_TURNS_RAD, _RADII_FRINGES = (3.0, 30.0), (0.4, 4.0)  # over the window; and of the orbit's long axis
_DRAWN, _KEPT, _CHILDREN, _GENERATIONS = 2000, 32, 8, 6
_FIRST_STEP, _STEP_DECAY = 0.2, 0.7  # in fringes along the orbit
_GAIN_DRIFT = 0.02  # of the power: what a gain's drift leaves in it, beyond a slow trend
_RIDGE = 0.005


class Orbits(NamedTuple):
    """Best first. Amplitudes cannot tell an orbit from its negative."""

    axes: Tensor  # (B, 2, 2) in fringes: east and north of what multiplies cos ωτ, then sin ωτ, for τ from −½ to ½
    omega: Tensor  # (B,) radians over the window
    unexplained: Tensor  # (B,) share of the power's variance, as a geometric mean over the baselines


def _curves(data: Visibilities, fringe_uas: float) -> Curves:
    """The power on the baselines where it varies most clearly."""
    track, elapsed = tracks_of(data)[0], (data.time - data.time.min()) / np.ptp(data.time) - 0.5
    index = data._index
    sign = np.where(index.station1 < index.station2, 1, -1)
    cycles = np.stack([data.u, data.v], 1) * (sign * RADIANS_PER_UAS * fringe_uas)[:, None]
    found = []
    for number in np.unique(track[~short_rows(data)]):
        rows = np.flatnonzero(track == number)
        if len(rows) < _FEWEST_SAMPLES:
            continue
        rows = rows[:: math.ceil(len(rows) / _MOST_SAMPLES)]
        power = abs(data.vis[rows]) ** 2
        trends = np.linalg.qr(np.vander(elapsed[rows], TRENDS))[0]
        varying = power - trends @ (trends.T @ power)
        noise = (4 * power * data.sigma[rows] ** 2 + (_GAIN_DRIFT * power) ** 2).sum()
        columns = np.c_[elapsed[rows], cycles[rows], np.ones(len(rows)), varying / math.sqrt(noise), trends]
        found.append(np.pad(columns, ((0, _MOST_SAMPLES - len(rows)), (0, 0))))
    found.sort(key=lambda columns: -np.square(columns[:, 4]).sum())
    chosen: list[np.ndarray] = []
    for columns in found:  # stations of one site give the same curve twice
        if all(min(np.hypot(*(columns[0, 1:3] + s * other[0, 1:3])) for s in (1, -1)) > 0.01 for other in chosen):
            chosen.append(columns)
        if len(chosen) == _MOST_BASELINES:
            break
    table = torch.tensor(np.array(chosen), dtype=torch.float32).view(-1, _MOST_SAMPLES, 5 + TRENDS)
    return Curves(table[..., 0], 2 * math.pi * table[..., 1:3], table[..., 3], table[..., 4], table[..., 5:])


def scan_orbits(data: Visibilities, fringe_uas: float, generator: torch.Generator, backend: str) -> Orbits | None:
    """Random ellipses, of which the best breed. None if there are too few baselines or frames to tell."""
    curves = _curves(data, fringe_uas)
    if len(curves.time) < _FEWEST_BASELINES:
        return None
    unexplained = partial(dense_kernels(backend).unexplained_power, curves, ridge=_RIDGE)
    orbits = _random_orbits(generator)
    orbits = orbits[unexplained(orbits, False).argsort()[: 4 * _KEPT]]
    scores = unexplained(orbits, True)
    for generation in range(_GENERATIONS):
        best = scores.argsort()[:_KEPT]
        orbits, scores = orbits[best], scores[best]
        steps = (
            torch.randn(_CHILDREN, *orbits.shape, generator=generator, dtype=torch.float32)
            * _FIRST_STEP
            * _STEP_DECAY**generation
        )
        steps[..., 4] *= 4 / orbits[:, :4].norm(dim=1)
        family = torch.cat([orbits[None], orbits + steps])
        scores, which = torch.cat([scores[None], unexplained(family[1:].flatten(0, 1), True).view(_CHILDREN, -1)]).min(
            0
        )
        orbits = family[which, torch.arange(len(which))]
    order = scores.argsort()
    return Orbits(orbits[order, :4].view(-1, 2, 2), orbits[order, 4], scores[order].exp())


def _random_orbits(generator: torch.Generator) -> Tensor:
    """Circles seen from a random direction."""
    radius, turns, tilt, angle, start = torch.rand(5, _DRAWN, generator=generator, dtype=torch.float32)
    radius, omega = (
        low * (high / low) ** share for share, (low, high) in ((radius, _RADII_FRINGES), (turns, _TURNS_RAD))
    )
    flattening = (2 * tilt - 1).sign() * (2 * tilt - 1).abs().sqrt()
    long, start = torch.polar(radius, math.pi * angle), math.pi * start
    first = long * torch.complex(start.cos(), flattening * start.sin())
    second = long * torch.complex(-start.sin(), flattening * start.cos())
    return torch.stack([first.real, first.imag, second.real, second.imag, omega], 1)
