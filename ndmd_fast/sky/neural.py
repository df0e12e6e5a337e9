"""The neural recipe on the sky: the paper's networks, trained from a disk.

The scan gives the field, the noise, the gains, the disk and the spectrum. Its modes are not used.
"""

import copy
import math
from dataclasses import replace
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor, nn

from ndmd_fast.data import Visibilities
from ndmd_fast.errors import InputError
from ndmd_fast.kernels.threads import torch_on_one_thread
from ndmd_fast.likelihood import Score
from ndmd_fast.model import NeuralDMD, pixel_centres
from ndmd_fast.model.enveloped import EnvelopedNetwork
from ndmd_fast.sky import jets
from ndmd_fast.sky.gains import MarginalGains
from ndmd_fast.sky.handover import CompactStart
from ndmd_fast.sky.imaging import Imaging
from ndmd_fast.sky.likelihood import VisibilityLikelihood
from ndmd_fast.sky.search import search
from ndmd_fast.subject import Options
from ndmd_fast.training import Progress, Start, train
from ndmd_fast.training.neural import (
    WithPrior,
    has_small_steps,
    mode_sizes,
    neural_schedule,
    scan_recipe,
    with_spectrum_of,
)

_STEPS = 1000
_FREE_GAINS_SHARE, _FREE_GAINS_PACE = 0.25, 0.2  # of the steps, and of the learning rate
_GRID_SHARE = 0.75  # of the scan's pixels along a side, which leaves 4.5 to a fringe
_BANDWIDTH = 2
_DISK_LEVELS = (0.03, 0.4)  # of the peak: fainter light is not the source, and brighter must not pull its centre
_FIRST_SIZE = 0.5  # of a moving mode, against the scan's
_SIZE_PRICE, _ROUGHNESS_PRICE, _STATIC_ROUGHNESS_PRICE = 2.0, 2.0, 0.3


def begin(data: Visibilities, options: Options, progress: Progress) -> Start:
    recipe, scanning = options.recipe, replace(options, recipe=scan_recipe(options.recipe))
    if jets.suits(data, scanning):
        raise InputError(
            "recipe='neural' images compact sources, but these data show a jet or span several epochs, which needs "
            "more detail than its network holds; use recipe='fast'"
        )
    scan = cast(CompactStart, search(Imaging(data, scanning), progress))
    field, scanned = scan.findings.field, cast(VisibilityLikelihood, scan.likelihood)
    if scanned.priors is not None:
        scanned.priors.leverage.zero_()  # it balances the search's prior, which the networks do not have
    npix = recipe.npix or 2 * math.ceil(_GRID_SHARE * scan.domain.shape[0] / 2)
    domain = replace(scan.domain, shape=(npix, npix))
    steps, calibrated = _STEPS if recipe.steps is None else recipe.steps, _self_calibrated(scan)
    model, sizes = _first_model(scan.model, scanned, options)

    def likelihood_of(imaging: Imaging) -> _Smoothed:
        term = imaging.likelihood(
            domain,
            priors=scanned.priors if imaging.solves_gains else None,
            noise_floor_jy=scanned.noise_floor_jy,
            flux=scanned.flux,
        )
        term.negativity_weight = scanned.negativity_weight
        trains_resolved = calibrated is None and scanned.flux.resolved_jy > 0  # gains would trade against it
        return _Smoothed(term, sizes, field.length * npix / scan.domain.shape[0], trains_resolved)

    start = replace(
        scan,
        model=model,
        likelihood=likelihood_of(field.imaging),
        domain=domain,
        schedule=neural_schedule(recipe, steps, anneal=True),
        penalty=None,
        small_steps=has_small_steps(recipe, npix**2),
        draw_meanwhile=None,
        rivals=(),
        notes={**scan.notes, "modes": len(sizes)},
    )
    if calibrated is None:
        return start

    # Free phases have local minima, which the scan has been through. So the gains are first held at its own.
    last_steps, stage = int(_FREE_GAINS_SHARE * steps), "train with gains held"

    def first_weights() -> dict[str, np.ndarray]:
        schedule = neural_schedule(recipe, steps - last_steps, anneal=True)
        with torch_on_one_thread(start.small_steps):
            train(model, likelihood_of(calibrated), schedule, progress=progress, stage=stage)
        return {name: weights.cpu().numpy() for name, weights in model.state_dict().items()}

    progress.offer(lambda: start)
    model.load_state_dict({name: torch.tensor(w) for name, w in progress.remember(stage, first_weights).items()})
    return replace(start, schedule=neural_schedule(recipe, last_steps, pace=_FREE_GAINS_PACE))


