"""A compact source in `fit`: prepare the data, sample the model, and sum the draws up."""

from functools import partial
from typing import Any

import numpy as np
import torch

from ndmd_fast.data.checks import warn
from ndmd_fast.kernels.threads import torch_on_one_thread
from ndmd_fast.model.threads import one_blas_thread
from ndmd_fast.sky.advice import missing_spacings, polarisation_warnings, scattering_hint
from ndmd_fast.sky.compact.draws import Draws
from ndmd_fast.sky.compact.findings import instrument_of, main_hyperparameters
from ndmd_fast.sky.compact.motion import Continuum, Periodic
from ndmd_fast.sky.compact.observation import Observation
from ndmd_fast.sky.compact.settings import SETTINGS
from ndmd_fast.sky.compact.stages import Stages
from ndmd_fast.sky.compact.summary import Summary
from ndmd_fast.sky.imaging import Imaging
from ndmd_fast.sky.instrument import SkyStart
from ndmd_fast.training import Progress

_KINDS = {type(None): "still", Continuum: "broadband", Periodic: "periodic"}


def begin(imaging: Imaging, progress: Progress) -> SkyStart:
    with torch.no_grad(), one_blas_thread(scipy_too=False):  # its idle threads would spin on the chains' cores
        with torch_on_one_thread(imaging.options.backend == "cpu"):
            seen = Observation(imaging)
            if hint := scattering_hint(imaging.data):
                warn(hint)
            draws = Stages(seen, progress, lambda draws: progress.offer(partial(_start, seen, draws, 0))).sample()
        return _start(seen, draws, imaging.options.recipe.posterior_draws)


@torch.no_grad()
def _start(observation: Observation, draws: Draws, deviations: int) -> SkyStart:
    imaging, layout = observation.imaging, draws.layout
    if isinstance(layout.motion, Periodic):
        draws = draws.at_one_frequency()
    summary = Summary(imaging, draws)

    def start_of(which: np.ndarray, deviations: int, **parts: Any) -> SkyStart:
        (model, posterior), *polarisation = summary.components(which, deviations)
        return SkyStart(
            model=model,
            domain=summary.domain,
            posterior=posterior,
            channels=tuple(polarisation),
            instrument=instrument_of(observation, draws.taken(which)),
            **parts,
        )

    (spread, between), pixel_uas = summary.spread(), layout.disc.pixel * layout.fringe_uas
    kind = {"imager": "compact", "motion": _KINDS[type(layout.motion)], "pixel_uas": pixel_uas}
    notes = kind | {
        "bank_modes": isinstance(layout.motion, Continuum) or len(draws.nights) > 1,
        "nights": len(draws.nights),
        "chains": draws.chains,
        "spread": spread,
        "spread_between_chains": between,
        "rim_share": draws.rim_share(),
        "learnt_noise": float(np.hypot(draws.median("floor"), draws.median("systematic"))),
        "hyperparameters": main_hyperparameters(draws),
    }
    warnings = (
        [*missing_spacings(imaging)] if layout.disc.radius > SETTINGS.radii[0] and not imaging.options.fov_uas else []
    )
    if layout.polarised:
        warnings += polarisation_warnings(
            summary.polarised_spread(), float(np.hypot(draws.median("cross_floor"), draws.median("cross_systematic")))
        )
    rivals = tuple(
        start_of(group, 0, notes=kind | {"share": len(group) / len(draws)})
        for group in summary.rival_groups() * bool(deviations)
    )
    return start_of(np.arange(len(draws)), deviations, notes=notes, rivals=rivals, warnings=tuple(warnings))
