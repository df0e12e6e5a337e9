"""What the iterative search needs to know of the data and of the space they lie in."""

from __future__ import annotations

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
class Settings:
    iterations: int = 20  # For each solve while the prior is still changing; later solves go on from where it stopped.
    tolerance: float = 1e-2
    steady_noise: float = 0.7
    rounds: int = 4
    it_draw: int = 14
    reach: float = 1.5
    final_iterations: int = 150
    most_held_out: int = 4000
    # The first guess at the power of a band, over the next coarser one's: of a field, and of a covariate's effect.
    falls: tuple[float, float] = (0.7, 0.3)
    few_lines: int = 12  # More are tried without a continuum only if they explain nine tenths of the motion.
    most_tried_lines: int = 6  # that are each tried against the held-out data
    clear_gain: float = 0.8  # The share of the held-out error at which those data overrule the evidence.
    most_alternations: int = 12
    drawn_values: int = 6_000_000  # Keeps the draws in a result file to 24 MB.
    draw_work: int = 40_000_000  # Values touched over all iterations: about two seconds.
    fewest_draws: int = 8
    precision_of_whole_frames: float = 1e-9  # of their variance: no iteration adds its error to float32's


SETTINGS = Settings()


@dataclass(frozen=True)
class Problem:
    """A movie of order one, to be found.

    Attributes:
        noise_floor: The least variance that the search may assign to the observations' scaled noise.
        noise_known: Whether that floor is the user's own statement of the noise.
        weight: (C,) the sum of squared responses to a channel of ones, or None to measure it for each function.
        count: The number of measurements.
        initial: (C × P,) a still image on a grid from which nonlinear observations start, if not from zero.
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
