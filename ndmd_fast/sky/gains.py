"""Visibilities with unknown station gains, which are integrated out frame by frame."""

import torch
from torch import Tensor, nn

from ndmd_fast import ops
from ndmd_fast.model.modes import cosine_features
from ndmd_fast.sky.rows import Rows


class StationPriors(nn.Module):
    """What is believed of each station's gain, in float64.

    A log-amplitude is a constant offset, a drift of slow cosines, and a scatter of width `amplitude` (S,) in each
    frame. `slow_widths` (K, S) are the priors of the first two. Without them, a station that is 20 % off all night
    would pay for it anew in every frame, and the image would bend instead. They are trained with the model.
    """

    amplitude: Tensor
    phase: Tensor  # radians; infinite for arbitrary phases
    slow_widths: Tensor
    slow_step: Tensor  # about a weight's error, given the image
    leverage: Tensor  # (K, S) half the slope in them of the log-determinant that a search's evidence holds

    def __init__(self, amplitude: Tensor, phase: Tensor, frames: int, slow_widths: Tensor | None = None):
        super().__init__()
        self.register_buffer("amplitude", amplitude.double())
        self.register_buffer("phase", phase.double())
        slow_widths = self.amplitude[None] if slow_widths is None else slow_widths.double()
        self.register_buffer("slow_widths", slow_widths.clamp(min=1e-9))
        self.register_buffer("slow_step", (frames / self.amplitude.clamp(min=1e-9) ** 2 + self.slow_widths**-2).rsqrt())
        self.register_buffer("leverage", torch.zeros_like(self.slow_widths))
        self.scaled_weights = nn.Parameter(torch.zeros_like(self.slow_widths))

    def slow_terms(self, times: Tensor) -> Tensor:
        """(T, K) at times from 0 to 1: a constant, then cosines of unit mean square."""
        return cosine_features(2 * times - 1, len(self.slow_widths))

    def slow_weights(self) -> Tensor:
        return self.scaled_weights * self.slow_step

    def penalty(self) -> Tensor:
        weights = self.slow_weights()
        return ((weights / self.slow_widths).square() + 2 * self.leverage * weights).sum()

    def learnt(self, amplitude: Tensor, slow_weights: Tensor, frames: int) -> "StationPriors":
        """New priors with the scatter, offsets and drifts that a search found."""
        priors = StationPriors(amplitude, self.phase, frames, self.slow_widths)
        priors.scaled_weights.data.copy_(slow_weights / priors.slow_step)
        return priors


class MarginalGains(nn.Module):
    """The paper's loss Q + log|H| + log|Σ_g|. Each call starts from the gains that the last one found."""

    def __init__(self, rows: Rows, times: Tensor, priors: StationPriors, backend: str, share: float = 1.0):
        super().__init__()
        device, stations = priors.amplitude.device, len(priors.amplitude)
        self.priors, self.backend, self.share = priors, backend, share
        self.plan = ops.plan_gains(rows.station1, rows.station2, rows.frame_offsets, stations, device=device)
        self.observed = torch.tensor(rows.vis, device=device)
        self.station1, self.station2 = (torch.tensor(s, device=device) for s in (rows.station1, rows.station2))
        self.terms = priors.slow_terms(times)
        self._places = [torch.tensor(rows.frame * stations + s, device=device) for s in (rows.station1, rows.station2)]
        self.log_gains = self.observed.new_zeros((self.plan.frames, stations))  # without the offsets and drifts
        self.warm = False  # set it to False again to find the next phases afresh
        self.iterations = 8

    def forward(self, model: Tensor, sigma: Tensor) -> tuple[Tensor, Tensor]:
        """The loss and the reduced χ²."""
        solution = self.solve(model, sigma, warm=self.warm, iterations=self.iterations)
        self.log_gains.copy_(solution.log_gains)
        self.warm = True
        return solution.loss.sum() + self.share * self.priors.penalty(), self.reduced_chi2(solution)

    def slow_gains(self) -> Tensor:
        """(T, S) the offsets and drifts of the log-amplitudes."""
        return self.terms @ self.priors.slow_weights()

    def solve(self, model: Tensor, sigma: Tensor, *, warm: bool, iterations: int = 50) -> ops.GainSolution:
        """The gains for model visibilities in Jy, on top of the slow ones. Nothing is remembered."""
        first, second = (self.slow_gains().flatten().index_select(0, places) for places in self._places)
        shifted = model * (first + second).exp()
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
