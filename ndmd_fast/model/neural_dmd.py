"""The model of the paper:  I(x, y, t) = w₀(x, y) b₀ + 2 Re Σⱼ wⱼ(x, y) bⱼ exp((αⱼ + iωⱼ) t).

It is held in real form, movie = dynamics @ modes, with C = 1 + 2M rows w₀, Re w₁, Im w₁, Re w₂, ...
Time runs from 0 to 1 over the observed window, and space from −1 to 1.
"""

import torch
from torch import Tensor, nn

from ndmd_fast.model.modes import ModeField
from ndmd_fast.model.spectrum import DirectSpectrum, Spectrum, SpectrumNetworks
from ndmd_fast.ops.networks import SpectrumDynamics, is_fused

_LARGEST_GROWTH = 60.0  # its exponential still fits in float32


class NeuralDMD(nn.Module):
    """Spatial modes and their spectrum.

    Outside the observed window, and in any long `gaps` (K, 2) of it, mode j fades at the rate `fade[j]`.
    """

    fade: Tensor
    gaps: Tensor | None

    def __init__(
        self,
        modes: ModeField,
        spectrum: SpectrumNetworks | DirectSpectrum,
        fade: Tensor | None = None,
        gaps: Tensor | None = None,
    ):
        super().__init__()
        self.modes = modes
        self.spectrum = spectrum
        rates = torch.zeros_like(spectrum().omega) if fade is None else torch.as_tensor(fade, dtype=torch.float64)
        self.register_buffer("fade", rates.detach().clone())
        self.register_buffer("gaps", gaps.clone() if gaps is not None and len(gaps) else None)

    def dynamics(self, times: Tensor) -> Tensor:
        """The weight of each row of the modes at each time: (T,) -> (T, C), float32."""
        if is_fused(times) and isinstance(self.spectrum, SpectrumNetworks) and self.gaps is None:
            return SpectrumDynamics.apply(times, self.fade, self.spectrum.max_rate, *self.spectrum.numbers())
        return modal_dynamics(self.spectrum(), times, self.fade, self.gaps).float()

    def forward(self, points: Tensor, times: Tensor) -> Tensor:
        """The field at every time and point: (P, 2) as (x, y), and (T,) -> (T, P)."""
        return self.dynamics(times) @ self.modes(points)


def modal_dynamics(spectrum: Spectrum, times: Tensor, fade: Tensor, gaps: Tensor | None = None) -> Tensor:
    """b₀, then 2 Re and −2 Im of each bⱼ exp(Ωⱼ t): (T, C) in float64, since ωt can be thousands of turns."""
    t = times.double()[:, None]
    # A decaying mode would explode backwards in time, so it is held at its first size there.
    growth = (spectrum.alpha * t.where(spectrum.alpha > 0, t.clamp(min=0))).clamp(max=_LARGEST_GROWTH)
    decay = growth - fade * distance_from_window(t, gaps)
    size, phase = 2 * spectrum.modulus * decay.exp(), spectrum.omega * t + spectrum.phase
    pairs = torch.stack([size * phase.cos(), -size * phase.sin()], dim=2)
    return torch.cat([spectrum.static.expand(len(t), 1), pairs.flatten(1)], dim=1)


def nearest_stretch(times: Tensor, gaps: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """For each time, the start and the end of the nearest part of the window that lies between `gaps`."""
    if gaps is None:
        return torch.zeros_like(times), torch.ones_like(times)
    ends = torch.cat([gaps.new_zeros(1), gaps.flatten(), gaps.new_ones(1)]).view(-1, 2)
    start, end = ends[torch.bucketize(times.contiguous(), gaps.mean(1))].unbind(-1)
    return start, end


def distance_from_window(times: Tensor, gaps: Tensor | None = None) -> Tensor:
    return (times - times.clamp(*nearest_stretch(times, gaps))).abs()
