"""Coordinate networks that map points (x, y, t) in [−1, 1]³ to one value.

`bandwidth` is the paper's L: the inputs' highest frequency is about π 2^(L−1). All have 2 × `blocks` hidden layers.
"""

import math

import torch
from torch import Tensor, nn


class Encoding(nn.Module):
    """The points themselves, and their sines and cosines along the columns of `frequencies` (3, F)."""

    def __init__(self, frequencies: Tensor):
        super().__init__()
        self.frequencies, self.size = frequencies, 3 + 2 * frequencies.shape[1]

    @classmethod
    def octaves(cls, bandwidth: int) -> "Encoding":
        return cls(torch.kron(math.pi * 2.0 ** torch.arange(bandwidth)[None], torch.eye(3)))

    def forward(self, points: Tensor) -> Tensor:
        angles = points @ self.frequencies
        return torch.cat([points, angles.sin(), angles.cos()], dim=-1)


class Residual(nn.Sequential):
    def forward(self, hidden: Tensor) -> Tensor:
        return hidden + super().forward(hidden)


class Sine(nn.Linear):
    """A layer of SIREN (Sitzmann et al. 2020). Its weights are stored `gain` times too small, as theirs are."""

    def __init__(self, inputs: int, outputs: int, gain: float = 3.0):
        super().__init__(inputs, outputs)
        self.gain = gain
        nn.init.uniform_(self.weight, -math.sqrt(6 / inputs) / gain, math.sqrt(6 / inputs) / gain)

    def forward(self, hidden: Tensor) -> Tensor:
        return (self.gain * super().forward(hidden)).sin()


class MultiplicativeFilters(nn.Module):
    """The Fourier network of Fathony et al. (2021): linear layers, each multiplied by sinusoids of the input."""

    def __init__(self, inputs: int, width: int, layers: int):
        super().__init__()
        self.filters = nn.ModuleList(nn.Linear(inputs, width) for _ in range(layers + 1))
        self.mixers = nn.ModuleList(nn.Linear(width, width) for _ in range(layers))
        for sinusoid in self.filters:
            nn.init.uniform_(sinusoid.bias, -math.pi, math.pi)
        for mixer in self.mixers:
            nn.init.uniform_(mixer.weight, -math.sqrt(6 / width), math.sqrt(6 / width))

    def forward(self, features: Tensor) -> Tensor:
        hidden = self.filters[0](features).sin()
        for sinusoid, mixer in zip(self.filters[1:], self.mixers, strict=True):
            hidden = mixer(hidden) * sinusoid(features).sin()
        return hidden


def build(backbone: str, *, width: int, blocks: int, bandwidth: int) -> nn.Module:
    """ "MLP" is NeuralDMD's mode network with time as a third input; "FFM" gives it random Fourier features."""
    encoding = Encoding.octaves(bandwidth)
    if backbone == "FFM":
        encoding = Encoding(torch.randn(3, width) * math.pi * 2.0 ** (bandwidth - 2) / math.sqrt(3))
    if backbone in ("MLP", "FFM"):
        layers: list[nn.Module] = [nn.Linear(encoding.size, width)]
        layers += [Residual(nn.Linear(width, width), nn.SiLU(), nn.Linear(width, width)) for _ in range(blocks)]
    elif backbone == "SIREN":
        layers = [Sine(encoding.size, width), *(Sine(width, width) for _ in range(2 * blocks))]
    elif backbone == "MFN":
        layers = [MultiplicativeFilters(encoding.size, width, 2 * blocks)]
    else:
        raise ValueError(f"backbone must be MLP, SIREN, MFN or FFM, not {backbone!r}")
    read_out = nn.Linear(width, 1)
    for parameter in read_out.parameters():
        nn.init.zeros_(parameter)
    return nn.Sequential(encoding, *layers, read_out, nn.Flatten(-2))
