"""NeuralDMD as one of the methods."""

import json
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

import ndmd_fast as nd
from harness.problem import Outcome, Problem


def fit(data: nd.Visibilities | nd.Samples, **options: Any) -> "nd.Result":
    """`nd.fit` without its bar. Its warnings stay in `result.warnings`, which the tables count."""
    with warnings.catch_warnings(action="ignore", category=nd.FitWarning):
        return nd.fit(data, progress=False, **options)


def neural_dmd(
    problem: Problem, *, recipe: str = "fast", seed: int = 0, modes: int | None = None, **changes: Any
) -> Outcome:
    """A fit with the named recipe, and these `changes` to it."""
    truth = problem.truth
    options = {"seed": seed, "modes": modes, "recipe": replace(nd.Recipe.named(recipe), **changes)}
    if problem.is_sky:
        result = fit(problem.data, fov_uas=problem.fov_uas, gains=problem.gains, **options)
        # Like the rival networks, the paper's are read on the grid that they were trained on.
        grid = {"npix": changes.get("npix", truth.sizes["x"])}
        movie = problem.from_sky_grid(result.movie(truth.time.values, **grid).values)
    else:
        result = fit(problem.data, **options)
        grid = {"x": truth.x.values, "y": truth.y.values}
        movie = result.movie(truth.time.values, **grid).values
    outcome = {name: result.spectrum[name].values for name in ("omega", "alpha", "amplitude")}
    outcome |= {"movie": movie, "chi2": np.array(result.chi2), "warnings": np.array(result.warnings, str)}
    outcome["provenance"] = np.array(json.dumps(result.provenance))
    return outcome | ({"modes": result.modes(**grid).values} if problem.is_sky else {})
