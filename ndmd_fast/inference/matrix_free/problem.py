"""What the iterative search needs to know of the data and of the space they lie in."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import torch

from ndmd_fast.inference.matrix_free.preconditioner import Gaps
from ndmd_fast.priors.clock import Clock
from ndmd_fast.priors.separable import SeparableSpace

# modes (J, C × P), dynamics (T, J) -> (N,) real measurements, each divided by its standard deviation
Response = Callable[[torch.Tensor, torch.Tensor], torch.Tensor]


class Observations(Protocol):
    """Measurements of a movie, in units of their standard deviations."""

    linear: bool

    def residuals(self, modes: torch.Tensor, dynamics: torch.Tensor) -> torch.Tensor:
        """(N,) data minus model."""

    def linearise(self, modes: torch.Tensor, dynamics: torch.Tensor) -> tuple[Response, torch.Tensor]:
        """A differentiable response that is linear in the movie, and the (N,) target that it should match."""


@dataclass(frozen=True)
class MatrixFreeSettings:
    # Conjugate gradients. While the prior is still changing, each solve goes on from where the last one stopped.
    small: int = 100_000  # coefficients and measurements. The next five are for larger problems, and for smaller ones.
    iterations: tuple[int, int] = (15, 40)
    draw_iterations: tuple[int, int] = (14, 30)
    tolerance: tuple[float, float] = (1e-2, 3e-3)  # of the objective, for each degree of freedom
    fewest_rounds: tuple[int, int] = (4, 6)  # of empirical Bayes, from a cold start
    steady_noise: tuple[float, float] = (0.7, 0.94)  # They go on while a round leaves less than this of the noise.
    final_iterations: int = 150
    local_iterations: tuple[int, int] = (15, 40)  # of the local prior: in a round, and at the end
    local_tolerance: float = 1e-3
    final_tolerance: float = 3e-4

    # Empirical Bayes.
    falls: tuple[float, float] = (0.7, 0.3)  # of the first guess from band to band: for a field, and for an effect
    variances: tuple[float, float] = (1e-16, 1e4)  # the least and the most
    stiffness: tuple[float, float] = (0.05, 2.0)  # of the log spectrum's slope, and of its curvature
    effect_price: float = 0.03  # in log evidence, for each e-fold of a band. Else idle effects take in the noise.
    most_rounds: int = 12
    noise_falls: tuple[float, float] = (30, 3)  # at most, in a round: for linear data, and for others
    least_noise: float = 0.25  # of the held-out error. Less gains nothing, and slows the solves.
    reach: float = 1.5  # of a weak band's log variance, in a round
    pace: float = 0.65  # of each step, once the noise has settled
    understated: float = 9.0  # times a stated variance. The local prior's own estimate is too rough to overrule less.
    local_start: float = 0.1  # of a pixel's noise, added to the first variances, since they rise slowly
    fewest_local_rounds: int = 8
    phase_pixels: float = 2.0
    local_sharing: float = 0.1  # of the variances, between the two parts of a complex image
    local_pixels: float = 0.6  # The local prior pools over this width,
    local_log_order: float = 0.3  # and over this range of frequency.

    # Cross-validation.
    most_held_out: int = 4000
    fewest_judged: int = 240  # measurements; a twelfth of fewer tells nothing
    clip: float = 0.95  # the quantile of an operator's squared errors
    steady_error: float = 0.98  # Rounds end when one leaves this much of the error.
    clear_gain: float = 0.8  # The share of the error at which held-out data overrule the evidence.
    few_lines: int = 12  # More are tried without a continuum only if they explain nine tenths of the motion.
    most_tried_lines: int = 6  # that are each tried against the held-out data
    most_alternations: int = 12
    precision_of_whole_frames: float = 1e-9  # of their variance: no iteration adds its error to float32's

    # Posterior draws.
    fewest_draws: int = 8
    draw_work: int = 40_000_000  # Values touched over all iterations: about two seconds.
    drawn_values: int = 6_000_000  # Keeps the draws in a result file to 24 MB.


SETTINGS = MatrixFreeSettings()


@dataclass(frozen=True)
class Problem:
    """A movie of order one, to be found.

    Attributes:
        noise_floor: The least variance that the search may assign to the observations' scaled noise.
        noise_known: Whether that floor is the user's own statement of the noise.
        weight: (C,) the sum of squared responses to a channel of ones, or None to measure it for each function.
        count: The number of measurements.
        initial: (C, ny, nx) a still image from which nonlinear observations start, if not from zero.
        whole_frames: Whether each point of a grid is read once at each time, with one weight. The coefficients are
            then measured independently, and nothing needs iterating.
        gaps: Where samples are scarce.
        effects: How many of the channels, the last ones, hold the effects of covariates.
    """

    observations: Observations
    space: SeparableSpace
    clock: Clock
    noise_floor: float
    noise_known: bool
    weight: np.ndarray | None
    count: int
    device: torch.device
    initial: torch.Tensor | None = None
    whole_frames: bool = False
    gaps: Gaps | None = None
    effects: int = 0

    @property
    def is_small(self) -> bool:
        return self.clock.size * math.prod(self.space.shape) + self.count < SETTINGS.small
