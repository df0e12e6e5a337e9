"""Independent Gaussian noise on real measurements, with a level that may be unknown."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ndmd_fast.inference.matrix_free.problem import Problem, Response
from ndmd_fast.likelihood.protocol import Likelihood, Score
from ndmd_fast.priors.clock import Clock
from ndmd_fast.priors.separable import SeparableSpace

_MOST_SMALL_SAMPLES = 1_000_000  # the kernels keep their threads; torch's second one paid only from about here
# Of values of order one. Below it, float32 sums over many modes are no longer exact enough to learn from.
LEAST_NOISE_VARIANCE = 1e-7


@dataclass(frozen=True, kw_only=True)
class Readings:
    """Values and σ in the user's units, the model's times, and where to compute."""

    times: np.ndarray
    values: np.ndarray
    sigma: np.ndarray | None
    unit: float
    device: torch.device
    backend: str

    def take(self, rows: np.ndarray) -> "Readings":
        return replace(self, values=self.values[rows], sigma=None if self.sigma is None else self.sigma[rows])


class GaussianLikelihood(Likelihood):
    """Subclasses say how the model gives the measurements (`predict`).

    Values and σ are held in units of `unit`.
    Measurement i has the variance `noise_variance / weights[i]²`.
    """

    linear = True
    values: Tensor
    weights: Tensor

    def __init__(self, readings: Readings):
        super().__init__()
        self.unit, self.backend, self.sigma_known = readings.unit, readings.backend, readings.sigma is not None
        values, sigma = readings.values / self.unit, None if readings.sigma is None else readings.sigma / self.unit
        times, device = readings.times, readings.device
        typical = 1.0 if sigma is None else float(np.median(sigma))
        self.noise_variance = typical**2
        self.learned_variance = LEAST_NOISE_VARIANCE
        self.times = torch.tensor(times, dtype=torch.float64, device=device)
        self.values = torch.tensor(values, dtype=torch.float32, device=device)
        self.weights = torch.ones_like(self.values) if sigma is None else self.values.new_tensor(typical / sigma)

    @property
    def has_small_steps(self) -> bool:
        """Whether a pass over the data is too small for torch to share among threads."""
        return len(self.values) <= _MOST_SMALL_SAMPLES

    def predict(self, modes: Tensor, dynamics: Tensor) -> Tensor:
        raise NotImplementedError

    def residuals(self, modes: Tensor, dynamics: Tensor) -> Tensor:
        return self.weights * (self.values - self.predict(modes, dynamics))

    def linearise(self, modes: Tensor, dynamics: Tensor) -> tuple[Response, Tensor]:
        return lambda modes, dynamics: self.weights * self.predict(modes, dynamics), self.weights * self.values

    def problem(
        self, space: SeparableSpace, clock: Clock, *, weight: np.ndarray | None = None, initial: Tensor | None = None
    ) -> Problem:
        """These measurements, as the search takes them."""
        count, device = len(self.values), self.values.device
        return Problem(self, space, clock, self.noise_floor, self.sigma_known, weight, count, device, initial)

    def forward(self, modes: Tensor, dynamics: Tensor) -> Score:
        loss = self.residuals(modes, dynamics).square().sum(dtype=torch.float64) / self.noise_variance
        return Score(loss, loss.detach() / len(self.values))

    @property
    def noise_floor(self) -> float:
        """The least `noise_variance` that a search should believe."""
        rounding = LEAST_NOISE_VARIANCE * float(self.weights.square().mean())
        return max(rounding, self.noise_variance) if self.sigma_known else rounding
