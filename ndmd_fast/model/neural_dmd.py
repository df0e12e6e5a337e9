"""The model of the paper:  I(x, y, t) = w₀(x, y) b₀ + 2 Re Σⱼ wⱼ(x, y) bⱼ exp((αⱼ + iωⱼ) t).

It is held in real form, movie = dynamics @ modes, with C = 1 + 2M rows w₀, Re w₁, Im w₁, Re w₂, ...
Time runs from 0 to 1 over the observed window, and space from −1 to 1.
"""

import torch
from torch import Tensor, nn

from ndmd_fast.model.modes import ModeField
from ndmd_fast.model.spectrum import DirectSpectrum, Spectrum, SpectrumNetworks
from ndmd_fast.ops.networks import SpectrumDynamics, is_fused


class NeuralDMD(nn.Module):
    """Spatial modes and their spectrum. Outside the observed window mode j fades at the rate `fade[j]`."""

    fade: Tensor

    def __init__(self, modes: ModeField, spectrum: SpectrumNetworks | DirectSpectrum, fade: Tensor | None = None):
        super().__init__()
        self.modes = modes
        self.spectrum = spectrum
        rates = torch.zeros_like(spectrum().omega) if fade is None else torch.as_tensor(fade, dtype=torch.float64)
        self.register_buffer("fade", rates.detach().clone())

    def dynamics(self, times: Tensor) -> Tensor:
        """The weight of each row of the modes at each time: (T,) -> (T, C), float32."""
        if is_fused(times) and isinstance(self.spectrum, SpectrumNetworks):
            return SpectrumDynamics.apply(times, self.fade, self.spectrum.max_rate, *self.spectrum.numbers())
        return modal_dynamics(self.spectrum(), times, self.fade).float()

    def forward(self, points: Tensor, times: Tensor) -> Tensor:
        """The field at every time and point: (P, 2) as (x, y), and (T,) -> (T, P)."""
        return self.dynamics(times) @ self.modes(points)


def modal_dynamics(spectrum: Spectrum, times: Tensor, fade: Tensor) -> Tensor:
    """b₀, then 2 Re and −2 Im of each bⱼ exp(Ωⱼ t): (T, C) in float64, since ωt can be thousands of turns."""
    t = times.double()[:, None]
    # A decaying mode would explode backwards in time, so it is held at its first size there.
    decay = spectrum.alpha * t.clamp(min=0) - fade * distance_from_window(t)
    size, phase = 2 * spectrum.modulus * decay.exp(), spectrum.omega * t + spectrum.phase
    pairs = torch.stack([size * phase.cos(), -size * phase.sin()], dim=2)
    return torch.cat([spectrum.static.expand(len(t), 1), pairs.flatten(1)], dim=1)


def distance_from_window(times: Tensor) -> Tensor:
    return (times - times.clamp(0, 1)).abs()
