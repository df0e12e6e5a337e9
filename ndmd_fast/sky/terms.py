"""Data terms without gains to solve. Each maps model visibilities and σ, in Jy, to a loss and a reduced χ².

The χ² are those of eht-imaging (Chael et al. 2018, ApJ 857, 23).
"""

import numpy as np
import torch
from torch import Tensor, nn

from ndmd_fast.data import Visibilities
from ndmd_fast.sky.closure_sets import find_closures
from ndmd_fast.sky.rows import Rows

TERM_NAMES = ("visibility", "amplitude", "closure_phase", "log_closure_amplitude")
_TINY_JY = 1e-12  # keeps the logarithm and the phase of a null, and their gradients, finite


class VisibilityTerm(nn.Module):
    def __init__(self, rows: Rows, device: torch.device):
        super().__init__()
        self.observed = torch.tensor(rows.vis, device=device)

    def forward(self, model: Tensor, sigma: Tensor) -> tuple[Tensor, Tensor]:
        loss = (torch.view_as_real(model - self.observed) / sigma[:, None]).square().sum()
        return loss, loss.detach() / (2 * len(sigma))


class AmplitudeTerm(nn.Module):
    """Amplitudes, less their noise bias. `gain_error` (N,) is a fractional error that is added to σ."""

    def __init__(self, rows: Rows, device: torch.device, gain_error: Tensor | float = 0.0):
        super().__init__()
        power = torch.tensor(abs(rows.vis) ** 2 - rows.sigma**2, device=device)
        self.observed = power.clamp(min=0).sqrt()
        self.gain_error_jy = gain_error * self.observed

    def forward(self, model: Tensor, sigma: Tensor) -> tuple[Tensor, Tensor]:
        loss = ((model.abs() - self.observed) / torch.hypot(sigma, self.gain_error_jy)).square().sum()
        return loss, loss.detach() / len(sigma)


class ClosureTerm(nn.Module):
    """Closure phases (`corners` = 3) or log closure amplitudes (4). The χ² is NaN if the data close none.

    The set is redundant, so the loss counts its mean only as often as there are independent closures.
    """

    def __init__(self, rows: Rows, device: torch.device, corners: int, most: int):
        super().__init__()
        closures = find_closures(rows, corners, most)
        self.corners, self.independent = corners, closures.independent
        self.observed = torch.tensor(rows.vis + _TINY_JY, device=device)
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


def plain_term(
    name: str, rows: Rows, device: torch.device, *, most_closures: int, gain_error: Tensor | float = 0.0
) -> nn.Module:
    if name == "visibility":
        return VisibilityTerm(rows, device)
    if name == "amplitude":
        return AmplitudeTerm(rows, device, gain_error)
    return ClosureTerm(rows, device, 3 if name == "closure_phase" else 4, most_closures)


def reduced_chi2(
    data: Visibilities, prediction: np.ndarray, freedom: float, most_closures: int = 200_000
) -> dict[str, float]:
    """Of every term, against the user's σ. A sample of that many closures is good to about 1 %."""
    rows, model, sigma = Rows.of(data), torch.tensor(prediction), torch.tensor(data.sigma)
    terms = {
        name: float(plain_term(name, rows, sigma.device, most_closures=most_closures)(model, sigma)[1])
        for name in TERM_NAMES
    }
    return terms | {"visibility": terms["visibility"] * 2 * len(data) / max(freedom, 1)}
