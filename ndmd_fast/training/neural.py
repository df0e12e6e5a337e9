"""The neural recipe's start and schedule, for any likelihood. Its scan is the fast recipe's search."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import TypeVar

import torch
from torch import Tensor

from ndmd_fast.likelihood import Likelihood
from ndmd_fast.model import DirectSpectrum, ModeNetwork, NeuralDMD, SpectrumNetworks
from ndmd_fast.training.recipes import Recipe, Schedule
from ndmd_fast.training.start import Start

AnyStart = TypeVar("AnyStart", bound=Start)

_SLOWEST_DECAY = 1e-3  # per window; a sigmoid cannot start at zero
_FAINTEST = 0.002  # of the strongest mode
_MATRIX_RATE = 3.0
_COOLING = 0.6  # share of the steps
_MOST_SMALL_PRODUCTS = 1 << 24  # in a layer: 4,096 places at the usual width


class WithPrior(Likelihood):
    """The `data`'s terms, and a Gaussian prior on the modes where the data see them. Subclasses write `score`.

    `sizes` (M,) are expected of the moving modes.
    """

    def __init__(self, data: Likelihood, sizes: Tensor):
        super().__init__()
        self.data, self.times, self.share = data, data.times, 1.0
        self._variances = (2 * sizes.square()).repeat_interleave(2).float()

    def strengths(self, dynamics: Tensor) -> Tensor:
        """(2M,) the power that the dynamics give each moving row, over what is expected."""
        return dynamics[:, 1:].square().mean(0) / self._variances

    def split(self, count: int) -> Sequence[Likelihood]:
        parts, batches = self.data.split(count), []
        for part in parts:
            batches.append(batch := copy.copy(self))
            batch._modules = {"data": part}  # a shallow copy would share this table
            batch.times, batch.share = part.times, 1 / len(parts)
        return batches

    def warm_starts(self) -> list[Tensor]:
        return self.data.warm_starts()

    def soften(self, share: Tensor) -> None:
        self.data.soften(share)


def without_prior(start: AnyStart) -> AnyStart:
    return replace(start, likelihood=start.likelihood.data) if isinstance(start.likelihood, WithPrior) else start


def scan_recipe(recipe: Recipe) -> Recipe:
    return Recipe(npix=recipe.npix, negativity=recipe.negativity, posterior_draws=0)


@torch.no_grad()
def mode_sizes(scan: NeuralDMD, rows: Tensor) -> Tensor:
    """(M,) the RMS of the real or the imaginary part of each moving mode bⱼwⱼ of a scan, from its rows (C, P)."""
    power = rows[1:].double().square().mean(1).view(-1, 2).mean(1)
    sizes = scan.spectrum().modulus * power.sqrt()
    return sizes.clamp(min=max(_FAINTEST * max(sizes.tolist(), default=0.0), 1e-9))


@torch.no_grad()
def with_spectrum_of(scan: NeuralDMD, modes: ModeNetwork, b: Tensor, recipe: Recipe, seed: int) -> NeuralDMD:
    """These modes, with the scan's rates and fade, and the amplitudes `b` (1 + M,)."""
    found = scan.spectrum()
    alpha, omega, b = (found.alpha - _SLOWEST_DECAY * (found.alpha <= 0)).cpu(), found.omega.abs().cpu(), b.cpu()
    spectrum: DirectSpectrum | SpectrumNetworks
    if recipe.spectrum == "direct" or (alpha > 0).any():  # the networks hold no growth
        spectrum = DirectSpectrum.from_values(alpha, omega, b)
    else:
        max_rate = max([recipe.max_rate, *(1.5 * torch.maximum(omega, -alpha)).tolist()])
        spectrum = SpectrumNetworks.near(alpha, omega, b, max_rate=max_rate, seed=seed)
    return NeuralDMD(modes, spectrum, scan.fade.cpu(), scan.gaps).to(scan.fade.device)


def has_small_steps(recipe: Recipe, places: int) -> bool:
    return places * recipe.width**2 <= _MOST_SMALL_PRODUCTS


def neural_schedule(recipe: Recipe, steps: int, *, batches: int = 1, anneal: bool = False, pace: float = 1) -> Schedule:
    """`pace` multiplies the recipe's learning rate."""
    return Schedule(
        steps=steps,
        learning_rate=pace * recipe.learning_rate,
        warmup_steps=recipe.warmup_steps,
        plateau_steps=recipe.plateau_steps,
        cooling_steps=int(_COOLING * steps),
        matrix_rate=_MATRIX_RATE,
        batches=max(batches, recipe.batches),
        anneal_steps=int(recipe.anneal * steps) * anneal,
        patience=steps,  # the best steps are the last, however long the loss has stood still
    )