@torch.no_grad()
def _first_model(scan: NeuralDMD, scanned: VisibilityLikelihood, options: Options) -> tuple[NeuralDMD, Tensor]:
    """A still disk with the moments of the scan's mean image; and each moving mode's size against that image."""
    recipe, rows = options.recipe, scanned.locate(scan.modes).flatten(1)
    image = (scan.dynamics(scanned.times).mean(0) @ rows).double()
    sizes = mode_sizes(scan, rows) / image.square().mean().sqrt()

    axis = pixel_centres(len(scanned.axis))
    faint, bright = (level * float(image.abs().max()) for level in _DISK_LEVELS)
    weight, points = image.cpu().clamp(faint, bright) - 0.9999 * faint, _grid_points(axis)
    centre = weight @ points / weight.sum()
    covariance = points.T.cov(correction=0, aweights=weight) + torch.eye(2, dtype=torch.float32) * (2 / len(axis)) ** 2

    bandwidth = _BANDWIDTH if recipe.bandwidth is None else recipe.bandwidth
    network = EnvelopedNetwork(
        len(rows), width=recipe.width, blocks=recipe.blocks, bandwidth=bandwidth, seed=options.seed
    )
    network.start_as_disk(centre, covariance, axis)
    b = torch.cat([image.mean()[None].clamp(min=1e-3), _FIRST_SIZE * sizes])
    return with_spectrum_of(scan, network, b, recipe, options.seed), sizes


@torch.no_grad()
def _self_calibrated(scan: CompactStart) -> Imaging | None:
    """The scan's data, divided by the gains that its movie implies. None if they needed none."""
    imaging, scanned = scan.findings.field.imaging, cast(VisibilityLikelihood, scan.likelihood)
    priors = scanned.priors if "visibility" in imaging.terms else imaging.search_priors()[0]
    if priors is None:
        return None
    solver = MarginalGains(scanned.rows, scanned.times, priors, scanned.backend)
    predicted = scanned.predict(scanned.locate(scan.model.modes), scan.model.dynamics(scanned.times))[0]
    solution = solver.solve(predicted, (scanned.sigma**2 + scanned.noise_floor_jy**2).sqrt(), warm=False)
    table, rows, data = (solution.log_gains + solver.slow_gains()).exp().cpu().numpy(), scanned.rows, imaging.data
    gains = table[rows.frame, rows.station1] * table[rows.frame, rows.station2].conj()
    options = replace(imaging.options, gains=False, data_terms=None)
    return Imaging(replace(data, vis=data.vis / gains, sigma=data.sigma / abs(gains)), options, imaging.calibration)


def _grid_points(axis: Tensor) -> Tensor:
    return torch.cartesian_prod(axis, axis).flip(1)


class _Smoothed(WithPrior):
    """The network's factors are smooth over `length` pixels, and the moving ones small.

    The resolved-out flux may be trained too: a scan can leave some of it as a glow, for which a disk has no room.
    """

    data: VisibilityLikelihood

    def __init__(self, data: VisibilityLikelihood, sizes: Tensor, length: float, trains_resolved: bool):
        super().__init__(data, sizes)
        self.log_resolved = nn.Parameter(sizes.new_zeros((), dtype=torch.float32), requires_grad=trains_resolved)
        self.length, self.side, self.points = length, len(data.axis), _grid_points(data.axis)

    def _rescaled(self) -> VisibilityLikelihood:
        if not self.log_resolved.requires_grad:
            return self.data
        data = copy.copy(self.data)
        data.resolved_jy = data.resolved_jy * self.log_resolved.exp()
        return data

    @torch.no_grad()
    def bare(self) -> VisibilityLikelihood:
        data = self._rescaled()
        data.flux = replace(data.flux, resolved_jy=data.flux.resolved_jy * float(self.log_resolved.exp()))
        return data

    def score(self, model: Any) -> Score:
        shape, factors = (self.side, self.side), model.modes.factors(self.points)
        dynamics = model.dynamics(self.times)
        loss, chi2 = self._rescaled()(model.modes.multiplied(factors, self.points).unflatten(1, shape), dynamics)
        images = factors.unflatten(1, shape)
        roughness = images.diff(dim=1).square().sum((1, 2)) + images.diff(dim=2).square().sum((1, 2))
        moving = _ROUGHNESS_PRICE * roughness[1:] + _SIZE_PRICE / self.length**2 * factors[1:].square().sum(1)
        prior = _STATIC_ROUGHNESS_PRICE * roughness[0] + moving @ self.strengths(dynamics)
        return Score(loss + self.share / (2 * math.pi) * prior, chi2)
