"""The fast recipe for visibilities: choose the field and the grid, search, and hand over to the trainer."""

from functools import partial

import numpy as np
import torch

from ndmd_fast.search.dense.handover import SolvedModes, hand_over
from ndmd_fast.search.dense.posterior import draw_posterior
from ndmd_fast.search.dense.rounds import Search
from ndmd_fast.search.dense.solve import Solution
from ndmd_fast.sky.gains import StationPriors
from ndmd_fast.sky.imaging import Imaging
from ndmd_fast.sky.likelihood import VisibilityLikelihood
from ndmd_fast.sky.linearised import CalibratedVisibilities, UncalibratedVisibilities
from ndmd_fast.sky.scales import Scales
from ndmd_fast.sky.still import FLOORS, POOR_CHI2, still_images
from ndmd_fast.training import Progress, Schedule, Start

_LENGTH_IN_FRINGES = 0.3
_STEPS = 150
_CLOSURE_PRIOR = 0.5  # gains this loose leave only the closure quantities
_NEGATIVE_SHARE = 0.01  # of the peak brightness: a patch this negative costs as much as a datum that is 1σ off
_GRID_REACH = 0.45  # cycles per pixel; longer baselines would alias


class _Field:
    """The problem on one field of view and grid."""

    def __init__(self, imaging: Imaging, scales: Scales):
        device = imaging.options.device
        self.likelihood = likelihood = imaging.likelihood(imaging.domain(scales.fov_uas, scales.npix))
        reach = np.maximum(abs(likelihood.plan.u_cycles_per_pixel), abs(likelihood.plan.v_cycles_per_pixel))
        if reach.min() < _GRID_REACH < reach.max():  # those rows are given no weight, but still count in χ²
            likelihood.in_band = torch.tensor(reach <= _GRID_REACH, device=device)
            likelihood.sigma += 10 * imaging.flux.mean_jy * ~likelihood.in_band
        self.problem = _linearisable(imaging, likelihood)
        self.length = _LENGTH_IN_FRINGES * scales.fringe_uas / scales.pixel_uas
        self.guesses = [torch.tensor(guess, dtype=torch.float32, device=device) for guess in scales.guesses()]

    def still_chi2(self) -> float:
        beginnings, _ = still_images(self.problem, self.guesses[:1], self.length, False, Progress(visible=False))
        self.problem.floor = FLOORS[-1]
        return self.problem.settle(self.problem.transform(beginnings[0].image))


@torch.no_grad()
def search(imaging: Imaging, progress: Progress) -> Start:
    field = _Field(imaging, _choose_scales(imaging))
    steps = np.diff(field.likelihood.times.cpu().numpy())
    band = np.pi / max(np.median(steps), 1e-3) if len(steps) else 0.0
    finder = Search(field.problem, field.length, band, imaging.modes)
    make_start = partial(_start, imaging, field.likelihood, field.problem, finder)
    return make_start(finder.run(field.guesses, progress, lambda found: progress.offer(partial(make_start, found))))


def _choose_scales(imaging: Imaging) -> Scales:
    """A bright core says nothing of its jet, so a wider field is taken if a still image fits much better in it."""
    tight, wide = Scales.of(imaging), Scales.of(imaging, wide=True)
    if wide.fov_uas < 1.7 * tight.fov_uas or (chi2 := _Field(imaging, tight).still_chi2()) < POOR_CHI2:
        return tight
    return wide if _Field(imaging, wide).still_chi2() < 0.4 * chi2 else tight


def _linearisable(imaging: Imaging, likelihood: VisibilityLikelihood) -> CalibratedVisibilities:
    """The search always works on complex visibilities. For other data terms it frees the gains that they ignore."""
    priors, learnt = likelihood.priors, ~imaging.prior_given
    if "visibility" not in imaging.terms:
        loose = "amplitude" not in imaging.terms
        widths = np.full(len(learnt), _CLOSURE_PRIOR) if loose else imaging.amplitude_prior * imaging.solves_gains
        amplitude = torch.tensor(widths, device=imaging.options.device)
        priors, learnt = StationPriors(amplitude, torch.full_like(amplitude, torch.inf), 1), np.zeros_like(learnt)
    if priors is None:
        return CalibratedVisibilities(likelihood)
    return UncalibratedVisibilities(likelihood, priors, learnt)


@torch.no_grad()
def _start(
    imaging: Imaging,
    likelihood: VisibilityLikelihood,
    problem: CalibratedVisibilities,
    finder: Search,
    solution: Solution,
) -> Start:
    recipe, domain = imaging.options.recipe, likelihood.domain
    image = solution.mean_image()
    total = float(image.sum()) if likelihood.flux.rule != "free" else 1.0
    to_brightness = image.numel() / total
    model = hand_over(solution, to_brightness, finder.modes, finder.choices.decoherence)
    assert isinstance(model.modes, SolvedModes)

    likelihood.noise_floor_jy = problem.floor * domain.value_scale
    if likelihood.gains is not None and isinstance(problem, UncalibratedVisibilities):
        priors = likelihood.gains.priors
        priors.amplitude.copy_(problem.amplitude_prior)
        priors.offset_step.copy_(priors.amplitude.clamp(min=1e-9) / len(imaging.hours) ** 0.5)
        priors.set_offsets(problem.offsets + 0.5 * np.log(abs(total)))
    peak = float(image.max()) * to_brightness
    patches = image.numel() / (2 * np.pi * finder.length**2)
    likelihood.negativity_weight = recipe.negativity * patches / (_NEGATIVE_SHARE * peak) ** 2

    # A flux that is not given rests on the amplitude gains of a few stations, and is as uncertain as one of them.
    flux_error = float(np.median(imaging.amplitude_prior)) * (imaging.solves_gains and imaging.options.flux is None)
    draws = recipe.posterior_draws, imaging.options.seed
    steps = _STEPS if recipe.steps is None else recipe.steps
    return Start(
        model=model,
        likelihood=likelihood,
        domain=domain,
        schedule=Schedule(steps=steps, method="lbfgs", tolerance=1.0, patience=10),
        penalty=model.modes.penalty,
        posterior=partial(draw_posterior, solution, model.modes, finder.choices.smooth, flux_error, *draws),
        notes={
            "motion": solution.hypothesis.kind,
            "rotation_prior": bool(solution.atoms.basis.pairs),
            "unknowns": 2 * len(solution.atoms),
            "noise_floor_jy": likelihood.noise_floor_jy,
        },
    )
