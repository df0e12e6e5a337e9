"""Visibilities with unknown station gains, which are integrated out frame by frame."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from ndmd_fast import ops
from ndmd_fast.sky.rows import Rows

_ITERATIONS = 8


class StationPriors(NamedTuple):
    """The widths (S,) of each station's gain in every frame, in float64."""

    amplitude: Tensor  # of its logarithm
    phase: Tensor  # radians; infinite for arbitrary phases


class MarginalGains(nn.Module):
    """The paper's loss Q + log|H| + log|Σ_g|. Each call starts from the gains that the last one found."""

    def __init__(self, rows: Rows, priors: StationPriors, backend: str):
        super().__init__()
        device, stations = priors.amplitude.device, len(priors.amplitude)
        self.priors, self.backend, self.warm = priors, backend, False
        self.plan = ops.plan_gains(rows.station1, rows.station2, rows.frame_offsets, stations, device=device)
        self.observed = torch.tensor(rows.vis, device=device)
        self.log_gains = self.observed.new_zeros((self.plan.frames, stations))

    def forward(self, model: Tensor, sigma: Tensor) -> tuple[Tensor, Tensor]:
        """The loss and the reduced χ²."""
        start, given = self.log_gains if self.warm else None, (model, self.observed, sigma, self.plan, *self.priors)
        solution = ops.gain_marginal(*given, start=start, iterations=_ITERATIONS, backend=self.backend)
        self.log_gains.copy_(solution.log_gains)
        self.warm = True
        return solution.loss.sum(), solution.chi2.sum() / (2 * len(self.observed) - solution.dof.sum()).clamp(min=1)
