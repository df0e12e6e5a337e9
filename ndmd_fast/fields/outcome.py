"""What fits of samples and of a user's operator share at the end: χ², its advice, and the error at data left out."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import Any, cast

import numpy as np
import xarray as xr

from ndmd_fast.errors import InputError
from ndmd_fast.inference.line_search import Lines
from ndmd_fast.model import NeuralDMD
from ndmd_fast.subject import Options
from ndmd_fast.training import Progress, Start, train

_POOR_CHI2 = 2.0
NO_BETTER_THAN_CONSTANT = (
    "The fit predicts unseen data no better than a constant does. Check the positions and the times, "
    "and look for stray values such as missing-value codes."
)


@dataclass(frozen=True, eq=False)
class LearntNoise:
    """A typical reading's variance in the model's units, which samples are outliers, and a maker of `Result.noise`."""

    variance: float
    outliers: np.ndarray
    table: Callable[[], xr.Dataset]


@dataclass(frozen=True, kw_only=True, eq=False)
class FieldStart(Start):
    """A start, with the errors of a second fit that was made without some of the data, and the stations' noise."""

    posterior: Any = None  # a `Posterior`, a `KrigedPosterior` or None
    holdout: xr.Dataset | None = None
    noise: LearntNoise | None = None
    lines: Lines = Lines()  # noqa: RUF009 (a tuple)
    parts: tuple[FieldStart, ...] = ()  # one for each channel, if they were solved in turn


def mode_counts(model: NeuralDMD, lines: np.ndarray) -> dict[str, int]:
    """For the notes of a fit. `bank_modes` are the Fourier modes of the continuum."""
    return {"modes": len(model.fade), "lines": len(lines), "bank_modes": int((model.fade > 0).sum())}


def choose_left_out(count: int, options: Options, what: str) -> np.ndarray:
    """Which of `count` things to leave out: at least one, and never all."""
    if count < 2:
        raise InputError(f"holdout needs at least two {what}, and these data have one; leave it out")
    left_out = np.zeros(count, bool)
    number = int(np.clip(round(cast(float, options.holdout) * count), 1, count - 1))
    # A stream of its own, or the search would hold out the like of these again.
    left_out[np.random.default_rng([options.seed, 1]).permutation(count)[:number]] = True
    return left_out


def fit_quietly(begin: Callable[[Options, Progress], Start], options: Options, progress: Progress) -> Start:
    """A whole fit that stays out of the history."""
    return finished(partial(begin, options), progress.aside())


def finished(begin: Callable[[Progress], Start], progress: Progress) -> Start:
    """A start, trained as far as its schedule says."""
    with closing(progress):
        start = begin(progress)
        if start.likelihood is not None:
            train(start.model, start.likelihood, start.schedule, progress=progress)
    start.model.requires_grad_(False)
    return start


def holdout_scores(errors: np.ndarray, baseline: np.ndarray) -> dict[str, float]:
    """`baseline` holds the errors of the simplest guess, for scale."""
    scores = {"rmse": rms(errors), "mae": float(np.abs(errors).mean()), "bias": float(errors.real.mean())}
    return scores | {"baseline_rmse": rms(baseline), "samples": len(errors)}


def chi2_warnings(chi2: float) -> tuple[str, ...]:
    if chi2 <= _POOR_CHI2:
        return ()
    return (
        f"χ² is {chi2:.3g}: the fit misses the data by {chi2**0.5:.2g} times their sigma. Either sigma is "
        "too small (leave it out to have it estimated), or the field has detail that the fit cannot hold.",
    )


def rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.abs(values) ** 2)))
