"""The whole fit: load, search, refine, assess."""

import os
import time
import warnings
from collections.abc import Mapping, Sequence
from contextlib import closing
from typing import Any

import torch

from ndmd_fast.errors import FitWarning
from ndmd_fast.fitting.devices import on_device, placed
from ndmd_fast.fitting.isolation import isolated_torch
from ndmd_fast.fitting.options import checked_options
from ndmd_fast.fitting.outcome import Ending, conclude
from ndmd_fast.fitting.provenance import open_checkpoint
from ndmd_fast.fitting.subjects import load_data, subject_for
from ndmd_fast.kernels.threads import torch_on_one_thread
from ndmd_fast.result import Result
from ndmd_fast.training import Progress, Recipe, Start, train
from ndmd_fast.training.checkpoint import Checkpoint


@isolated_torch()
def fit(
    data: Any,
    *,
    modes: int | None = None,
    fov_uas: float | None = None,
    gains: bool | float | Mapping[str, Any] = True,
    flux: Any = None,
    recipe: str | Recipe = "fast",
    seed: int = 0,
    device: str | torch.device = "auto",
    backend: str = "auto",
    progress: bool = True,
    data_terms: str | Sequence[str] | Mapping[str, float] | None = None,
    holdout: float | None = None,
    transform: str | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    resume: bool = False,
    stokes: str = "I",
    imager: str = "auto",
) -> Result:
    """Fit a NeuralDMD model. Ctrl-C returns the best fit so far; a doubtful fit raises a `FitWarning`.

    Args:
        data: `Visibilities`, `Samples`, `Measurements`, or anything that `load` reads.
        modes: How many dynamic modes. None lets the data choose, and 0 gives a still image.
        fov_uas: Field of view in µas. None lets the data choose.
        gains: Solve for station gains; False says that the data are calibrated. A number, or a mapping from
            station to number, sets the prior width of log-amplitudes (0.1 is 10 %). A pair adds that of phases.
        flux: Total flux in Jy, or a light curve (hours, Jy). By default it comes from the shortest baselines.
        recipe: A `Recipe`, or a name. "neural" and "paper" train the paper's networks, and give no error bars.
        seed: The same seed gives the same result, on the same machine and number of threads.
        device: "cpu", "cuda" or "cuda:1". "auto" takes a GPU for the sampler, networks, or an operator that is there.
        backend: Which kernels: "auto", "cpu", "triton", "cuda" or "reference".
        progress: Show a bar with χ² and the time left.
        data_terms: Among "visibility" (the default), "amplitude", "closure_phase" and "log_closure_amplitude";
            a mapping gives them weights.
        holdout: The share of stations that a fit of `Samples` leaves out, to measure its error there.
        transform: Fit the "log" or the "sqrt" of `Samples` that are skewed and never negative, or let "auto" choose.
            The movie is then a median, and the modes are those of the transformed field.
        checkpoint: A file that holds the state of the fit until it is finished.
        resume: Go on from `checkpoint`, if it exists.
        stokes: "IQU" also fits linear polarisation, from the cross hands, with the stations' leakage.
        imager: "compact" for a source of a few fringes that may move, or "jet". "auto" lets the data choose.
    """
    began = time.perf_counter()
    options = checked_options(
        modes=modes,
        fov_uas=fov_uas,
        gains=gains,
        flux=flux,
        recipe=recipe,
        seed=seed,
        device=device,
        backend=backend,
        data_terms=data_terms,
        holdout=holdout,
        stokes=stokes,
        imager=imager,
        transform=transform,
    )
    data = load_data(data)
    subject = subject_for(data, options)
    options = placed(data, options, device, backend)
    saved = open_checkpoint(checkpoint, resume, data, options)

    with on_device(options), closing(Progress(progress, saved)) as bar:
        try:
            start = subject.begin(data, options, bar)
            bar.offer(lambda: start)
            converged = _refine(start, bar, saved)
            result = conclude(data, options, start, Ending.CONVERGED if converged else Ending.UNCONVERGED, bar)
        except KeyboardInterrupt:
            if bar.best_so_far is None:
                raise
            result, saved = conclude(data, options, bar.best_so_far(), Ending.INTERRUPTED, bar), None

    if saved and not result.provenance["interrupted"]:
        saved.discard()
    result.provenance["seconds"] = time.perf_counter() - began
    for message in result.warnings:
        if message not in getattr(data, "warnings", ()):  # those were raised as the data were read
            warnings.warn(message, FitWarning, stacklevel=3)  # past the decorator
    return result


def _refine(start: Start, bar: Progress, saved: Checkpoint | None) -> bool:
    """Train the model, if it has a likelihood, and say whether that converged."""
    with torch_on_one_thread(start.small_steps):
        likelihood = start.likelihood
        return likelihood is None or train(start.model, likelihood, start.schedule, progress=bar, checkpoint=saved)
