"""Independent Gaussian noise on real measurements, with a level that may be unknown."""

import numpy as np
import torch
from torch import Tensor

from ndmd_fast.likelihood.protocol import Likelihood, Score
from ndmd_fast.model import NeuralDMD

# Of values of order one. Below it, float32 sums over many modes are no longer exact enough to learn from.
LEAST_NOISE_VARIANCE = 1e-7


class GaussianLikelihood(Likelihood):
    """Subclasses say how the model gives the measurements (`predict`).

    Values and σ are given in the user's units and held in units of `unit`.
    Measurement i has the variance `noise_variance / weights[i]²`.
    """

    values: Tensor
    weights: Tensor

    def __init__(
        self, times: np.ndarray, values: np.ndarray, sigma: np.ndarray | None, unit: float, device: torch.device
    ):
        super().__init__()
        self.unit, self.sigma_known = unit, sigma is not None
        values, sigma = values / unit, None if sigma is None else sigma / unit
        typical = 1.0 if sigma is None else float(np.median(sigma))
        self.noise_variance = typical**2
        self.learned_variance = LEAST_NOISE_VARIANCE
        self.times = torch.tensor(times, dtype=torch.float64, device=device)
        self.values = torch.tensor(values, dtype=torch.float32, device=device)
        self.weights = torch.ones_like(self.values) if sigma is None else self.values.new_tensor(typical / sigma)

    def predict(self, modes: Tensor, dynamics: Tensor) -> Tensor:
        raise NotImplementedError

    def residuals(self, modes: Tensor, dynamics: Tensor) -> Tensor:
        return self.weights * (self.values - self.predict(modes, dynamics))

    def forward(self, modes: Tensor, dynamics: Tensor) -> Score:
        loss = self.residuals(modes, dynamics).square().sum(dtype=torch.float64) / self.noise_variance
        return Score(loss, loss.detach() / len(self.values))

    @property
    def noise_floor(self) -> float:
        """The least `noise_variance` that a search should believe."""
        rounding = LEAST_NOISE_VARIANCE * float(self.weights.square().mean())
        return max(rounding, self.noise_variance) if self.sigma_known else rounding

    @torch.no_grad()
    def settle_noise(self, model: NeuralDMD) -> float:
        """The reduced χ². An unknown noise level is first set to `learned_variance`, or to the misfit if larger."""
        misfit = float(self.score(model).chi2) * self.noise_variance
        if not self.sigma_known:
            self.noise_variance = max(self.learned_variance, misfit)
        return misfit / self.noise_variance
