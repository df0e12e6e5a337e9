"""The neural recipe on the sky: the paper's networks, trained from a disk.

The scan gives the field, the noise, the gains, the disk and the spectrum. Its modes are not used.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ndmd_fast.data import Visibilities
from ndmd_fast.kernels.threads import torch_on_one_thread
from ndmd_fast.likelihood import Score
from ndmd_fast.model import DirectSpectrum, LatticeModes, NeuralDMD, pixel_centres
from ndmd_fast.model.enveloped import EnvelopedNetwork
from ndmd_fast.sky.assessment import visibilities
from ndmd_fast.sky.compact import subject as compact
from ndmd_fast.sky.imaging import Imaging
from ndmd_fast.sky.instrument import SkyStart
from ndmd_fast.sky.likelihood import VisibilityLikelihood
from ndmd_fast.sky.preparation import averaged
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
_BANDWIDTH = 2
_DISK_LEVELS = (0.03, 0.4)  # of the peak: fainter light is not the source, and brighter must not pull its centre
_FIRST_SIZE = 0.5  # of a moving mode, against the scan's
_SIZE_PRICE, _ROUGHNESS_PRICE, _STATIC_ROUGHNESS_PRICE = 2.0, 2.0, 0.3
_LENGTH_IN_FRINGES = 0.3  # over which the network's factors are smooth
_NEGATIVE_SHARE = 0.01  # of the peak brightness: a patch this negative costs as much as a datum that is 1σ off
_LEFT_OUT = 1e-4  # share of the scan's motion, whose weakest modes the networks do without


def begin(imaging: Imaging, progress: Progress) -> Start:
    options, recipe = imaging.options, imaging.options.recipe
    scanning = replace(options, recipe=scan_recipe(recipe), device=torch.device("cpu"), backend=options.host_backend)
    scan = compact.begin(Imaging(imaging.data, scanning), progress)
    fov_uas = scan.domain.x_edges[0] - scan.domain.x_edges[1]
    npix = recipe.npix or 2 * math.ceil(fov_uas / scan.notes["pixel_uas"] / 2)
    domain, length = replace(scan.domain, shape=(npix, npix)), _LENGTH_IN_FRINGES * imaging.beam_uas * npix / fov_uas
    steps, (model, sizes, image) = _STEPS if recipe.steps is None else recipe.steps, _first_model(scan, imaging, npix)
    negativity_weight = npix**2 / (2 * math.pi * length**2) / (_NEGATIVE_SHARE * float(image.max())) ** 2
    domain = replace(domain, value_scale=domain.value_scale * float(image.mean()))
    calibrated, size = _calibrated(scan, imaging), float(image.mean())

    def likelihood_of(**changes: Any) -> _Smoothed:
        own = Imaging(calibrated, replace(imaging.on(calibrated).options, **changes))
        term = VisibilityLikelihood(own, domain, negativity_weight * size**2)
        if own.solves_gains and not domain.light_curve:  # the gains would trade against the flux
            term.flux = replace(term.flux, rule="mean")
        return _Smoothed(term, sizes, length)

    stations, kept = imaging.data.index.stations, calibrated.index.stations
    widths = zip(stations, scan.instrument.scatter.tolist(), imaging.gains.phase.tolist(), strict=True)
    gains = {name: (scatter, None if math.isinf(phase) else phase) for name, scatter, phase in widths if name in kept}
    start = replace(
        scan,
        model=model,
        likelihood=likelihood_of(gains=imaging.solves_gains and gains),
        domain=domain,
        schedule=neural_schedule(recipe, steps, anneal=True),
        small_steps=has_small_steps(recipe, npix**2),
        notes={**scan.notes, "modes": len(sizes)},
    )
    if not imaging.gains.phase.any():
        return start

    # Free phases have local minima, which the scan has been through. So the gains are first held at its own.
    last_steps, stage = int(_FREE_GAINS_SHARE * steps), "train with gains held"

    def first_weights() -> dict[str, np.ndarray]:
        schedule = neural_schedule(recipe, steps - last_steps, anneal=True)
        with torch_on_one_thread(start.small_steps):
            train(model, likelihood_of(gains=False, data_terms=None), schedule, progress=progress, stage=stage)
        return {name: weights.cpu().numpy() for name, weights in model.state_dict().items()}

    progress.offer(lambda: start)
    model.load_state_dict({name: torch.tensor(w) for name, w in progress.remember(stage, first_weights).items()})
    return replace(start, schedule=neural_schedule(recipe, last_steps, pace=_FREE_GAINS_PACE))


@torch.no_grad()
def _first_model(scan: SkyStart, imaging: Imaging, npix: int) -> tuple[NeuralDMD, Tensor, Tensor]:
    """A still disk with the moments of the scan's mean image; each moving mode's size against it; and that image."""
    options, axis, found = imaging.options, pixel_centres(npix), scan.model
    recipe, rows = options.recipe, found.modes.on_grid(axis, axis).flatten(1)
    image = (found.dynamics(torch.tensor(scan.domain.scale_time(imaging.hours))).mean(0) @ rows).double()
    sizes = mode_sizes(found, rows) / image.square().mean().sqrt()
    if options.modes is None:
        weakest = sizes.argsort()
        kept = weakest[sizes[weakest].square().cumsum(0) > _LEFT_OUT * sizes.square().sum()].sort().values
        alpha, omega = (rate[kept] for rate in found.spectrum()[:2])
        found, sizes = (
            NeuralDMD(LatticeModes(1, 1, 1), DirectSpectrum.from_values(alpha, omega), found.fade[kept]),
            sizes[kept],
        )

    faint, bright = (level * float(image.abs().max()) for level in _DISK_LEVELS)
    weight, points = image.clamp(faint, bright) - 0.9999 * faint, _grid_points(axis)
    centre = weight @ points / weight.sum()
    covariance = points.T.cov(correction=0, aweights=weight) + torch.eye(2, dtype=torch.float64) * (2 / npix) ** 2
    bandwidth = _BANDWIDTH if recipe.bandwidth is None else recipe.bandwidth
    network = EnvelopedNetwork(
        1 + 2 * len(sizes), width=recipe.width, blocks=recipe.blocks, bandwidth=bandwidth, seed=options.seed
    )
    network.start_as_disk(centre, covariance, axis)
    b = torch.cat([sizes.new_ones(1), _FIRST_SIZE * sizes])
    return with_spectrum_of(found, network, b, recipe, options.seed).to(options.device), sizes.to(options.device), image


@torch.no_grad()
def _calibrated(scan: SkyStart, imaging: Imaging) -> Visibilities:
    """The data with the noise that the scan learnt, without its gains and resolved-out flux, and averaged as it did."""
    data, instrument, resolved_jy = imaging.data, scan.instrument, scan.instrument.resolved_jy[:, 0]
    sky = visibilities(imaging, scan.domain, [scan.model])[:, 0] + resolved_jy
    gains = data.index.on_baselines(instrument.solve_gains(data, sky, imaging.options.host_backend)[0])
    data = replace(data, vis=data.vis / gains - resolved_jy, sigma=instrument.sigma / abs(gains))
    return averaged(data, instrument.figures["averaged_seconds"])


def _grid_points(axis: Tensor) -> Tensor:
    return torch.cartesian_prod(axis, axis).flip(1)


class _Smoothed(WithPrior):
    """The network's factors are smooth over `length` pixels, and the moving ones small."""

    data: VisibilityLikelihood

    def __init__(self, data: VisibilityLikelihood, sizes: Tensor, length: float):
        super().__init__(data, sizes)
        self.length, self.side, self.points = length, len(data.axis), _grid_points(data.axis)

    def score(self, model: Any) -> Score:
        shape, factors = (self.side, self.side), model.modes.factors(self.points)
        dynamics = model.dynamics(self.times)
        loss, chi2 = self.data(model.modes.multiplied(factors, self.points).unflatten(1, shape), dynamics)
        images = factors.unflatten(1, shape)
        roughness = images.diff(dim=1).square().sum((1, 2)) + images.diff(dim=2).square().sum((1, 2))
        moving = _ROUGHNESS_PRICE * roughness[1:] + _SIZE_PRICE / self.length**2 * factors[1:].square().sum(1)
        prior = _STATIC_ROUGHNESS_PRICE * roughness[0] + moving @ self.strengths(dynamics)
        return Score(loss + self.share / (2 * math.pi) * prior, chi2)
