"""The data terms. Each maps model visibilities and σ, in Jy, to a loss and a reduced χ².

The χ² are those of eht-imaging (Chael et al. 2018, ApJ 857, 23).
"""

import numpy as np
import torch
from torch import Tensor, nn

from ndmd_fast import ops
from ndmd_fast.data import Visibilities
from ndmd_fast.sky.closure_sets import find_closures
from ndmd_fast.sky.instrument import GainPriors

TERM_NAMES = ("visibility", "amplitude", "closure_phase", "log_closure_amplitude")
_TINY_JY = 1e-12  # keeps the logarithm and the phase of a null, and their gradients, finite
_MOST_CLOSURES = 200_000  # a sample of this many is good to about 1 %
_ITERATIONS = 8


class VisibilityTerm(nn.Module):
    def __init__(self, data: Visibilities, device: torch.device):
        super().__init__()
        self.observed = torch.tensor(data.vis, device=device)

    def forward(self, model: Tensor, sigma: Tensor) -> tuple[Tensor, Tensor]:
        loss = (torch.view_as_real(model - self.observed) / sigma[:, None]).square().sum()
        return loss, loss.detach() / (2 * len(sigma))


class MarginalGains(nn.Module):
    """Visibilities with the gains integrated out: Q + log|H| + log|Σ_g|. Each call starts from the last one's gains."""

    def __init__(self, data: Visibilities, device: torch.device, priors: GainPriors, backend: str):
        super().__init__()
        index, self.backend, self.warm = data.index, backend, False
        self.widths = torch.tensor(priors.amplitude, device=device), torch.tensor(priors.phase, device=device)
        self.plan = ops.plan_gains(index.station1, index.station2, index.offsets, len(index.stations), device=device)
        self.observed = torch.tensor(data.vis, device=device)
        self.log_gains = self.observed.new_zeros((len(index.times), len(index.stations)))

    def forward(self, model: Tensor, sigma: Tensor) -> tuple[Tensor, Tensor]:
        start, given = self.log_gains if self.warm else None, (model, self.observed, sigma, self.plan, *self.widths)
        solution = ops.gain_marginal(*given, start=start, iterations=_ITERATIONS, backend=self.backend)
        self.log_gains.copy_(solution.log_gains)
        self.warm = True
        return solution.loss.sum(), solution.chi2.sum() / (2 * len(self.observed) - solution.dof.sum()).clamp(min=1)


class AmplitudeTerm(nn.Module):
    """Amplitudes, less their noise bias. The widths of the gains' priors are added to σ."""

    def __init__(self, data: Visibilities, device: torch.device, priors: GainPriors | None):
        super().__init__()
        power = torch.tensor(abs(data.vis) ** 2 - data.sigma**2, device=device)
        self.observed = power.clamp(min=0).sqrt()
        widths = np.hypot(*priors.amplitude[[data.index.station1, data.index.station2]]) if priors else 0.0
        self.gain_error_jy = torch.tensor(widths, device=device) * self.observed

    def forward(self, model: Tensor, sigma: Tensor) -> tuple[Tensor, Tensor]:
        loss = ((model.abs() - self.observed) / torch.hypot(sigma, self.gain_error_jy)).square().sum()
        return loss, loss.detach() / len(sigma)


class ClosureTerm(nn.Module):
    """Closure phases (`corners` = 3) or log closure amplitudes (4). The χ² is NaN if the data close none.

    The set is redundant, so the loss counts its mean only as often as there are independent closures.
    """

    def __init__(self, data: Visibilities, device: torch.device, corners: int, most: int):
        super().__init__()
        closures = find_closures(data, corners, most)
        self.corners, self.independent = corners, closures.independent
        self.observed = torch.tensor(data.vis + _TINY_JY, device=device)
        self.legs = torch.tensor(closures.legs.ravel(), device=device)
        self.signs = torch.tensor(closures.signs.astype("float64"), device=device)

    def forward(self, model: Tensor, sigma: Tensor) -> tuple[Tensor, Tensor]:
        ratio = (model + _TINY_JY) / self.observed
        variance = self._by_leg((sigma / self.observed.abs()).square()).sum(1)
        if self.corners == 3:
            squares = (2 * torch.sin((self._by_leg(ratio.angle()) * self.signs).sum(1) / 2)).square()
        else:
            squares = (self._by_leg(ratio.abs().log()) * self.signs).sum(1).square()
        total = (squares / variance).sum()
        return total * (self.independent / max(len(self.signs), 1)), total.detach() / len(self.signs)

    def _by_leg(self, values: Tensor) -> Tensor:
        return values.index_select(0, self.legs).view(-1, self.corners)


def data_term(
    name: str, data: Visibilities, device: torch.device, priors: GainPriors | None, backend: str, most_closures: int
) -> nn.Module:
    if name == "visibility":
        return MarginalGains(data, device, priors, backend) if priors else VisibilityTerm(data, device)
    if name == "amplitude":
        return AmplitudeTerm(data, device, priors)
    return ClosureTerm(data, device, 3 if name == "closure_phase" else 4, most_closures)


def reduced_chi2(data: Visibilities, prediction: np.ndarray, freedom: float) -> dict[str, float]:
    """Of every term, against the user's σ."""
    model, sigma = torch.tensor(prediction), torch.tensor(data.sigma)
    terms = {
        name: float(data_term(name, data, sigma.device, None, "auto", _MOST_CLOSURES)(model, sigma)[1])
        for name in TERM_NAMES
    }
    return terms | {"visibility": terms["visibility"] * 2 * len(data) / max(freedom, 1)}
