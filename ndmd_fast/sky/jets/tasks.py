"""The user's data and options, epoch by epoch."""

import numpy as np

from ndmd_fast.data.epochs import dates_of, epoch_slices
from ndmd_fast.errors import InputError
from ndmd_fast.sky.imaging import Imaging
from ndmd_fast.sky.jets.bins import multiplied
from ndmd_fast.sky.jets.epoch import Task

_FITS_ALONE, _FITS_IN_SERIES = 4, 2  # independent fits of an epoch
_CLOSURE_PRIOR = 1.0  # gains this loose leave only the closure quantities
# For each choice of data terms that station gains can stand for: whether it frees their phases, and their amplitudes.
FREED_BY_TERMS = {
    frozenset({"visibility"}): (False, False),
    frozenset({"amplitude", "closure_phase"}): (True, False),
    frozenset({"amplitude", "closure_phase", "log_closure_amplitude"}): (True, False),
    frozenset({"closure_phase", "log_closure_amplitude"}): (True, True),
}


def tasks_of(imaging: Imaging) -> list[Task]:
    data, options = imaging.derotated, imaging.options
    amplitude, phase, learnt = imaging.amplitude_prior, imaging.phase_prior, ~imaging.prior_given
    if not imaging.solves_gains:
        amplitude, phase, learnt = np.zeros_like(amplitude), np.zeros_like(phase), np.zeros_like(learnt)
    frees_phases, frees_amplitudes = FREED_BY_TERMS[frozenset(imaging.terms)]
    if frees_phases:
        phase, learnt = np.full_like(phase, np.inf), np.zeros_like(learnt)
    if frees_amplitudes:
        amplitude = np.full_like(amplitude, _CLOSURE_PRIOR)

    tasks, epochs = [], epoch_slices(data.time)
    for rows in epochs:
        own, flux_jy = data._take(np.r_[rows], "one epoch") if len(epochs) > 1 else data, None
        if not own.vis.any():
            day = dates_of(data.mjd, own.time[0]).astype("datetime64[D]")
            raise InputError(f"every visibility of {day} is zero, so there is nothing to image; leave that epoch out")
        if options.flux is not None:  # the image is still, so a light curve is divided out
            curve = imaging.flux.curve_jy[data.index.frame[rows]]
            flux_jy = float(curve.mean())
            own = multiplied(own, flux_jy / curve)
        stations = np.searchsorted(data.index.stations, own.index.stations)
        tasks.append(
            Task(
                own,
                imaging.beam_uas,
                amplitude[stations],
                phase[stations],
                learnt[stations],
                field_fringes=options.fov_uas and options.fov_uas / imaging.beam_uas,
                flux_jy=flux_jy,
                steps=options.recipe.steps,
                fits=_FITS_ALONE if len(epochs) == 1 else _FITS_IN_SERIES,
                draws=options.recipe.posterior_draws,
                backend=options.host_backend,
                polarised=options.stokes != "I",
            )
        )
    return tasks
