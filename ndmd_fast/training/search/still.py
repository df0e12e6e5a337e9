"""A first, still image. It is positive and of unit flux by construction, which keeps self-calibration stable."""

from typing import NamedTuple

import torch
from torch import Tensor

from ndmd_fast.likelihood.linearised import Linearisable
from ndmd_fast.training.optimisers import LBFGS
from ndmd_fast.training.progress import Progress
from ndmd_fast.training.recipes import Schedule
from ndmd_fast.training.search.basis import gaussian_matrix

# Added noise, as a share of the flux. Bright, coarse structure settles first, before weak data can mislead.
FLOORS = (0.25, 0.1, 0.04, 0.02, 0.01, 0.005)
STEPS = 35
POOR_CHI2 = 1.2
# The log image is the guess plus Gaussian fields, as (smoothing in lengths of the prior, standard deviation).
FIELDS = ((0.6, 0.7), (1.5, 1.0))


class _Run(NamedTuple):
    loss: float
    guess: Tensor
    position: Tensor


def still_image(
    problem: Linearisable, guesses: list[Tensor], length: float, may_move: bool, progress: Progress
) -> tuple[Tensor, bool]:
    """Fit from each guess, lowering the floor until no still image fits. Returns the best, and whether to trust it.

    Fitted closely, a still image of a moving source turns its motion into false structure. Such a source gets the
    image from a much higher floor instead, mixed with its guess.
    """
    npix = len(guesses[0])
    smoothers = torch.stack([gaussian_matrix(npix, scale * length, guesses[0]) for scale, _ in FIELDS])
    smoothers /= smoothers.norm(dim=2, keepdim=True)
    deviations = smoothers.new_tensor([deviation for _, deviation in FIELDS])[:, None, None]

    def image_of(run: _Run) -> Tensor:
        fields = smoothers @ run.position.float().view(-1, npix, npix) @ smoothers.mT
        return (run.guess.log() + (deviations * fields).sum(0)).flatten().softmax(0).view(npix, npix)

    def descend(run: _Run) -> _Run:
        optimiser = LBFGS(run.position, Schedule(memory=10))
        for _ in range(STEPS):
            with torch.enable_grad():
                position = optimiser.position.clone().requires_grad_()
                loss = problem.loss(problem.transform(image_of(run._replace(position=position))))
                loss = loss + position.square().sum()
                (gradient,) = torch.autograd.grad(loss, position)
            optimiser.advance(loss.detach(), gradient, run.position)
        # The guesses are rival priors, and a wide one always costs less, so only the data judge between them.
        return _Run(float(optimiser.anchor_loss - optimiser.anchor.square().sum()), run.guess, optimiser.anchor)

    runs = [_Run(0, guess, guess.new_zeros(len(FIELDS) * npix * npix, dtype=torch.float64)) for guess in guesses]
    leaders = []
    for problem.floor in FLOORS:
        runs = sorted(map(descend, runs), key=lambda run: run.loss)[: 2 if problem.floor <= 0.02 else None]
        leaders.append(runs[0])
        chi2 = problem.settle(problem.transform(image_of(runs[0])))
        progress.advance(chi2=chi2)
        if chi2 > POOR_CHI2:
            break
    trusted = not may_move or problem.floor < 0.01 or (problem.floor == 0.01 and chi2 < 1.5)
    leader = leaders[-1] if trusted else leaders[max(len(leaders) - 3, 0)]
    image = image_of(leader)
    problem.floor /= 2
    problem.settle(problem.transform(image))
    return image if trusted else (image + leader.guess / leader.guess.sum()) / 2, trusted
