"""Which components to add to an image."""

import math

import numpy as np
import torch
from torch import Tensor

from ndmd_fast import ops
from ndmd_fast.sky.jets.bins import Bins
from ndmd_fast.sky.jets.components import round_components
from ndmd_fast.sky.jets.refinement import Estimate, usual_log_size
from ndmd_fast.sky.jets.settings import SETTINGS

_PEAKS_PER_WIDTH, _LOW_PEAK = 24, 0.4  # the second is a share of the highest


class Maps:
    """Dirty maps of a square `field` at several resolutions, each on a grid as coarse as it may be."""

    def __init__(self, bins: Bins, centre: Tensor, field: float, backend: str, widths: tuple = SETTINGS.widths):
        self.centre, self.field, self.backend, self.levels = centre, field, backend, []
        uv = bins.uv.numpy()
        self.recentre = (2j * math.pi * (bins.uv @ centre)).exp()
        for width in widths:
            side = min(field, SETTINGS.finest_field) if width == widths[0] < widths[-1] else field
            npix = max(8, 8 * math.ceil(side / max(0.4, 1.1 * width) / 8))
            taper = np.exp(-2 * np.pi**2 * width**2 * np.square(uv).sum(1))
            if (rows := np.flatnonzero(taper > 1e-3)).size:
                u, v = (uv[rows] * side / npix).T
                plan = ops.plan_fourier(u, v, [0, len(rows)], npix)
                self.levels.append((width, side / npix, plan, torch.tensor(rows), torch.tensor(taper[rows])))

    def peaks(self, weighted: Tensor, count: int) -> Tensor:
        """x, y, width and height of the highest maxima of Re Σ conj(weighted) V, V that of a component of 1 Jy."""
        found, weighted = [], weighted * self.recentre.conj()
        for width, pixel, plan, rows, taper in self.levels:
            with torch.enable_grad():
                blank = torch.zeros(1, plan.npix, plan.npix, requires_grad=True, dtype=torch.float32)
                pull = (weighted[rows] * taper).to(torch.complex64)
                (image,) = torch.autograd.grad(ops.nudft(blank, plan, backend=self.backend), blank, pull)
            inner = image[0, 1:-1, 1:-1]
            row, column = (inner > _LOW_PEAK * inner.max().clamp(min=0)).nonzero().T
            around = image[0, row + torch.arange(3)[:, None, None], column + torch.arange(3)[:, None]]
            height = around[1, 1] * (around[1, 1] == around.amax((0, 1)))
            height, best = height.topk(min(count, len(height)))
            x, y = (((plan.npix - 3) / 2 - each[best].double()) * pixel for each in (column, row))
            peaks = torch.stack([x + self.centre[0], y + self.centre[1], torch.full_like(x, width), height], 1)
            found.append(peaks[height > 0])
        return torch.cat(found)


def grown(estimate: Estimate, maps: Maps, most: int, core: Tensor, generator: torch.Generator) -> Estimate:
    """With up to `most` new components: those that explain most of what the gains and the others cannot."""
    candidates = _candidates(estimate, maps)
    blanks, is_inside = SETTINGS.blanks, ((candidates[:, 1:3] - maps.centre).abs() < maps.field / 2).all(1)
    places = core + SETTINGS.finest_field * (torch.rand(blanks, 2, generator=generator, dtype=torch.float64) - 0.5)
    ones = places.new_ones(blanks)
    candidates = torch.cat([round_components(ones, places, SETTINGS.widths[1] * ones), candidates[is_inside]])
    changes, absorbed = estimate.changes_by(candidates)
    overlap = (estimate.changes[0].T @ changes - estimate.changes[1].T @ absorbed) * estimate.reach[:, None]
    known = torch.column_stack([overlap, estimate.quadratic[1] * estimate.reach])
    known = torch.linalg.solve_triangular(estimate.factorise(10.0), known, upper=False)
    alone = changes.T @ changes - absorbed.T @ absorbed
    gram = alone - known[:, :-1].T @ known[:, :-1]
    pull = estimate.pull.flatten() @ changes - known[:, -1] @ known[:, :-1]

    floor, best = 1e-9 * alone.diagonal() + 1e-300, 0.0
    roughness = float((pull**2 / (gram.diagonal().clamp(min=0) + floor))[:blanks].mean())
    needed = _needed(estimate.components, candidates, core, roughness)
    needed[:blanks] = torch.inf
    jitter = (SETTINGS.jitter * torch.randn(len(candidates), generator=generator, dtype=torch.float32)).exp()
    chosen: list[int] = []
    while len(chosen) < most:
        curvature = gram.diagonal().clamp(min=0) + floor
        worth = jitter * (pull.clamp(min=0) ** 2 / curvature - needed)
        pick = int(worth.argmax())
        best = max(best, float(worth[pick]))
        if worth[pick] <= 0.03 * best:  # weaker ones may be artefacts of the strongest
            break
        # Between the flux that fits if all else stays, and that which fits if all else makes way.
        candidates[pick, 0] = pull[pick] / (curvature[pick] * alone[pick, pick]).sqrt()
        column = gram[pick] / curvature[pick]
        pull, gram = pull - column * pull[pick], gram - column[:, None] * gram[pick]
        chosen.append(pick)
    if not chosen:
        return estimate
    usual = usual_log_size((candidates[chosen, 1:3] - core).norm(dim=1))
    return estimate.but(torch.cat([estimate.components, candidates[chosen]]), torch.cat([estimate.usual_sizes, usual]))


def _candidates(estimate: Estimate, maps: Maps) -> Tensor:
    """Peaks of the residual maps, and parts of the present components, which hide their neighbours from the maps."""
    peaks = maps.peaks(torch.complex(*estimate.pull) * estimate.factor.conj(), _PEAKS_PER_WIDTH)
    components = estimate.components
    size = components[:, 3].exp()
    angle = torch.atan2(components[:, 5], components[:, 4]) / 2
    along = torch.stack([angle.cos(), angle.sin()], 1) * (1.5 * size + 0.15)[:, None]
    places = torch.cat([peaks[:, :2], components[:, 1:3] + along, components[:, 1:3] - along])
    widths = torch.cat([peaks[:, 2], (0.6 * size).repeat(2)])
    return round_components(torch.ones_like(widths), places, widths)


def _needed(components: Tensor, candidates: Tensor, core: Tensor, roughness: float) -> Tensor:
    """The fall in χ² that each candidate must bring: more, if it lies far out, alone, or has an unusual size.

    `roughness` is the mean fall at a random place, which is 1 for white noise.
    """
    on_jet, alone = SETTINGS.significance[0] ** 2, SETTINGS.significance[1] ** 2 * max(roughness, 1)
    reach = 0.5 + components[:, 3].exp() + 0.15 * (components[:, 1:3] - core).norm(dim=1) + candidates[:, 3:4].exp()
    apart = (torch.cdist(candidates[:, 1:3], components[:, 1:3]) / reach).amin(1)
    distance = (candidates[:, 1:3] - core).norm(dim=1)
    unusual = 4 * (distance / SETTINGS.usual_reach).log1p() + (candidates[:, 3] - usual_log_size(distance)).square()
    return on_jet + ((apart - 1) / 3).clamp(0, 1) * (alone - on_jet) + unusual
