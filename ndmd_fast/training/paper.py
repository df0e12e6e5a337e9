"""The paper's start and schedule, for any likelihood."""

import math
from contextlib import closing
from typing import cast

import torch
from torch import Tensor

from ndmd_fast.likelihood import Likelihood, Score
from ndmd_fast.model import DirectSpectrum, Domain, ModeField, ModeNetwork, NeuralDMD, SpectrumNetworks, pixel_centres
from ndmd_fast.model.zernike import zernike_modes
from ndmd_fast.training.loop import train
from ndmd_fast.training.progress import Progress
from ndmd_fast.training.recipes import Recipe, Schedule
from ndmd_fast.training.start import Start

_MODES, _STEPS = 10, 12_000


def paper_start(
    likelihood: Likelihood, domain: Domain, recipe: Recipe, *, modes: int | None, seed: int, progress: Progress
) -> Start:
    """The paper's networks on the likelihood's device. As in the paper, only the sky gets the Zernike start."""
    count = _MODES if modes is None else modes
    bandwidth = cast(int, recipe.bandwidth)  # only a scan may leave it open
    field = ModeNetwork(1 + 2 * count, width=recipe.width, blocks=recipe.blocks, bandwidth=bandwidth, seed=seed)
    zernike = recipe.start == "zernike" and domain.kind == "sky"
    level = 4 / (math.pi * recipe.disk_radius**2) if zernike else 1.0  # a disk this bright holds the whole flux
    model = NeuralDMD(field, _first_spectrum(count, level, recipe, seed)).to(likelihood.times.device)
    if zernike:
        axis = pixel_centres(min(domain.shape[0], 48), likelihood.times.device)
        target = _Resemblance(zernike_modes(count, axis, recipe.disk_radius), axis)
        pretraining = Schedule(steps=recipe.zernike_steps, learning_rate=0.25 / max(recipe.width, 50), warmup_steps=20)
        with closing(progress.aside()) as bar:
            train(model, target, pretraining, progress=bar, stage="Zernike start")
    elif domain.kind == "sky":
        field.last.bias.data[0] += 1  # flux is fixed by dividing by the total, which must not start near zero

    steps = _STEPS if recipe.steps is None else recipe.steps
    schedule = Schedule(
        steps=steps,
        learning_rate=recipe.learning_rate,
        warmup_steps=recipe.warmup_steps,
        plateau_steps=recipe.plateau_steps,
        batches=recipe.batches,
        anneal_steps=int(recipe.anneal * steps),
    )
    return Start(model=model, likelihood=likelihood, domain=domain, schedule=schedule, notes={"modes": count})


def _first_spectrum(count: int, level: float, recipe: Recipe, seed: int) -> SpectrumNetworks | DirectSpectrum:
    """Weak, slowly decaying modes at random frequencies, about one to each that the window can tell apart.

    Left at the middle of their bounds, all modes would start alike and die within the first hundredth of the window.
    """
    places, turns = torch.rand(2, count, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)
    omega = (torch.arange(count, dtype=torch.float32) + 0.25 + 0.5 * places) * min(5.0, recipe.max_rate / max(count, 1))
    alpha = torch.full_like(omega, -min(0.5, recipe.max_rate / 2))
    b = level * torch.cat([omega.new_ones(1), 0.02 * torch.exp(2j * math.pi * turns)])
    if recipe.spectrum == "direct":
        return DirectSpectrum.from_values(alpha, omega, b, rate_step=recipe.max_rate / 4)  # the sigmoid's slope
    networks = SpectrumNetworks(count, max_rate=recipe.max_rate, seed=seed)
    networks.assign(alpha, omega, b)
    return networks


class _Resemblance(Likelihood):
    """The squared distance of the modes from given ones on a square grid."""

    def __init__(self, target: Tensor, axis: Tensor):
        super().__init__()
        self.target, self.axis, self.times = target, axis, axis[:1]

    def locate(self, field: ModeField) -> Tensor:
        return field.on_grid(self.axis, self.axis)

    def forward(self, modes: Tensor, dynamics: Tensor) -> Score:
        squares = (modes - self.target).square()
        return Score(squares.sum(), squares.mean())
