"""Classical and optimised DMD, from PyDMD. Both need whole frames, so a spline first fills in sparse ones."""

import warnings

import numpy as np
from harness.problem import Outcome, Problem

from rivals.interpolation import spline


def classical(problem: Problem, *, rank: int, smoothing: float = 1e-4) -> Outcome:
    """Exact DMD (Tu et al. 2014), with amplitudes fitted to all the frames."""
    from pydmd import DMD

    snapshots = _snapshots(problem, smoothing)
    with warnings.catch_warnings(action="ignore"):
        model = DMD(svd_rank=min(rank, problem.observed - 1), exact=True, opt=True).fit(snapshots)
    dynamics = model.amplitudes[:, None] * model.eigs[:, None] ** np.arange(len(problem.truth))
    return {"movie": (model.modes @ dynamics).real.T.reshape(problem.truth.shape)}


def optimised(problem: Problem, *, rank: int, smoothing: float = 1e-4) -> Outcome:
    """optDMD (Askham and Kutz 2018), with growth forbidden as in NeuralDMD."""
    from pydmd import BOPDMD

    snapshots, steps = _snapshots(problem, smoothing), np.arange(len(problem.truth), dtype=float)
    model = BOPDMD(svd_rank=min(rank, problem.observed - 1), eig_constraints={"stable"})
    with warnings.catch_warnings(action="ignore"):
        model.fit(snapshots, steps[: problem.observed])
    return {"movie": model.forecast(steps).real.T.reshape(problem.truth.shape)}


def _snapshots(problem: Problem, smoothing: float) -> np.ndarray:
    whole = len(problem.data) == problem.truth[: problem.observed].size
    frames = problem.data.value if whole else spline(problem, smoothing=smoothing)["movie"][: problem.observed]
    return frames.reshape(problem.observed, -1).T
