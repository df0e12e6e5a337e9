"""The fast recipe for visibilities: choose the field and the grid, search, and hand over to the trainer."""

from dataclasses import replace
from functools import partial

import numpy as np
import torch

from ndmd_fast.search.dense.handover import SolvedModes, hand_over
from ndmd_fast.search.dense.posterior import draw_posterior
from ndmd_fast.search.dense.rounds import ROUNDS, Search
from ndmd_fast.search.dense.solve import Solution
from ndmd_fast.sky.gains import StationPriors
from ndmd_fast.sky.imaging import Imaging
from ndmd_fast.sky.likelihood import VisibilityLikelihood
from ndmd_fast.sky.linearised import VisibilityProblem
from ndmd_fast.sky.scales import Scales
from ndmd_fast.sky.still import FLOORS, POOR_CHI2, still_images
from ndmd_fast.training import Progress, Schedule, Start

_LENGTH_IN_FRINGES = 0.3
_STEPS = 150
_CLOSURE_PRIOR = 0.5  # gains this loose leave only the closure quantities
_NEGATIVE_SHARE = 0.01  # of the peak brightness: a patch this negative costs as much as a datum that is 1σ off


class _Field:
    """The problem on one field of view and grid."""

    def __init__(self, imaging: Imaging, scales: Scales):
        device = imaging.options.device
        self.likelihood = likelihood = imaging.likelihood(imaging.domain(scales.fov_uas, scales.npix))
        self.problem = _linearisable(imaging, likelihood)
        self.length = _LENGTH_IN_FRINGES * scales.fringe_uas / scales.pixel_uas
        self.guesses = [torch.tensor(guess, dtype=torch.float32, device=device) for guess in scales.guesses()]

    def still_chi2(self) -> float:
        found = still_images(self.problem, self.guesses[:1], self.length, False, Progress(visible=False))
        noise = replace(found.noise, floor=FLOORS[-1])
        return self.problem.about(self.problem.transform(found.candidates[0].image), noise).chi2(noise.floor)


@torch.no_grad()
def search(imaging: Imaging, progress: Progress) -> Start:
    field = _Field(imaging, _choose_scales(imaging))
    steps = np.diff(field.likelihood.times.cpu().numpy())
    band = np.pi / max(np.median(steps), 1e-3) if len(steps) else 0.0
    finder = Search(field.problem, field.length, band, imaging.modes)
    make_start = partial(_start, imaging, field.likelihood, finder)
    progress.stage("search", len(FLOORS) + 3 * len(ROUNDS))
    begin = partial(still_images, field.problem, field.guesses, field.length, imaging.modes != 0, progress)
    device = imaging.options.device
    return make_start(finder.run(begin, device, progress, lambda found: progress.offer(partial(make_start, found))))


def _choose_scales(imaging: Imaging) -> Scales:
    """A bright core says nothing of its jet, so a wider field is taken if a still image fits much better in it."""
    tight, wide = Scales.of(imaging), Scales.of(imaging, wide=True)
    if wide.fov_uas < 1.7 * tight.fov_uas or (chi2 := _Field(imaging, tight).still_chi2()) < POOR_CHI2:
        return tight
    return wide if _Field(imaging, wide).still_chi2() < 0.4 * chi2 else tight


def _linearisable(imaging: Imaging, likelihood: VisibilityLikelihood) -> VisibilityProblem:
    """The search always works on complex visibilities. For other data terms it frees the gains that they ignore."""
    priors, learnt = likelihood.priors, ~imaging.prior_given
    if "visibility" not in imaging.terms:
        loose = "amplitude" not in imaging.terms
        widths = np.full(len(learnt), _CLOSURE_PRIOR) if loose else imaging.amplitude_prior * imaging.solves_gains
        amplitude = torch.tensor(widths, device=imaging.options.device)
        priors, learnt = StationPriors(amplitude, torch.full_like(amplitude, torch.inf), 1), np.zeros_like(learnt)
    return VisibilityProblem(likelihood, priors, learnt)


@torch.no_grad()
def _start(
    imaging: Imaging,
    likelihood: VisibilityLikelihood,
    finder: Search,
    solution: Solution,
) -> Start:
    recipe, domain = imaging.options.recipe, likelihood.domain
    image = solution.mean_image()
    total = float(image.sum()) if likelihood.flux.rule != "free" else 1.0
    to_brightness = image.numel() / total
    model = hand_over(solution, to_brightness, finder.modes, finder.choices.decoherence)
    assert isinstance(model.modes, SolvedModes)

    noise, priors = finder.about.noise, imaging.priors()
    if priors is not None and "visibility" in imaging.terms:
        priors = priors.learnt(noise.widths, noise.offsets + 0.5 * np.log(abs(total)), len(imaging.hours))
    peak, patches = float(image.max()) * to_brightness, image.numel() / (2 * np.pi * finder.length**2)
    likelihood = imaging.likelihood(
        domain,
        priors=priors,
        noise_floor_jy=noise.floor * domain.value_scale,
        negativity_weight=patches / (_NEGATIVE_SHARE * peak) ** 2,
    )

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
