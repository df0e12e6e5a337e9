"""A finished model of the sky against the user's own rows: χ², gains, leakage and the noise that was learnt."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np
import torch

from ndmd_fast import ops
from ndmd_fast.data.epochs import epoch_hours, epoch_slices
from ndmd_fast.data.faraday import derotated_hands
from ndmd_fast.data.units import RADIANS_PER_UAS
from ndmd_fast.model import Domain, NeuralDMD, pixel_centres
from ndmd_fast.model.bumps import BumpModes
from ndmd_fast.result.calibration import calibrated
from ndmd_fast.sky.imaging import Imaging
from ndmd_fast.sky.instrument import Calibration, SkyStart, gain_table
from ndmd_fast.sky.likelihood import VisibilityLikelihood
from ndmd_fast.sky.terms import reduced_chi2
from ndmd_fast.subject import Assessment
from ndmd_fast.training import Start

Adviser = Callable[[Imaging, Any, Assessment], Iterator[str]]


def assess(user: Imaging, start: Start, advise: Adviser) -> Assessment:
    data, domain = user.data, start.domain
    if isinstance(fitted := start.likelihood, VisibilityLikelihood) and fitted.flux.rule != "free":
        # The scaling that fixed the flux becomes part of the model's unit.
        total = fitted.predict(fitted.locate(start.model.modes), start.model.dynamics(fitted.times))[2]
        domain = replace(domain, value_scale=domain.value_scale / float(total))
    instrument = start.instrument if isinstance(start, SkyStart) else Calibration.as_given(data, user.gains)
    sky = visibilities(user, domain, [start.model, *(model for model, _ in start.channels)])
    sky = sky + instrument.resolved_jy
    gains, freedom = instrument.solve_gains(data, sky[:, 0], user.options.host_backend)
    prediction = sky[:, 0] * data.index.on_baselines(gains)

    chi2_terms = reduced_chi2(data, prediction, freedom)
    chi2 = float(np.mean([chi2_terms[name] for name in (["visibility"] if "visibility" in user.terms else user.terms)]))
    learnt_chi2 = float(np.sum(abs((data.vis - prediction) / instrument.sigma) ** 2)) / max(freedom, 1)
    assessment = Assessment(
        domain=domain,
        chi2=chi2,
        chi2_terms=chi2_terms,
        prediction=prediction,
        gains=partial(gain_table, data, domain, gains) if user.solves_gains else None,
        noise=partial(instrument.noise_table, data) if instrument.figures else None,
        notes={
            "fov_uas": abs(domain.x_edges[0] - domain.x_edges[1]),
            "npix": domain.shape[0],
            "degrees_of_freedom": freedom,
            "learnt_chi2": learnt_chi2 if "visibility" in user.terms else chi2,
        },
    )
    assessment = replace(assessment, warnings=tuple(advise(user, start, assessment)))
    return _with_cross_hands(assessment, user, sky, instrument) if start.channels else assessment


def _with_cross_hands(assessment: Assessment, user: Imaging, sky: np.ndarray, instrument: Calibration) -> Assessment:
    """With the leakage, the gains' ratios, and the χ² of RL and LR for the visibilities `sky` (N, I, Q or U)."""
    data, (rad_per_m2, error) = user.data, user.rotation_measure
    leakage, ratio = instrument.leakage_table(data), None
    if instrument.gain_ratio is not None:
        ratio = gain_table(data, assessment.domain, instrument.gain_ratio, "gain_ratio")
    corrected = calibrated(data, assessment.gains(), leakage, ratio) if assessment.gains else data
    hands = derotated_hands(corrected, rad_per_m2)
    sigma = np.c_[hands["rl_sigma"], hands["lr_sigma"]]
    misses = np.c_[hands["rl"], hands["lr"]] - sky[:, 1:2] - sky[:, 2:] * [1j, -1j]
    chi2 = float(np.sum(abs(misses / sigma) ** 2) / np.isfinite(sigma).sum() / 2)
    notes = {**assessment.notes} | ({"rotation_measure_rad_per_m2": [rad_per_m2, error]} if rad_per_m2 else {})
    chi2_terms = {**assessment.chi2_terms, "cross_hands": chi2}
    channels = {name: replace(assessment.domain, name=name) for name in "QU"}
    return replace(assessment, channels=channels, chi2_terms=chi2_terms, notes=notes, leakage=leakage, gain_ratio=ratio)


def visibilities(user: Imaging, domain: Domain, models: list[NeuralDMD]) -> np.ndarray:
    """In Jy before gains, (N, models), of which the first is Stokes I."""
    sky, totals = (_of_bumps if isinstance(models[0].modes, BumpModes) else _of_pixels)(user, domain, models)
    if domain.light_curve:
        return sky * (np.interp(user.data.time, *domain.light_curve) / totals)[:, None]
    return sky * domain.value_scale


def _of_pixels(user: Imaging, domain: Domain, models: list[NeuralDMD]) -> tuple[np.ndarray, np.ndarray]:
    """The visibilities and each row's total flux, in the model's unit."""
    data, device, npix = user.data, models[0].fade.device, domain.shape[0]
    axis, times = pixel_centres(npix, device), torch.tensor(domain.scale_time(user.hours), device=device)
    u, v = (each * abs(domain.x_edges[0] - domain.x_edges[1]) * RADIANS_PER_UAS / npix for each in (data.u, data.v))
    plan, dynamics = ops.plan_fourier(u, v, data.index.offsets, npix, device=device), models[0].dynamics(times)
    backend = user.options.backend if device.type != "cpu" else user.options.host_backend
    modes = [model.modes.on_grid(axis, axis) for model in models]
    sky = torch.stack([ops.modal_visibilities(each, dynamics, plan, backend=backend)[0] for each in modes], 1)
    # A sum of cosines has nothing on baselines that its grid would alias. The paper's networks are their pixels.
    in_band = (np.maximum(abs(u), abs(v)) < 0.5) | (user.options.recipe.start != "search")
    totals = (dynamics @ modes[0].mean((1, 2))).cpu().numpy()
    return sky.cpu().numpy() * (in_band[:, None] / npix**2), totals[data.index.frame]


def _of_bumps(user: Imaging, domain: Domain, models: list[NeuralDMD]) -> tuple[np.ndarray, np.ndarray]:
    """The same for a jet, which is still within an epoch."""
    data, bumps = user.data, [cast(BumpModes, model.modes) for model in models]
    dynamics = models[0].dynamics(torch.tensor(domain.scale_time(epoch_hours(user.hours))))
    radians = 2 * np.pi * RADIANS_PER_UAS * np.c_[data.u, data.v]
    wavenumbers = torch.tensor(radians * (domain.x_edges[1] - domain.x_edges[0]) / 2)
    sky, totals = np.zeros((len(data), len(models)), complex), np.zeros(len(data))
    for rows, own in zip(epoch_slices(data.time), dynamics, strict=True):
        sky[rows] = torch.stack([each.transform(own, wavenumbers[rows]) for each in bumps], 1).numpy()
        totals[rows] = float((own @ bumps[0].weights).sum())
    return sky * np.exp(1j * radians @ [np.mean(domain.x_edges), np.mean(domain.y_edges)])[:, None], totals
