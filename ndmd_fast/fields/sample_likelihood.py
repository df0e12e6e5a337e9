"""The likelihood of point samples."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ndmd_fast import ops
from ndmd_fast.fields.gaussian import GaussianLikelihood, Readings
from ndmd_fast.model import ModeField


@dataclass(frozen=True)
class Points:
    """Places in the model's coordinates: the pairs (x[i], y[i]), or with `grid` all of y × x, row by row."""

    x: np.ndarray
    y: np.ndarray
    grid: bool = False

    def __len__(self) -> int:
        return len(self.x) * (len(self.y) if self.grid else 1)

    def take(self, index: np.ndarray) -> "Points":
        if self.grid:
            return Points(self.x[index % len(self.x)], self.y[index // len(self.x)])
        return Points(self.x[index], self.y[index])


class SampleLikelihood(GaussianLikelihood):
    """Sample i reads the field at point `point_index[i]` and time `frame_index[i]`.

    With the covariates' `effects` (N, F), it is the first channel of the field plus those multiples of the others.
    """

    def __init__(
        self,
        points: Points,
        point_index: np.ndarray,
        frame_index: np.ndarray,
        readings: Readings,
        effects: np.ndarray | None = None,
    ):
        super().__init__(readings)
        self.points, self.point_index, self.frame_index, self._readings = points, point_index, frame_index, readings
        times, device = readings.times, readings.device
        self._x, self._y = (torch.tensor(axis, dtype=torch.float64, device=device) for axis in (points.x, points.y))
        self.factors = np.vstack([np.ones(len(point_index)), *([] if effects is None else effects.T)])
        self._factors, channels = self.values.new_tensor(self.factors), len(self.factors)
        cells = (point_index + len(points) * np.arange(channels)[:, None]).ravel(), np.tile(frame_index, channels)
        self._plan = ops.plan_samples(*cells, channels * len(points), len(times), device=device)

    def locate(self, field: ModeField) -> Tensor:
        if self.points.grid:
            return field.on_grid(self._x, self._y).flatten(1)
        return field(torch.stack([self._x, self._y], dim=1))

    def predict(self, modes: Tensor, dynamics: Tensor) -> Tensor:
        values = ops.synthesis(modes, dynamics, self._plan, backend=self.backend)
        return values if len(self.factors) == 1 else (values.view_as(self._factors) * self._factors).sum(0)

    def split(self, count: int) -> Sequence["SampleLikelihood"]:
        """Batches of points, since the cost of a mode network grows with their number."""
        _, rank = np.unique(self.point_index, return_inverse=True)
        batch = np.random.default_rng(0).permutation(rank.max() + 1)[rank] % count
        batches = []
        for rows in (np.flatnonzero(batch == number) for number in np.unique(batch)):
            kept, index = np.unique(self.point_index[rows], return_inverse=True)
            readings, effects = self._readings.take(rows), self.factors[1:, rows].T
            batches.append(SampleLikelihood(self.points.take(kept), index, self.frame_index[rows], readings, effects))
        return batches
