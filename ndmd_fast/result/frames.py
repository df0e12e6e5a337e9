"""Movies of a model, and of the draws from its posterior."""

from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from ndmd_fast.model import NeuralDMD, Posterior
from ndmd_fast.result.grid import Grid, check_size, evaluating, field_means


class Frames:
    """A model on a grid at given times, in the user's units. Movies are (T, ny, nx), float32.

    A light curve scales the frames by the flux of `total`, which is Stokes I.
    """

    def __init__(self, model: NeuralDMD, grid: Grid, time: np.ndarray, total: NeuralDMD):
        check_size(len(time), *grid.shape)
        self.model, self.grid, self.domain, self.time = model, grid, grid.domain, time
        self.times = torch.tensor(self.domain.scale_time(time))
        self.modes = grid.sample(model.modes, 1 + 2 * len(model.fade))
        self._total = total if self.domain.light_curve else None
        self._means = field_means(total.modes, self.domain) if self.domain.light_curve else torch.empty(0)

    def fitted(self) -> Tensor:
        return self._movie(self.model.dynamics(self.times), self.modes)

    def draws(self, posterior: Posterior, count: int) -> Iterator[Tensor]:
        for draw in range(count):
            deviations = posterior.mode_deviations(draw).requires_grad_(False)
            dynamics, totals = posterior.dynamics(draw, self.model, self.times).float(), None
            if self._total is self.model:
                totals = dynamics @ (self._means + field_means(deviations, self.domain))
            yield self._movie(dynamics, self.modes + self.grid.sample(deviations, len(self.modes)), totals)

    def spread(self, posterior: Posterior, blur: Callable[[Tensor], Tensor] = lambda movie: movie) -> Tensor:
        """The root mean square distance of the draws from the fit, after any linear `blur` of both."""
        fitted = self.fitted()
        squares = torch.zeros_like(fitted)
        for movie in self.draws(posterior, len(posterior)):
            # In the model's units, since squares in the user's could leave the range of float32.
            squares += blur(movie.sub_(fitted).div_(self.domain.value_scale)).square_()
        return squares.div_(len(posterior)).sqrt_().mul_(abs(self.domain.value_scale))

    @evaluating()
    def _movie(self, dynamics: Tensor, modes: Tensor, totals: Tensor | None = None) -> Tensor:
        domain = self.domain
        if domain.light_curve and self._total:
            wanted_jy = np.interp(domain.unscale_time(self.times.numpy()), *domain.light_curve)
            totals = self._total.dynamics(self.times) @ self._means if totals is None else totals
            dynamics = dynamics * (torch.tensor(wanted_jy / domain.value_scale).float() / totals)[:, None]
        return torch.tensordot(dynamics, modes, 1).add_(domain.value_offset)
