"""A still image with one orbiting spot, as a phase reference.

With free phases, a Gaussian prior would rather slide each frame onto the spot and smear the rest. This model has too
few numbers to do that. So where it explains what no still image does, its station phases are near the truth.
"""

import math
from itertools import product

import torch
from torch import Tensor

from ndmd_fast.sky.orbit_scan import Orbits
from ndmd_fast.sky.sketch import Sketch
from ndmd_fast.sky.spot import first_spot
from ndmd_fast.sky.still import Starts, StillModel, StillNoise

# Added noise in typical amplitudes, the steps under it, and how many images go on.
_STAGES = ((0.2, 45, 3), (0.08, 40, 2), (0.03, 50, 2), (0.01, 60, 1), (0.0, 120, 1))
_MUST_FIT = 0.03  # the floor down to which it has to fit
_HANDED_FLOOR = 0.2  # a search's first bases are too coarse to follow a spot more closely
_FAILS = 1.5  # reduced χ²
_LEFT_OVER = 0.25  # of a still image's χ², where that fails: a spot that explains less is one of several motions
_SCANNED, _SAME_PATH = 2, 0.25  # orbits that are tried, and the RMS distance in fringes between two that count as one
_WIDTH_IN_RADII, _FIRST_SHARE = 1.5, 0.15


def fit_orbit(
    model: StillModel, orbits: Orbits, noise: StillNoise, still_floor: float, still_chi2: float
) -> Sketch | None:
    """The best image and spot, if they fit. Under `still_floor`, the best still image failed with `still_chi2`."""
    starts, best = _starts(model, orbits), None
    for floor, steps, kept in _STAGES:
        noise = noise._replace(floor=floor)
        fitted = model.fit(starts, noise, steps)
        fitted = fitted.take(fitted.loss.argsort()[:kept])
        if floor == still_floor and fitted.chi2[0] > _LEFT_OVER * still_chi2:
            return None
        if not fitted.chi2[0] < _FAILS:
            break
        if floor <= min(_MUST_FIT, still_floor):
            best = Sketch.of(model, noise._replace(floor=_HANDED_FLOOR), fitted)
        starts, noise = model.released(fitted.starts), noise._replace(wander=fitted.wander[0])
    return best


def _starts(model: StillModel, orbits: Orbits) -> Starts:
    """Each orbit and its negative, about a filled and a hollow outline."""
    starts = []
    for index in _distinct(orbits):
        axes, omega = orbits.axes[index], float(orbits.omega[index])
        width = min(_WIDTH_IN_RADII * float(torch.linalg.matrix_norm(axes, 2)), model.side / 3)
        for sign, hollow in product((1, -1), (False, True)):
            starts.append(model.start(width, hollow=hollow))
            model.spots(starts[-1]).copy_(first_spot(sign * axes, omega, _FIRST_SHARE * model.first_flux))
    return Starts.joined(*starts)


def _distinct(orbits: Orbits) -> list[int]:
    turn = orbits.omega[:, None] * torch.linspace(-0.5, 0.5, 16, dtype=torch.float32)
    paths = orbits.axes.mT @ torch.stack([turn.cos(), turn.sin()], 1)
    paths = (paths - paths.mean(2, keepdim=True)).flatten(1) / math.sqrt(turn.shape[1])
    apart: Tensor = torch.cdist(paths, paths).minimum(torch.cdist(paths, -paths))
    chosen = [0]
    for index in range(1, len(paths)):
        if len(chosen) < _SCANNED and (apart[index, chosen] > _SAME_PATH).all():
            chosen.append(index)
    return chosen
