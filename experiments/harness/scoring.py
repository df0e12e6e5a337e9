"""Turning outcomes into rows of a table."""

import functools
from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr

from harness.problem import Outcome, Problem
from harness.run import Method, Run
from ndmd_fast import analysis, simulate

RING_RADIUS_UAS = 25.0
Row = dict[str, Any]


def as_movie(outcome: Outcome, problem: Problem) -> xr.DataArray:
    """The outcome on the truth's coordinates. Free gain phases leave each frame's position open, so it is forgiven."""
    movie = problem.truth.copy(data=outcome["movie"].astype(float))
    reached = int(np.isfinite(movie).all(("y", "x")).sum())
    if problem.gains and reached:
        movie[:reached] = analysis.align(movie[:reached], problem.truth[:reached], each_frame=True)
    return movie


def compare(run: Run, methods: Iterable[Method], problem: Problem) -> tuple[list[Row], dict[str, xr.DataArray]]:
    """A row for each method, and the movies of those that ran."""
    rows, movies = [], {}
    for method in methods:
        outcome = run.solve(method, problem)
        row: Row = {"problem": problem.name, "method": method.name}
        if outcome is not None:
            movie = movies[method.name] = as_movie(outcome, problem)
            row |= _image_scores(movie, problem) | (_sky_scores(movie, problem) if problem.is_sky else {})
            row |= {"chi2": float(outcome["chi2"])} if "chi2" in outcome and problem.is_sky else {}
        rows.append(row | describe(run, method, outcome))
    return rows, movies


def describe(run: Run, method: Method, outcome: Outcome | None) -> Row:
    """The columns that need no truth."""
    row: Row = {}
    if outcome is not None:
        row |= {"modes": len(outcome["omega"]), "warnings": len(outcome["warnings"])} if "omega" in outcome else {}
        row |= {"cpu_seconds": float(outcome["cpu_seconds"])}
    return row | {
        "settings": " ".join(f"{name}={value}" for name, value in method.settings.items()),
        "at_edge": " ".join(method.at_edge),
        "status": "ran" if outcome is not None else run.absent[method.name],
    }


def _image_scores(movie: xr.DataArray, problem: Problem) -> Row:
    truth, past, future = problem.truth, slice(problem.observed), slice(problem.observed, None)
    peak = float(np.ptp(truth[past].values))
    observed = np.arange(len(truth)) < problem.observed
    per_frame = {
        "error": analysis.normalised_error(movie, truth),
        "dynamic_error": analysis.dynamic_error(movie, truth, observed=observed),
        "rmse": analysis.rmse(movie, truth),
        "psnr": analysis.psnr(movie, truth, peak=peak),
    }
    row = {name: values[past].mean() for name, values in per_frame.items()}
    row["psnr"] = per_frame["psnr"][1 : problem.observed].mean()  # persistence is handed the first frame itself
    row["ssim"] = analysis.ssim(movie[past], truth[past], peak=peak).mean()
    row["lpips"] = (
        analysis.lpips(movie[past], truth[past]).mean()
        if _has_lpips() and min(truth.shape[1:]) >= 32
        else "unavailable"
    )
    return row | {f"forecast_{name}": values[future].mean() for name, values in per_frame.items()}


def _sky_scores(movie: xr.DataArray, problem: Problem) -> Row:
    movie, truth, data = movie[: problem.observed], problem.truth[: problem.observed], problem.data
    if not np.isfinite(movie).all():
        return {}
    row = {
        "rmse_over_peak": analysis.rmse(movie, truth).mean() / np.ptp(truth.values),
        "flow_q": analysis.flow_similarity(analysis.mean_flow(movie), analysis.mean_flow(truth)),
        "pattern_speed": analysis.pattern_speed(analysis.cylinder(movie, RING_RADIUS_UAS)),
        "true_pattern_speed": analysis.pattern_speed(analysis.cylinder(truth, RING_RADIUS_UAS)),
    }
    if not problem.gains:
        model = simulate.load_movie(movie).visibilities(data.time, data.u, data.v)
        row["chi2"] = np.mean(abs((model - data.vis) / data.sigma) ** 2) / 2
    return row


@functools.cache
def _has_lpips() -> bool:
    try:
        analysis.lpips(np.eye(32), np.eye(32))
    except ImportError as error:
        print(f"left out LPIPS: {error}")
        return False
    return True
