"""Rivals with no model of the dynamics, which forecast by holding a frame still."""

import numpy as np
from harness.problem import Outcome, Problem
from scipy import ndimage
from scipy.interpolate import RBFInterpolator
from scipy.spatial import KDTree

_BACKGROUND_SIGMA, _OBSERVATION_SIGMA = 2.0, 1.0  # the paper's, in m/s; only their ratio matters
_DIRECT_LIMIT = 1500  # stations that a spline solves at once


def persistence(problem: Problem) -> Outcome:
    """The previous true frame, and past the window the last observed one. It sees whole frames, not samples."""
    previous = (np.arange(len(problem.truth)) - 1).clip(0, problem.observed - 1)
    return {"movie": problem.truth.values[previous]}


def true_mean(problem: Problem) -> Outcome:
    """The mean of the observed true frames, held still: the score of a perfect image with no motion."""
    return {"movie": np.broadcast_to(problem.truth.values[: problem.observed].mean(0), problem.truth.shape)}


def spline(problem: Problem, *, smoothing: float) -> Outcome:
    """A thin-plate smoothing spline through each frame's samples."""
    points, grid = problem.plane()
    frames = []
    for frame in range(problem.observed):
        rows = problem.frame == frame
        neighbours = 60 if rows.sum() > _DIRECT_LIMIT else None
        frames.append(RBFInterpolator(points[rows], problem.data.value[rows], neighbours, smoothing)(grid))
    return _held(problem, np.array(frames))


def three_d_var(problem: Problem, *, sigma_pixels: float) -> Outcome:
    """The paper's minimal 3D-Var: the true first frame, plus kernel-smoothed innovations at the nearest pixels.

    With its diagonal covariances the minimum has a closed form, which the paper reaches by L-BFGS-B.
    """
    background = problem.truth.values[0]
    points, grid = problem.plane()
    pixel = KDTree(grid).query(points)[1]
    sums = np.zeros((2, problem.observed, background.size))
    np.add.at(sums[0], (problem.frame, pixel), problem.data.value - background.ravel()[pixel])
    np.add.at(sums[1], (problem.frame, pixel), 1)
    sums = sums.reshape(2, -1, *background.shape)
    innovation, weight = ndimage.gaussian_filter(sums, sigma_pixels, mode="constant", axes=(2, 3))
    trust = _BACKGROUND_SIGMA**2 / (_BACKGROUND_SIGMA**2 + _OBSERVATION_SIGMA**2)
    return _held(problem, background + trust * innovation / np.where(weight > 0, weight, 1))


def _held(problem: Problem, frames: np.ndarray) -> Outcome:
    latest = np.arange(len(problem.truth)).clip(max=problem.observed - 1)
    return {"movie": frames[latest].reshape(problem.truth.shape)}
