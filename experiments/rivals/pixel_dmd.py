"""optDMD on visibilities: modes as free pixels, a directly optimised spectrum, and total variation."""

import torch
from harness.problem import Outcome, Problem
from torch import Tensor, nn

from rivals.training import VisibilityTerm, optimise, starting_disk, total_flux

_MODES = 10
_RATE_STEP = 5.0  # rates are tens per window where pixels are of order one, and Adam moves all alike
_NEGATIVITY = 10.0


class PixelModes(nn.Module):
    def __init__(self, npix: int, weight: float, unit_flux: bool):
        super().__init__()
        disk = torch.tensor(starting_disk(npix), dtype=torch.float32)
        self.level, self.weight, self.unit_flux = disk.max(), weight, unit_flux
        self.static = nn.Parameter(disk / self.level)
        self.modes = nn.Parameter(torch.zeros(2 * _MODES, npix, npix))
        self.omega = nn.Parameter((torch.arange(_MODES) + 0.5) * 5 / _RATE_STEP)
        self.decay = nn.Parameter(torch.full((_MODES,), -1.0))

    def forward(self, clock: Tensor) -> Tensor:
        rates = torch.complex(-nn.functional.softplus(self.decay), _RATE_STEP * self.omega)
        dynamics = torch.view_as_real((clock.float()[:, None] * rates).exp()).flatten(1)
        frames = self.level * (self.static + 0.3 * torch.tensordot(dynamics, self.modes, 1))
        return frames / frames.sum((1, 2), keepdim=True) if self.unit_flux else frames

    def regulariser(self, frames: Tensor) -> Tensor:
        """For each visibility: the mean gradient across the field, in disk brightnesses, and the negative part."""
        frames = frames / self.level
        squares = frames.diff(dim=1)[:, :, 1:].square() + frames.diff(dim=2)[:, 1:].square()
        variation = (squares + 1e-4).sqrt().mean() * frames.shape[-1]
        return self.weight * variation + _NEGATIVITY * frames.clamp(max=0).square().mean()


def total_variation(problem: Problem, *, npix: int, steps: int, weight: float) -> Outcome:
    model = PixelModes(npix, weight, problem.gains)
    optimise(model, VisibilityTerm(problem, npix), steps=steps, learning_rate=0.03, batches=1, anneal=problem.gains)
    with torch.no_grad():
        return {"movie": problem.from_sky_grid(model(torch.tensor(problem.clock)).numpy() * total_flux(problem))}
