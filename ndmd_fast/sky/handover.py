"""From where one search ended to a model and a likelihood for the trainer."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import numpy as np
import torch
from torch import Tensor

from ndmd_fast.model import DirectSpectrum, LatticeModes, NeuralDMD
from ndmd_fast.search.dense.candidate import Candidate
from ndmd_fast.search.dense.handover import SolvedModes, hand_over
from ndmd_fast.search.dense.posterior import draw_posterior
from ndmd_fast.sky.field import Field
from ndmd_fast.sky.flux import Flux
from ndmd_fast.sky.sketch import Exploration, Sketch
from ndmd_fast.training import Schedule, Start

_STEPS = 150
_NEGATIVE_SHARE = 0.01  # of the peak brightness: a patch this negative costs as much as a datum that is 1σ off


@dataclass(frozen=True)
class Findings:
    """What was settled before the searches."""

    field: Field
    exploration: Exploration
    sigma_scale: float
    systematic_fraction: float
    averaged_seconds: float


@dataclass(frozen=True, kw_only=True, eq=False)
class CompactStart(Start):
    """Its likelihood holds the prepared data, not the user's."""

    findings: Findings


@torch.no_grad()
def hand_over_one(
    findings: Findings, candidate: Candidate, shift: Tensor | float = 0.0, resolved_jy: float | None = None
) -> CompactStart:
    """`shift` is what the caller will add to the mean image."""
    field, solution, noise = findings.field, candidate.solution, candidate.about.noise
    imaging, problem, recipe = field.imaging, field.problem, field.imaging.options.recipe
    image = candidate.base + solution.mean_image() + shift
    flux, total, excess = _settled_flux(field, float(image.sum()))
    domain, to_brightness = replace(field.domain, value_scale=flux.mean_jy), image.numel() / total
    model = hand_over(solution, to_brightness, imaging.modes, candidate.decoherence)
    modes = cast(SolvedModes, model.modes)
    modes.base = torch.nn.functional.pad(to_brightness * candidate.base[None], (0, 0, 0, 0, 0, 2 * len(model.fade)))

    priors = imaging.priors()
    if priors is not None and "visibility" in imaging.terms:
        slow = problem.slow_weights(noise)
        slow[0] += 0.5 * math.log(abs(excess))
        priors = priors.learnt(noise.widths, slow, len(imaging.hours))
        priors.leverage.copy_(noise.leverage.view_as(slow) * (not field.spotted))  # it offsets a prior's shrinking
    peak, patches = float(image.max()) * to_brightness, image.numel() / (2 * math.pi * field.length**2)
    likelihood = imaging.likelihood(
        domain,
        priors=priors,
        noise_floor_jy=noise.floor * field.domain.value_scale,
        negativity_weight=patches / (_NEGATIVE_SHARE * peak) ** 2,
        flux=replace(flux, resolved_jy=problem.resolved_jy(noise) if resolved_jy is None else resolved_jy),
    )
    # A flux that is not given rests on the amplitude gains of a few stations, and is as uncertain as one of them.
    flux_error = float(np.median(imaging.amplitude_prior)) * (imaging.solves_gains and imaging.options.flux is None)
    return CompactStart(
        findings=findings,
        model=model,
        likelihood=likelihood,
        domain=domain,
        schedule=Schedule(
            steps=_STEPS if recipe.steps is None else recipe.steps, method="lbfgs", tolerance=0.5, patience=5
        ),
        penalty=modes.penalty,
        draw_meanwhile=partial(
            draw_posterior,
            solution,
            modes,
            modes.unknowns(),
            1.0,
            flux_error,
            recipe.posterior_draws,
            imaging.options.seed,
        ),
        notes={
            "motion": solution.hypothesis.kind,
            "bank_modes": len(model.fade) * (solution.hypothesis.kind == "broadband"),
            "rotation_prior": bool(solution.atoms.basis.pairs),
            "spot_reference": bool(field.spotted),
            "unknowns": 2 * len(solution.atoms),
            "noise_floor_jy": likelihood.noise_floor_jy,
        },
    )


def _settled_flux(field: Field, total: float) -> tuple[Flux, float, float]:
    """For an image of this `total`: the trainer's flux, what to divide the image by, and what the gains then make up.

    With gains, the search sets the flux by all stations together, which one bad station cannot spoil. It is held
    there, since the trainer's prior on the modes would shrink it.
    """
    flux = field.imaging.flux
    if flux.rule == "frames":
        return flux, total, total
    if field.problem.exact or total <= 0:
        return flux, 1.0, 1.0
    evenly = np.full_like(flux.weights, 1 / len(flux.weights))
    return replace(flux, rule="mean", mean_jy=flux.mean_jy * total, weights=evenly), total, 1.0


def hand_over_sketch(findings: Findings, sketch: Sketch) -> CompactStart:
    """A still image as it is, on a field of its own."""
    field = Field(findings.field.imaging.on(findings.field.imaging.data, sketch.calibration), [sketch], 0.99)
    imaging, image = field.imaging, field.placed(sketch).image
    nothing = torch.zeros(0, dtype=torch.float64, device=image.device)
    flux, total, excess = _settled_flux(field, float(image.sum()))
    domain = replace(field.domain, value_scale=flux.mean_jy)
    model = NeuralDMD(
        LatticeModes.from_values(image[None] * image.numel() / total), DirectSpectrum.from_values(nothing, nothing)
    )
    priors = imaging.priors()
    if priors is not None:
        slow = torch.zeros_like(priors.slow_widths)
        slow[0] = slow.new_tensor(sketch.calibration.offsets_of(imaging.data._index.stations)) + 0.5 * math.log(excess)
        priors = priors.learnt(priors.amplitude, slow, len(imaging.hours))
    likelihood = imaging.likelihood(domain, priors=priors, flux=flux)
    return CompactStart(findings=findings, model=model, likelihood=likelihood, domain=domain, notes={"motion": "still"})
