"""The spectrum Ω = α + iω and the amplitudes b, as the paper's small networks or as free parameters."""

from typing import NamedTuple

import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from ndmd_fast.model.layers import Dense

_LATENT, _HIDDEN = 16, 64
_LOG_PACE, _RADIAN_PACE = 0.02, 0.05
_TINY = 1e-15  # stands in for the zero that a sigmoid or a softplus never reaches


class Spectrum(NamedTuple):
    """Float64 values for M dynamic modes, with rates per observed window."""

    alpha: Tensor  # (M,) growth rate
    omega: Tensor  # (M,) angular frequency
    modulus: Tensor  # (M,) |b|
    phase: Tensor  # (M,) arg b
    static: Tensor  # (1,) b₀

    @classmethod
    def of(cls, alpha: Tensor | ArrayLike, omega: Tensor | ArrayLike, b: Tensor | ArrayLike | None) -> "Spectrum":
        """From rates (M,) and complex amplitudes (1 + M,), static mode first. `b=None` makes them all 1."""
        alpha, omega = (torch.as_tensor(rate, dtype=torch.float64).detach() for rate in (alpha, omega))
        b = omega.new_ones(1 + len(omega)) if b is None else b
        b = torch.as_tensor(b, dtype=torch.complex128, device=omega.device).detach()
        if alpha.shape != omega.shape or b.shape != (1 + len(omega),):
            raise ValueError("alpha and omega need one value for each dynamic mode, and b one more")
        return cls(alpha, omega, b[1:].abs(), b[1:].angle(), b[:1].real)


class _LatentNetwork(nn.Module):
    """A learnt input, two hidden layers and a linear read-out, which is multiplied by `pace`."""

    pace: Tensor

    def __init__(self, outputs: int, generator: torch.Generator, paced: bool):
        super().__init__()
        self.register_buffer("pace", torch.ones(outputs, dtype=torch.float64), persistent=paced)
        self.latent = nn.Parameter(torch.randn(_LATENT, generator=generator, dtype=torch.float64))
        first, second = (Dense(inputs, _HIDDEN, generator, torch.float64) for inputs in (_LATENT, _HIDDEN))
        self.hidden = nn.Sequential(first, nn.SiLU(), second, nn.SiLU())
        self.last = Dense(_HIDDEN, outputs, generator, torch.float64)

    def forward(self) -> Tensor:
        return self.pace * self.last(self.hidden(self.latent))

    @torch.no_grad()
    def set_output(self, target: Tensor) -> None:
        self.last.bias.add_((target.to(self.latent.device) - self()) / self.pace)


