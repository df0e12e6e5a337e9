"""Movies of a model, and of the draws from its posterior."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from ndmd_fast.model import NeuralDMD, Posterior
from ndmd_fast.result.grid import Grid, check_size, evaluating, field_means


class Frames:
    """A model on a grid at given times, in the user's units. Movies are (T, ny, nx), float32."""

    def __init__(self, model: NeuralDMD, grid: Grid, time: np.ndarray):
        check_size(len(time), *grid.shape)
        self.model, self.grid, self.domain, self.time = model, grid, grid.domain, time
        self.times = torch.tensor(self.domain.scale_time(time))
        self.modes = grid.sample(model.modes, 1 + 2 * len(model.fade))
        self.means = field_means(model.modes, self.domain) if self.domain.light_curve else None

    def fitted(self) -> Tensor:
        return self._movie(self.model.dynamics(self.times), self.modes, self.means)

    def draws(self, posterior: Posterior, count: int) -> Iterator[Tensor]:
        for draw in range(count):
            deviations = posterior.mode_deviations(draw).requires_grad_(False)
            modes = self.modes + self.grid.sample(deviations, len(self.modes))
            means = None if self.means is None else self.means + field_means(deviations, self.domain)
            yield self._movie(posterior.dynamics(draw, self.model, self.times).float(), modes, means)

    def spread(self, posterior: Posterior) -> Tensor:
        """The root mean square distance of the draws from the fit."""
        fitted = self.fitted()
        squares = torch.zeros_like(fitted)
        for movie in self.draws(posterior, len(posterior)):
            # In the model's units, since squares in the user's could leave the range of float32.
            squares += movie.sub_(fitted).div_(self.domain.value_scale).square_()
        return squares.div_(len(posterior)).sqrt_().mul_(abs(self.domain.value_scale))

    @evaluating()
    def _movie(self, dynamics: Tensor, modes: Tensor, means: Tensor | None) -> Tensor:
        domain = self.domain
        if domain.light_curve and means is not None:
            wanted_jy = np.interp(domain.unscale_time(self.times.numpy()), *domain.light_curve)
            dynamics = dynamics * (torch.tensor(wanted_jy / domain.value_scale).float() / (dynamics @ means))[:, None]
        return torch.tensordot(dynamics, modes, 1).add_(domain.value_offset)
