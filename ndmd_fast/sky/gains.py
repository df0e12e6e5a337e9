"""Visibilities with unknown station gains, which are integrated out frame by frame."""

import torch
from torch import Tensor, nn

from ndmd_fast import ops
from ndmd_fast.sky.rows import Rows


class StationPriors(nn.Module):
    """What is believed of each station's gain. Every tensor is (S,), float64.

    A log-amplitude is a constant offset, of width `offset_width`, plus a draw of width `amplitude` in each frame.
    Without the offset, a station that is 20 % off all night would pay for it anew in every frame, and the image
    would bend instead. The offsets are trained with the model, in units of `offset_step`.
    """

    amplitude: Tensor
    phase: Tensor  # radians; infinite for arbitrary phases
    offset_width: Tensor
    offset_step: Tensor

    def __init__(self, amplitude: Tensor, phase: Tensor, frames: int):
        super().__init__()
        self.register_buffer("amplitude", amplitude.double())
        self.register_buffer("phase", phase.double())
        self.register_buffer("offset_width", self.amplitude.clamp(min=1e-9))
        self.register_buffer("offset_step", self.offset_width / frames**0.5)  # about an offset's error, given the image
        self.scaled_offsets = nn.Parameter(torch.zeros_like(self.amplitude))

    def offsets(self) -> Tensor:
        return self.scaled_offsets * self.offset_step

    def learnt(self, amplitude: Tensor, offsets: Tensor, frames: int) -> "StationPriors":
        """New priors with the widths and offsets that a search found."""
        priors = StationPriors(amplitude, self.phase, frames)
        priors.offset_width.copy_(self.offset_width)
        priors.scaled_offsets.data.copy_(offsets / priors.offset_step)
        return priors


class MarginalGains(nn.Module):
    """The paper's loss Q + log|H| + log|Σ_g|. Each call starts from the gains that the last one found."""

    def __init__(self, rows: Rows, priors: StationPriors, backend: str, share: float = 1.0):
        super().__init__()
        device, stations = priors.amplitude.device, len(priors.amplitude)
        self.priors, self.backend, self.share = priors, backend, share
        self.plan = ops.plan_gains(rows.station1, rows.station2, rows.frame_offsets, stations, device=device)
        self.observed = torch.tensor(rows.vis, device=device)
        self.station1, self.station2 = (torch.tensor(s, device=device) for s in (rows.station1, rows.station2))
        self.log_gains = self.observed.new_zeros((self.plan.frames, stations))  # without the offsets
        self.warm = False  # set it to False again to find the next phases afresh
        self.iterations = 8

    def forward(self, model: Tensor, sigma: Tensor) -> tuple[Tensor, Tensor]:
        """The loss and the reduced χ²."""
        solution = self.solve(model, sigma, warm=self.warm, iterations=self.iterations)
        self.log_gains.copy_(solution.log_gains)
        self.warm = True
        offset_penalty = (self.priors.offsets() / self.priors.offset_width).square().sum()
        return solution.loss.sum() + self.share * offset_penalty, self.reduced_chi2(solution)

    def solve(self, model: Tensor, sigma: Tensor, *, warm: bool, iterations: int = 50) -> ops.GainSolution:
        """The gains for model visibilities in Jy, on top of the offsets. Nothing is remembered."""
        offsets = self.priors.offsets()
        shifted = model * (offsets.index_select(0, self.station1) + offsets.index_select(0, self.station2)).exp()
        return ops.gain_marginal(
            shifted,
            self.observed,
            sigma,
            self.plan,
            self.priors.amplitude,
            self.priors.phase,
            start=self.log_gains if warm else None,
            iterations=iterations,
            backend=self.backend,
        )

    def solve_thoroughly(self, model: Tensor, sigma: Tensor) -> ops.GainSolution:
        """In each frame, the better of a warm and a fresh start, since phases have local minima."""
        warm, fresh = (self.solve(model, sigma, warm=choice) for choice in (True, False))
        better = ~(warm.loss <= fresh.loss)
        return ops.GainSolution(
            *(torch.where(better.view(-1, *[1] * (a.ndim - 1)), b, a) for a, b in zip(warm, fresh, strict=True))
        )

    def reduced_chi2(self, solution: ops.GainSolution) -> Tensor:
        return solution.chi2.sum() / (2 * len(self.observed) - solution.dof.sum()).clamp(min=1)