class SpectrumNetworks(nn.Module):
    """The paper's two networks. Sigmoids keep α in [−max_rate, 0] and ω in [0, max_rate]; |b| is a softplus."""

    def __init__(self, count: int, *, max_rate: float = 200.0, paced: bool = False, seed: int = 0):
        super().__init__()
        self.config = {"count": count, "max_rate": max_rate} | ({"paced": True} if paced else {})
        self.count, self.max_rate = count, max_rate
        generator = torch.Generator().manual_seed(seed)
        self.rates = _LatentNetwork(2 * count, generator, paced)
        self.amplitudes = _LatentNetwork(2 * count + 1, generator, paced)

    @classmethod
    def near(cls, alpha: Tensor, omega: Tensor, b: Tensor, *, max_rate: float, seed: int) -> "SpectrumNetworks":
        """Networks that give these values, and leave them slowly.

        At the rate that suits the modes, one step of the paper's networks would move a frequency by several percent.
        """
        networks = cls(len(omega), max_rate=max_rate, paced=True, seed=seed)
        slope = (omega * (1 - omega / max_rate)).clamp(min=1)  # of ω, against the sigmoid's argument
        networks.rates.pace.copy_(torch.cat([torch.full_like(omega, _LOG_PACE), _RADIAN_PACE / slope]))
        networks.amplitudes.pace.fill_(_LOG_PACE)
        networks.assign(alpha, omega, b)
        return networks

    def forward(self) -> Spectrum:
        decay, omega = (self.max_rate * self.rates().sigmoid()).view(2, self.count)
        raw = self.amplitudes()
        sizes = nn.functional.softplus(raw[: 1 + self.count], threshold=40)
        return Spectrum(-decay, omega, sizes[1:], raw[1 + self.count :], sizes[:1])

    def numbers(self) -> list[Tensor]:
        """In the order in which the fused kernels read them."""
        both = self.rates, self.amplitudes
        hidden = [number for each in both for number in (each.latent, *each.hidden.parameters())]
        last = zip(*((each.last.weight, each.last.bias, each.pace) for each in both), strict=True)
        return [*hidden, *(number for pair in last for number in pair)]

    def assign(self, alpha: Tensor | ArrayLike, omega: Tensor | ArrayLike, b: Tensor | ArrayLike | None = None) -> None:
        """Make the networks give these values, by solving for their last biases. See `Spectrum.of`."""
        target = Spectrum.of(alpha, omega, b)
        shares = torch.cat([-target.alpha, target.omega]) / self.max_rate
        sizes = torch.cat([target.static, target.modulus])
        if (shares < 0).any() or (shares > 1).any() or (sizes < 0).any():
            raise ValueError(f"the networks hold only rates from 0 to {self.max_rate:g} and a positive static b")
        sizes = sizes.clamp(min=_TINY)
        self.rates.set_output(shares.logit(eps=_TINY))
        self.amplitudes.set_output(torch.cat([sizes + (-(-sizes).expm1()).log(), target.phase]))


class DirectSpectrum(nn.Module):
    """α, ω and b as free parameters.

    A unit step of the parameters `decay` and `frequency` moves a mode's rates by its `rate_step`, which is how a
    search preconditions them. α keeps its sign: a mode with α = 0 stays undamped, and one that grows has a negative
    `rate_step`. `requires_grad_(False)` holds any part fixed.
    """

    rate_step: Tensor

    def __init__(self, count: int):
        super().__init__()
        self.config = {"count": count}
        zeros = torch.zeros(count, dtype=torch.float64)
        self.register_buffer("rate_step", zeros + 1)
        self.decay, self.frequency = nn.Parameter(zeros.clone()), nn.Parameter(zeros.clone())
        self.modulus, self.phase = nn.Parameter(zeros + 1), nn.Parameter(zeros.clone())
        self.static = nn.Parameter(zeros.new_ones(1))

    @classmethod
    def from_values(
        cls,
        alpha: Tensor | ArrayLike,
        omega: Tensor | ArrayLike,
        b: Tensor | ArrayLike | None = None,
        *,
        rate_step: Tensor | float = 1.0,
    ) -> "DirectSpectrum":
        """A spectrum with these values. Without `b`, every amplitude is 1 and is not trained: the modes carry it."""
        omega = torch.as_tensor(omega, dtype=torch.float64)
        spectrum = cls(len(omega)).to(omega.device)
        spectrum.rate_step.copy_(torch.as_tensor(rate_step, dtype=torch.float64).detach())
        spectrum.assign(alpha, omega, b)
        for amplitude in (spectrum.modulus, spectrum.phase, spectrum.static):
            amplitude.requires_grad_(b is not None)
        return spectrum

    def forward(self) -> Spectrum:
        alpha, omega = -self.decay.abs() * self.rate_step, self.frequency * self.rate_step
        return Spectrum(alpha, omega, self.modulus, self.phase, self.static)

    @torch.no_grad()
    def assign(self, alpha: Tensor | ArrayLike, omega: Tensor | ArrayLike, b: Tensor | ArrayLike | None = None) -> None:
        """Take these values. See `Spectrum.of`."""
        target = Spectrum.of(alpha, omega, b)
        self.rate_step.abs_().mul_(1 - 2 * (target.alpha > 0).to(self.rate_step))
        self.decay.copy_(-target.alpha).div_(self.rate_step)
        self.frequency.copy_(target.omega).div_(self.rate_step)
        self.modulus.copy_(target.modulus)
        self.phase.copy_(target.phase)
        self.static.copy_(target.static)
