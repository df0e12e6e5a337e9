"""Data terms for rivals that are not modal, so that they too are fitted by the package's trainer."""

import numpy as np
import torch
from harness.problem import Problem
from torch import Tensor, nn

from ndmd_fast import ops
from ndmd_fast.likelihood import Likelihood, Score
from ndmd_fast.training import Schedule, train

RADIANS_PER_UAS = np.radians(1 / 3.6e9)
_GAIN_AMPLITUDE_PRIOR = 0.11  # the simulated gains' own spread
_ANNEALED_FLOOR = 0.05  # of the total flux


def optimise(
    model: nn.Module, term: Likelihood, *, steps: int, learning_rate: float, batches: int, anneal: bool
) -> None:
    schedule = Schedule(
        steps=steps,
        learning_rate=learning_rate,
        warmup_steps=30,
        plateau_steps=max(steps // 25, 2 * batches),
        batches=batches,
        anneal_steps=steps // 2 if anneal else 0,
    )
    train(model, term, schedule)


def total_flux(problem: Problem) -> float:
    """The median amplitude on the shortest baselines, which do not resolve the source."""
    length = np.hypot(problem.data.u, problem.data.v)
    return float(np.median(abs(problem.data.vis[length <= max(1e8, np.quantile(length, 0.02))])))


def starting_disk(npix: int) -> np.ndarray:
    """A soft disk of unit flux, three fifths of the field across, on a faint floor."""
    axis = (2 * np.arange(npix) + 1) / npix - 1
    disk = 0.01 + 1 / (1 + np.exp((np.hypot(axis, axis[:, None]) - 0.6) / 0.06))
    return disk / disk.sum()


class VisibilityTerm(Likelihood):
    """χ², or with gains the marginal likelihood, of a model that maps times to frames of about unit flux."""

    def __init__(self, problem: Problem, npix: int, frames: np.ndarray | None = None):
        super().__init__()
        self.problem, self.npix = problem, npix
        self.frames = np.unique(problem.frame) if frames is None else frames
        data, rows = problem.data, np.isin(problem.frame, self.frames)
        offsets = np.r_[np.searchsorted(problem.frame[rows], self.frames), rows.sum()]
        pixel = problem.fov_uas / npix * RADIANS_PER_UAS
        self.times = torch.tensor(problem.clock[self.frames])
        self.plan = ops.plan_fourier(data.u[rows] * pixel, data.v[rows] * pixel, offsets, npix, device="cpu")
        self.vis = torch.tensor(data.vis[rows] / total_flux(problem), dtype=torch.complex64)
        self.noise = self.sigma = torch.tensor(data.sigma[rows] / total_flux(problem), dtype=torch.float32)
        names, numbers = np.unique(np.r_[data.station1[rows], data.station2[rows]], return_inverse=True)
        self.gain_plan = ops.plan_gains(*numbers.reshape(2, -1), offsets, len(names), device="cpu")
        self.priors = [
            torch.full((len(names),), width, dtype=torch.float64) for width in (_GAIN_AMPLITUDE_PRIOR, np.inf)
        ]

    def score(self, model: nn.Module) -> Score:
        frames = model(self.times)
        predicted = ops.nudft(frames, self.plan)
        if self.problem.gains:
            solution = ops.gain_marginal(predicted, self.vis, self.sigma, self.gain_plan, *self.priors)
            loss, squares = solution.loss.sum(), solution.chi2.sum()
        else:
            loss = squares = torch.view_as_real((predicted - self.vis) / self.sigma).square().sum()
        return Score(loss + len(self.vis) * model.regulariser(frames), squares / (2 * len(self.vis)))

    def split(self, count: int) -> list[Likelihood]:
        return [VisibilityTerm(self.problem, self.npix, self.frames[first::count]) for first in range(count)]

    def soften(self, share: Tensor) -> None:
        self.sigma = torch.hypot(self.noise, (_ANNEALED_FLOOR * share**2).float())


class SampleTerm(Likelihood):
    """The squared error of a model that maps points (x, y, t) to values."""

    def __init__(self, points: Tensor, values: Tensor):
        super().__init__()
        self.points, self.values = points, values

    def score(self, model: nn.Module) -> Score:
        squares = (model(self.points) - self.values).square()
        return Score(squares.sum(), squares.mean())

    def split(self, count: int) -> list[Likelihood]:
        order = torch.randperm(len(self.values), generator=torch.Generator().manual_seed(0))
        return [SampleTerm(self.points[rows], self.values[rows]) for rows in order.tensor_split(count)]
