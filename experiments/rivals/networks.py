"""Space-time networks: one coordinate network for the whole movie, with no model of its dynamics."""

import math

import numpy as np
import torch
from harness.problem import Outcome, Problem
from torch import Tensor, nn

from rivals import backbones
from rivals.training import SampleTerm, VisibilityTerm, optimise, starting_disk, total_flux

_FRAMES_PER_STEP, _SAMPLES_PER_STEP = 5, 3000


class SkyNetwork(nn.Module):
    """Positive frames from a network whose output of zero is the starting disk, so it needs no pretraining."""

    def __init__(self, network: nn.Module, npix: int, unit_flux: bool):
        super().__init__()
        self.network, self.unit_flux = network, unit_flux
        disk = torch.tensor(starting_disk(npix), dtype=torch.float32)
        self.level, self.offset = disk.max(), (disk / disk.max()).expm1().log()
        self.axis = (2 * torch.arange(npix) + 1) / npix - 1

    def forward(self, clock: Tensor) -> Tensor:
        t, y, x = torch.meshgrid(_network_time(clock), self.axis, self.axis, indexing="ij")
        frames = self.level * nn.functional.softplus(self.network(torch.stack([x, y, t], dim=-1)) + self.offset)
        # Unknown gain amplitudes trade against the total flux.
        return frames / frames.sum((1, 2), keepdim=True) if self.unit_flux else frames

    def regulariser(self, frames: Tensor) -> float:
        return 0.0


def space_time_network(
    problem: Problem, *, backbone: str, steps: int, learning_rate: float, npix: int = 0, seed: int = 0, **shape: int
) -> Outcome:
    torch.manual_seed(seed)
    network, clock = backbones.build(backbone, **shape), torch.tensor(problem.clock)
    if problem.is_sky:
        model, batches = SkyNetwork(network, npix, problem.gains), math.ceil(problem.observed / _FRAMES_PER_STEP)
        term = VisibilityTerm(problem, npix)
        optimise(model, term, steps=steps, learning_rate=learning_rate, batches=batches, anneal=problem.gains)
        with torch.no_grad():
            frames = torch.cat([model(part) for part in clock.split(_FRAMES_PER_STEP)]).numpy()
        return {"movie": problem.from_sky_grid(frames * total_flux(problem))}

    points, grid = (torch.tensor(each, dtype=torch.float32) for each in problem.plane())
    values, times = problem.data.value, _network_time(clock)
    term = SampleTerm(
        torch.column_stack([points, times[problem.frame]]),
        torch.tensor((values - values.mean()) / values.std(), dtype=torch.float32),
    )
    batches = math.ceil(len(values) / _SAMPLES_PER_STEP)
    optimise(network, term, steps=steps, learning_rate=learning_rate, batches=batches, anneal=False)
    with torch.no_grad():
        frames = np.array([network(torch.column_stack([grid, time.expand(len(grid))])).numpy() for time in times])
    return {"movie": frames.reshape(problem.truth.shape) * values.std() + values.mean()}


def _network_time(clock: Tensor) -> Tensor:
    return (2 * clock - 1).float()
