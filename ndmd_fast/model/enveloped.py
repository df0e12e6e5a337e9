"""The mode network for the sky: a positive static mode, which multiplies every moving one."""

import math

import torch
from torch import Tensor, nn

from ndmd_fast.model.modes import ModeNetwork

_DIRECTIONS = 6  # along x and y alone, as in the paper, rings come out square
_RADIAL_WEIGHT = 3.0
_UNIT_RADII = 2.0  # the encoding's first octave has a period of twice this
_SHIFT_RADII = 0.1  # what a unit step of `shift` does
_LOG_RANGE = (-20.0, 15.0)  # of the static mode; beyond, squares leave the range of float32


class EnvelopedNetwork(ModeNetwork):
    """w₀ = disk × exp(f₀) and wⱼ = w₀ fⱼ, where f is the paper's network and the disk a soft ellipse.

    What it encodes are the distances from the disk's centre, along six directions and outright, in the disk's radius.
    """

    coordinates = _DIRECTIONS + 1
    centre: Tensor
    whitening: Tensor
    radius: Tensor
    log_level: Tensor
    directions: Tensor
    emphasis: Tensor

    def __init__(self, rows: int, *, width: int, blocks: int, bandwidth: int, seed: int = 0):
        super().__init__(rows, width=width, blocks=blocks, bandwidth=bandwidth, seed=seed)
        self.shift = nn.Parameter(torch.zeros(2, dtype=torch.float32))  # of the encoding's origin from the centre
        disk = {"centre": [0.0, 0.0], "whitening": [[1.0, 0.0], [0.0, 1.0]], "radius": 1.0, "log_level": 0.0}
        for name, value in disk.items():
            self.register_buffer(name, torch.tensor(value, dtype=torch.float32))
        angles = torch.arange(_DIRECTIONS, dtype=torch.float32) * (math.pi / _DIRECTIONS)
        weights = torch.tensor([1.0] * _DIRECTIONS + [_RADIAL_WEIGHT], dtype=torch.float32)
        waves = weights.repeat_interleave(bandwidth)
        self.register_buffer("directions", torch.stack([angles.cos(), angles.sin()]), persistent=False)
        self.register_buffer("emphasis", torch.cat([weights, waves, waves]), persistent=False)

    @torch.no_grad()
    def start_as_disk(self, centre: Tensor, covariance: Tensor, axis: Tensor) -> None:
        """Give nothing but a disk of these moments, whose mean on the grid of `axis` is 1."""
        self.silence()
        self.centre.copy_(centre)
        self.whitening.copy_(torch.linalg.cholesky(torch.linalg.inv(covariance)))
        self.radius.copy_(covariance.trace().sqrt())
        self.log_level.sub_(self.on_grid(axis, axis)[0].mean().log())

    def factors(self, points: Tensor) -> Tensor:
        """f at points (P, 2): (C, P)."""
        return super().forward(points)

    def multiplied(self, factors: Tensor, points: Tensor) -> Tensor:
        squares = ((points.float() - self.centre) @ self.whitening).square().sum(1)
        log_disk = self.log_level - 3 * torch.log1p((squares / 3).square())
        static = (factors[0] + log_disk).clamp(*_LOG_RANGE).exp()
        return torch.cat([static[None], static * factors[1:]])

    def forward(self, points: Tensor) -> Tensor:
        return self.multiplied(self.factors(points), points)

    def _encoded(self, coordinates: Tensor) -> Tensor:
        places = ((coordinates.float() - self.centre) / self.radius - _SHIFT_RADII * self.shift) / _UNIT_RADII
        distance = (places.square().sum(1, keepdim=True) + 1e-4).sqrt()
        return super()._encoded(torch.cat([places @ self.directions, distance], dim=1)) * self.emphasis
