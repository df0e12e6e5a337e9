"""Draws from the posterior, and the frames that they stand for."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ndmd_fast.sky.compact.disc import MIRROR
from ndmd_fast.sky.compact.model import SourceLayout
from ndmd_fast.sky.compact.motion import Continuum, waves
from ndmd_fast.sky.compact.nights import Night

_SAME_FREQUENCY = 0.5  # radians in a window
_RIM = 0.8  # of the field's radius


@dataclass(frozen=True, eq=False)
class Draws:
    """`values` are those that the model records, each (draw, ...). Draw d is of chain d mod `chains`."""

    layout: SourceLayout
    nights: list[Night]
    values: Mapping[str, np.ndarray]
    chains: int

    def __len__(self) -> int:
        return len(self.values["chi2"])

    def median(self, name: str) -> float:
        return float(np.median(self.values[name])) if name in self.values else 0.0

    def taken(self, which: np.ndarray | slice) -> "Draws":
        return Draws(self.layout, self.nights, {name: each[which] for name, each in self.values.items()}, self.chains)

    def at_one_frequency(self) -> "Draws":
        """Draws at another than most, such as its double, cannot share their modes: others take their place."""
        omega = abs(self.values["frequency"])
        near = abs(omega - np.quantile(omega, 0.5, method="lower")) < _SAME_FREQUENCY
        return self.taken(np.where(near, np.arange(len(self)), np.resize(np.flatnonzero(near), len(self))))

    def fundamental(self) -> np.ndarray:
        """(draw,) in radians per window."""
        curve = self.layout.motion or self.layout.light_curve
        return self.values.get("frequency", np.full(len(self), curve.omega[0] if isinstance(curve, Continuum) else 1.0))

    def _series(self, name: str, times: np.ndarray) -> Tensor:
        """(draw, T, ...) from the weights of waves in time. `times` may differ from draw to draw."""
        weights = torch.tensor(self.values[name])
        count = weights.shape[1] // 2
        omega = np.outer(self.fundamental(), np.arange(1, count + 1))
        table = torch.tensor(waves(times, omega), dtype=torch.float32)
        return (table @ weights.reshape(len(self), 2 * count, -1)).unflatten(2, weights.shape[2:] or (1,))

    def log_curve(self, night: int, times: np.ndarray) -> Tensor:
        """(draw, T)"""
        if f"curve {night}" not in self.values:
            return torch.zeros(len(self), times.shape[-1], dtype=torch.float32)
        return self._series(f"curve {night}", times)[..., 0] - torch.tensor(self.values[f"curve mean {night}"])[:, None]

    def quadrants(self, night: int, times: np.ndarray) -> Tensor:
        """Jy in each pixel: (draw, T, channel, 4, pixels), with one frame if nothing moves."""
        fields, functions = (
            torch.tensor(self.values[f"still {night}"])[:, None],
            self.layout.motion and self.layout.moving,
        )
        log_flux = torch.tensor(self.values[f"log flux {night}"])[:, None]
        if functions:
            weights, table = self._series(f"moving {night}", times), torch.tensor(functions.table)
            fields = torch.stack([weights[..., part] @ table[:, part].T for part in functions.parts()], 3).add_(fields)
            log_flux = log_flux + self.log_curve(night, times)
        fields = torch.tensor(MIRROR) @ fields
        total = fields[:, :, :1].flatten(3).softmax(3).view_as(fields[:, :, :1]).clamp_(min=1e-12)
        total *= (self.nights[night].unit_jy * log_flux.exp())[..., None, None, None]
        shares = fields[:, :, 1:] * (1 + fields[:, :, 1:].square().sum(2, keepdim=True)).rsqrt()
        return torch.cat([total, total * shares], 2)

    def rim_share(self) -> float:
        """Of the flux, in the outer part of the field; the median over the draws."""
        disc = self.layout.disc
        flux = self.quadrants(0, np.linspace(-0.5, 0.5, 8))[:, :, 0].sum((1, 2)).numpy()
        return float(np.median(flux @ (np.hypot(disc.x, disc.y) > _RIM * disc.radius) / flux.sum(1)))

    def flux_change(self) -> float:
        """The RMS of the mean log light curve, at the data's times."""
        times = [self.layout.times(night, night.data.index.times) for night in self.nights]
        return max(
            float(self.log_curve(number, each).mean(0).square().mean().sqrt()) for number, each in enumerate(times)
        )
