"""Movies of a field on a map: with its transform undone, and with the precision that its offset needs."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ndmd_fast.inference.kriging.modes import KrigedModes, chunks
from ndmd_fast.inference.kriging.posterior import KrigedPosterior
from ndmd_fast.model import NeuralDMD, Posterior
from ndmd_fast.result.grid import check_size, evaluating
from ndmd_fast.result.map_grid import MapGrid
from ndmd_fast.result.pointwise import kriged_frames

_LARGE_OFFSET = 1e4  # times the field's own spread; beyond it float32 would round the field away
_MANY_MODES = 256
_VALUES_AT_ONCE = 1 << 22


class FieldFrames:
    """A model on a grid at given times, in the user's units. Movies are (T, ny, nx)."""

    def __init__(self, model: NeuralDMD, grid: MapGrid, time: np.ndarray):
        check_size(len(time), *grid.shape)
        self.model, self.grid, self.domain, self.time = model, grid, grid.domain, time
        self.times = torch.tensor(self.domain.scale_time(time))

    @cached_property
    def modes(self) -> Tensor:
        return self.grid.sample(self.model.modes, 1 + 2 * len(self.model.fade))

    def fitted(self) -> Tensor:
        return self._readings(self._anomalies())

    def draws(self, posterior: Posterior | KrigedPosterior, count: int) -> Iterator[Tensor]:
        fitted = self._anomalies()
        return (self._readings(fitted + self.domain.value_scale * each) for each in self._deviations(posterior, count))

    def spread(self, posterior: Posterior | KrigedPosterior) -> Tensor:
        spread = self.variance(posterior).sqrt_().mul_(abs(self.domain.value_scale))
        if self.domain.transform is None:
            return spread
        centre = self._anomalies().numpy() + self.domain.value_offset
        return torch.from_numpy(self.domain.value_transform.inverse_spread(centre, spread.numpy()))

    def variance(self, posterior: Posterior | KrigedPosterior) -> Tensor:
        """In the model's units, since squares in the user's could leave the range of float32."""
        total = torch.zeros(len(self.times), *self.grid.shape, dtype=torch.float32)
        if isinstance(posterior, Posterior):
            for deviation in self._deviations(posterior, len(posterior)):
                total += deviation.square_()
            return total.div_(len(posterior))
        variances, flat = posterior.at(self.model, self.grid.points), total.flatten(1).numpy()
        for part in chunks(len(flat), 1 + _VALUES_AT_ONCE // flat.shape[1]):
            flat[part] = variances.variance(np.arange(flat.shape[1]), self.times.numpy()[part, None])
        return total

    @evaluating()
    def _anomalies(self) -> Tensor:
        if isinstance(self.model.modes, KrigedModes) and len(self.model.fade) > _MANY_MODES:
            frames = self.domain.value_scale * kriged_frames(self.model, self.grid.points, self.times.numpy())
            return torch.from_numpy(np.ascontiguousarray(frames)).unflatten(1, self.grid.shape)
        movie = torch.empty(len(self.times), *self.grid.shape, dtype=torch.float32)
        for part in chunks(len(movie), 1 + _VALUES_AT_ONCE // len(self.modes)):
            movie[part] = torch.tensordot(self.model.dynamics(self.times[part]), self.modes, 1)
        return movie

    def _deviations(self, posterior: Posterior | KrigedPosterior, count: int) -> Iterator[Tensor]:
        """What each draw adds to the fit, in the model's units."""
        if isinstance(posterior, KrigedPosterior):
            for deviation in posterior.at(self.model, self.grid.points).deviations(self.times.numpy(), count):
                yield torch.from_numpy(deviation).float().unflatten(1, self.grid.shape)
            return
        fitted = self._anomalies()
        for draw in range(count):
            modes = self.modes + self.grid.sample(posterior.mode_deviations(draw), len(self.modes))
            with evaluating():
                movie = torch.tensordot(posterior.dynamics(draw, self.model, self.times).float(), modes, 1)
            yield movie.sub_(fitted).div_(self.domain.value_scale)

    def _readings(self, anomalies: Tensor) -> Tensor:
        domain = self.domain
        if abs(domain.value_offset) > _LARGE_OFFSET * abs(domain.value_scale):
            anomalies = anomalies.double()
        return torch.from_numpy(domain.value_transform.inverse(anomalies.add_(domain.value_offset).numpy()))
