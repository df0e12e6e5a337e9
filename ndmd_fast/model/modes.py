"""Spatial modes as functions on [−1, 1]². x grows with an image's column and y with its row."""

import math

import torch
from torch import Tensor, nn

from ndmd_fast.model.layers import Dense
from ndmd_fast.ops.networks import ResidualBlock, block_kernels

_VALUES_AT_ONCE = 1 << 24  # bounds the scratch memory of an evaluation at scattered points to 64 MB


def pixel_centres(count: int, device: torch.device | str | None = None) -> Tensor:
    """The centres of `count` equal cells that tile [−1, 1], in float64."""
    return (2 * torch.arange(count, dtype=torch.float64, device=device) + 1) / count - 1


class ModeField(nn.Module):
    """All the modes in real form: `forward` maps points (P, 2 + F), as x, y and any effects, to float32 rows (C, P)."""

    has_edges = True  # whether it says nothing of points outside the square

    def on_grid(self, x: Tensor, y: Tensor) -> Tensor:
        """The rows on a product grid: (nx,), (ny,) -> (C, ny, nx)."""
        points = torch.stack(torch.meshgrid(x, y, indexing="xy"), dim=-1)
        return self(points.flatten(0, 1)).unflatten(1, (len(y), len(x)))

    def on_map(self, x: Tensor, y: Tensor, effects: Tensor) -> Tensor:
        """As `on_grid`, with the covariates' effects (ny, nx, F) at each pixel."""
        points = torch.cat([torch.stack(torch.meshgrid(x, y, indexing="xy"), dim=-1), effects], dim=-1)
        return self(points.flatten(0, 1)).unflatten(1, (len(y), len(x)))

    def freeze(self) -> "ModeField":
        """The form that a result keeps. A search's temporary parametrisation returns its `LatticeModes`."""
        return self


class ModeNetwork(ModeField):
    """The paper's coordinate network: a positional encoding of `bandwidth` octaves, then residual SiLU blocks."""

    coordinates = 2  # that are encoded
    octaves: Tensor

    def __init__(self, rows: int, *, width: int = 256, blocks: int = 4, bandwidth: int = 2, seed: int = 0):
        super().__init__()
        self.config = {"rows": rows, "width": width, "blocks": blocks, "bandwidth": bandwidth}
        generator = torch.Generator().manual_seed(seed)
        self.register_buffer("octaves", math.pi * 2 ** torch.arange(bandwidth, dtype=torch.float64), persistent=False)
        self.first = Dense(self.coordinates * (1 + 2 * bandwidth), width, generator)
        self.blocks = nn.ModuleList(
            nn.Sequential(Dense(width, width, generator), nn.SiLU(), Dense(width, width, generator))
            for _ in range(blocks)
        )
        self.last = Dense(width, rows, generator)

    def silence(self) -> None:
        """Make the last layer give zero, so that training adds only what the data ask for."""
        self.last.weight.data.zero_()
        self.last.bias.data.zero_()

    def forward(self, points: Tensor) -> Tensor:
        chunks = points.double().split(_VALUES_AT_ONCE // self.config["width"])
        return torch.cat([self._rows(chunk) for chunk in chunks], dim=1)

    def _encoded(self, coordinates: Tensor) -> Tensor:
        angles = (coordinates[:, :, None] * self.octaves.to(coordinates.dtype)).flatten(1)
        return torch.cat([coordinates, angles.sin(), angles.cos()], dim=1).float()

    def _rows(self, points: Tensor) -> Tensor:
        hidden = self.first(self._encoded(points))
        kernels = block_kernels(hidden)
        for block in self.blocks:
            hidden = ResidualBlock.apply(kernels, hidden, *block.parameters()) if kernels else hidden + block(hidden)
        return self.last(hidden).T


class LatticeModes(ModeField):
    """One layer of separable cosine features with a linear read-out: band-limited, and cheap on grids.

    Of several `channels`, those beyond the first are multiplied by the points' effects and added to it. Without
    effects, the channels' values come side by side: (C, channels × P), or (C, channels × ny, nx) on a grid.
    """

    def __init__(self, rows: int, ny: int, nx: int, channels: int = 1):
        super().__init__()
        self.config = {"rows": rows, "ny": ny, "nx": nx} | ({"channels": channels} if channels > 1 else {})
        self.rows, self.weights = rows, nn.Parameter(torch.zeros(rows * channels, ny, nx, dtype=torch.float32))

    @classmethod
    def from_values(cls, values: Tensor) -> "LatticeModes":
        """The modes that take `values` (C, ny, nx) or (C, channels, ny, nx) at the pixel centres."""
        values = torch.as_tensor(values).detach()
        rows, *channels, ny, nx = values.shape
        down, across = (cosine_features(pixel_centres(n, values.device), n) / n for n in (ny, nx))
        modes = cls(rows, ny, nx, *channels).to(values.device)
        modes.weights.data.copy_(down.T @ values.reshape(-1, ny, nx).double() @ across)
        return modes

    def channel(self, number: int) -> "LatticeModes":
        modes = LatticeModes(self.rows, *self.weights.shape[1:]).to(self.weights.device)
        modes.weights.data.copy_(self.weights.unflatten(0, (self.rows, -1))[:, number])
        return modes.requires_grad_(self.weights.requires_grad)

    def forward(self, points: Tensor) -> Tensor:
        rows, _, nx = self.weights.shape
        parts = []
        for chunk in points.split(max(1, _VALUES_AT_ONCE // (rows * nx))):
            across, down = self._features(chunk[:, 0], chunk[:, 1])
            parts.append(((down @ self.weights) * across).sum(2))
        return _with_effects(torch.cat(parts, dim=1).view(self.rows, -1), points[:, 2:])

    def on_grid(self, x: Tensor, y: Tensor) -> Tensor:
        across, down = self._features(x, y)
        return (down @ (self.weights @ across.T)).view(self.rows, -1, len(x))

    def on_map(self, x: Tensor, y: Tensor, effects: Tensor) -> Tensor:
        return _with_effects(self.on_grid(x, y).flatten(1), effects.flatten(0, 1)).unflatten(1, (len(y), len(x)))

    def _features(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        _, ny, nx = self.weights.shape
        return cosine_features(x, nx).to(self.weights.dtype), cosine_features(y, ny).to(self.weights.dtype)


def _with_effects(values: Tensor, effects: Tensor) -> Tensor:
    """(C, (1 + F) × P), (P, F) -> (C, P)"""
    if not effects.shape[1]:
        return values
    return (values.unflatten(1, (-1, len(effects))) * nn.functional.pad(effects, (1, 0), value=1).T.to(values)).sum(1)


def cosine_features(positions: Tensor, count: int) -> Tensor:
    """The first `count` cosines on [−1, 1], each of unit mean square: (P,) -> (P, count), float64."""
    orders = torch.arange(count, dtype=torch.float64, device=positions.device)
    inside = positions.double().clamp(-1, 1)  # beyond the edge a cosine would show a mirror image
    return ((inside[:, None] + 1) * (math.pi / 2 * orders)).cos() * (1 + orders.clamp(max=1)).sqrt()
