"""The neural recipe for samples and operators: the paper's networks, trained from nothing.

The scan gives the spectrum, the noise and the encoding's bandwidth. Its modes are not used.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, cast

import torch
from torch import Tensor

from ndmd_fast.fields import search
from ndmd_fast.fields.gaussian import GaussianLikelihood
from ndmd_fast.fields.outcome import FieldStart
from ndmd_fast.fields.sample_likelihood import SampleLikelihood
from ndmd_fast.inference.line_search import Lines
from ndmd_fast.inference.matrix_free.problem import Problem
from ndmd_fast.likelihood import Score
from ndmd_fast.model import Domain, LatticeModes, ModeNetwork
from ndmd_fast.subject import Options
from ndmd_fast.training import Progress
from ndmd_fast.training.neural import (
    WithPrior,
    has_small_steps,
    mode_sizes,
    neural_schedule,
    scan_recipe,
    with_spectrum_of,
)

_STEPS, _FINE_STEPS, _FINE_BANDWIDTH = 1500, 2400, 4  # fine detail is learnt last
_POINTS_PER_STEP = 1024
_FEWEST_PASSES = 20  # through all the batches
_ENCODED_POWER = 0.9
_PACE = 0.5
_PRICE = 4.0  # 1 left a week of ERA5 wind overfitted
_CPU = torch.device("cpu")

Setting = Callable[[Options], tuple[Callable[[], Problem], GaussianLikelihood]]  # on the options' device


def first_model(
    setting: Setting,
    domain: Domain,
    options: Options,
    progress: Progress,
    notes: Mapping[str, Any],
    runs_on: Callable[[torch.device], bool] = bool,
    lines: Lines | None = None,
) -> FieldStart:
    """`search.first_model`, for the neural recipe too. Its scan is many small steps, which suit the CPU."""
    if options.recipe.name != "neural":
        return search.first_model(*setting(options), domain, options, progress, notes, lines)
    scanning = replace(options, recipe=scan_recipe(options.recipe))
    if moved := options.device != _CPU and runs_on(_CPU):
        scanning = replace(scanning, device=_CPU, backend=options.host_backend)
    problem, likelihood = setting(scanning)
    scan = search.first_model(problem, likelihood, domain, scanning, progress, notes, lines)
    return _from_scan(scan, setting(options)[1] if moved else likelihood, options)


@torch.no_grad()
def _from_scan(scan: FieldStart, trained: GaussianLikelihood, options: Options) -> FieldStart:
    likelihood, recipe, seed = cast(GaussianLikelihood, scan.likelihood), options.recipe, options.seed
    trained.learned_variance = likelihood.learned_variance
    rows = likelihood.locate(scan.model.modes)
    sizes = mode_sizes(scan.model, rows)
    static = rows[0].double().square().mean().sqrt().clamp(min=max(0.1 * max(sizes.tolist(), default=0.0), 1e-9))
    weights = cast(LatticeModes, scan.model.modes).weights
    bandwidth = _bandwidth(weights) if recipe.bandwidth is None else recipe.bandwidth
    network = ModeNetwork(len(rows), width=recipe.width, blocks=recipe.blocks, bandwidth=bandwidth, seed=seed)
    network.silence()
    batches = math.ceil(len(likelihood.points) / _POINTS_PER_STEP) if isinstance(likelihood, SampleLikelihood) else 1
    usual = _STEPS if bandwidth < _FINE_BANDWIDTH else _FINE_STEPS
    steps = max(usual, _FEWEST_PASSES * batches) if recipe.steps is None else recipe.steps
    # At the most probable prior, a linear fit's penalty equals the degrees of freedom that it uses.
    freedom = scan.notes["degrees_of_freedom"] / len(rows)
    price = _PRICE * freedom * likelihood.learned_variance / likelihood.noise_variance
    return replace(
        scan,
        likelihood=_Restrained(trained, sizes.to(options.device), price),
        model=with_spectrum_of(scan.model, network, torch.cat([static[None], sizes]), recipe, seed).to(options.device),
        schedule=neural_schedule(recipe, steps, batches=batches, pace=_PACE),
        small_steps=has_small_steps(recipe, rows.shape[1] // batches),
        notes={**scan.notes, "bandwidth": bandwidth},
    )


def _bandwidth(cosines: Tensor) -> int:
    """The octaves that reach most of the power of modes with these cosine weights (C, ny, nx)."""
    power = cosines.square().sum(0).cpu()
    power[0, 0] = 0
    order = torch.maximum(torch.arange(len(power))[:, None], torch.arange(power.shape[1]))
    below = torch.bincount(order.flatten(), power.flatten()).cumsum(0)
    half_waves = int((below < _ENCODED_POWER * below[-1]).sum())
    return max(round(math.log2(max(half_waves, 1))), 1)


class _Restrained(WithPrior):
    """Each moving row pays `price` at its expected size. Else modes that cancel in the window spoil the forecast."""

    def __init__(self, data: GaussianLikelihood, sizes: Tensor, price: float):
        super().__init__(data, sizes)
        self.price = price

    def score(self, model: Any) -> Score:
        modes, dynamics = self.data.locate(model.modes), model.dynamics(self.times)
        loss, chi2 = self.data(modes, dynamics)
        return Score(loss + self.share * self.price * modes[1:].square().mean(1) @ self.strengths(dynamics), chi2)
