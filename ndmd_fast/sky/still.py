"""A first, still image. It is positive and of unit flux by construction, which keeps self-calibration stable."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ndmd_fast.search.dense.basis import gaussian_matrix
from ndmd_fast.search.dense.envelope import azimuthal_mean
from ndmd_fast.search.dense.problem import Beginning, Beginnings
from ndmd_fast.sky.linearised import VisibilityProblem
from ndmd_fast.training.optimisers import LBFGS
from ndmd_fast.training.progress import Progress
from ndmd_fast.training.recipes import Schedule

# Added noise, as a share of the flux. Bright, coarse structure settles first, before weak data can mislead.
FLOORS = (0.25, 0.1, 0.04, 0.02, 0.01, 0.005)
STEPS = 35
POOR_CHI2 = 1.2
STRAY_POWER = 0.15  # share of the squared brightness outside a guess: 0.07 for M87's glow, 0.3 to 0.8 in failed fits
# The log image is the guess plus Gaussian fields, as (smoothing in lengths of the prior, standard deviation).
FIELDS = ((0.6, 0.7), (1.5, 1.0))


class _Run(NamedTuple):
    guess: Tensor
    position: Tensor
    round: bool = False
    loss: float = 0.0


def still_images(
    problem: VisibilityProblem, guesses: list[Tensor], length: float, may_move: bool, progress: Progress
) -> Beginnings:
    """Fit from each guess, widest first, lowering the floor until no still image fits.

    Returns where to begin, and whether a still image fits well enough to be trusted. Fitted closely, a still image
    of a moving source turns motion into false structure, so such a source begins from a higher floor.
    """
    npix = len(guesses[0])
    smoothers = torch.stack([gaussian_matrix(npix, scale * length, guesses[0]) for scale, _ in FIELDS])
    smoothers /= smoothers.norm(dim=2, keepdim=True)
    deviations = smoothers.new_tensor([deviation for _, deviation in FIELDS])[:, None, None]
    middle = smoothers.new_full((1, 2), (npix - 1) / 2)

    def image_of(run: _Run) -> Tensor:
        fields = smoothers @ run.position.float().view(-1, npix, npix) @ smoothers.mT
        field = (deviations * fields).sum(0)
        if run.round:
            field = 2 * azimuthal_mean(field, middle)[0]
        return (run.guess.log() + field).flatten().softmax(0).view(npix, npix)

    def descend(run: _Run, floor: float) -> _Run:
        noise = replace(problem.first_noise, floor=floor)
        optimiser = LBFGS(run.position, Schedule(memory=10))
        for _ in range(STEPS):
            with torch.enable_grad():
                position = optimiser.position.clone().requires_grad_()
                loss = problem.loss(problem.transform(image_of(run._replace(position=position))), noise)
                loss = loss + position.square().sum()
                (gradient,) = torch.autograd.grad(loss, position)
            optimiser.advance(loss.detach(), gradient, run.position)
        # The guesses are rival priors, and a wide one always costs less, so only the data judge between them.
        return run._replace(
            position=optimiser.anchor, loss=float(optimiser.anchor_loss - optimiser.anchor.square().sum())
        )

    flat = guesses[0].new_zeros(len(FIELDS) * npix * npix, dtype=torch.float64)
    runs, widest = [_Run(guess, flat) for guess in guesses], []
    for floor in FLOORS:
        runs = sorted((descend(run, floor) for run in runs), key=lambda run: run.loss)
        widest += [run for run in runs if run.guess is guesses[0]]
        runs = runs[: 2 if floor <= 0.02 else None]
        chi2 = problem.about(problem.transform(image_of(runs[0])), replace(problem.first_noise, floor=floor)).chi2(
            floor
        )
        progress.advance(chi2=chi2)
        if chi2 > POOR_CHI2:
            break
    best, fits = image_of(runs[0]), floor < 0.01 or (floor == 0.01 and chi2 < 1.5)
    if not may_move or (fits and (runs[0].guess is guesses[0] or _stray_power(best, runs[0].guess) < STRAY_POWER)):
        return Beginnings([Beginning(best, best)], replace(problem.first_noise, floor=floor / 2), True)

    chosen = [widest[max(len(widest) - (3 if problem.exact else 2), 0)]]
    if fits:  # bright patches all over the field may be real, or mimic motion; a moving model must decide
        chosen.append(runs[0])
    if not problem.exact:
        # Free phases let each frame slide, and a still fit slides them all onto the brightest moving feature.
        # A round image cannot, so it keeps the frames in place. Filled and hollow ones differ in the signs of their
        # visibilities, which descent does not change, so both are tried.
        last, hollow = floor, (guesses[0] - 0.9 * guesses[-1]).clamp_min(guesses[0].min())
        for guess in (hollow,) if fits else (guesses[0], hollow):
            chosen.append(_Run(guess, flat, round=True))
            for floor in (FLOORS[0], 2 * last):
                chosen[-1] = descend(chosen[-1], floor)
    disk = guesses[0] / guesses[0].sum()
    images = [_centred(image_of(run)) if problem.slides else image_of(run) for run in chosen]
    candidates = [Beginning(image, (image + disk) / 2) for image in images]
    return Beginnings(candidates, replace(problem.first_noise, floor=floor / 2), False)


def _stray_power(image: Tensor, guess: Tensor) -> float:
    """By squares, so that the faint glow of flux that the array resolves out does not count."""
    return float(image[guess < 1.5 * guess.min()].square().sum() / image.square().sum())


def _centred(image: Tensor) -> Tensor:
    """Nothing holds a compact source in the middle of a wide guess, and at its rim the field would cut the source."""
    offsets = torch.arange(len(image)).to(image) - (len(image) - 1) / 2
    return image.roll([-round(float(image.sum(axis) @ offsets)) for axis in (1, 0)], (0, 1))
