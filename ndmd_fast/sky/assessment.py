"""A finished model of a compact source against the user's own rows: χ², gains and the noise that was learnt."""

from dataclasses import replace
from functools import partial

import numpy as np
import torch

from ndmd_fast import ops
from ndmd_fast.data import Visibilities
from ndmd_fast.data.faraday import derotated_hands
from ndmd_fast.data.units import RADIANS_PER_UAS
from ndmd_fast.model import Domain, NeuralDMD, pixel_centres
from ndmd_fast.result.calibration import calibrated
from ndmd_fast.sky.advice import advise
from ndmd_fast.sky.gain_table import gain_table
from ndmd_fast.sky.imaging import Imaging
from ndmd_fast.sky.learnt import Learnt, SkyStart, leakage_table, solve_gains
from ndmd_fast.sky.likelihood import VisibilityLikelihood
from ndmd_fast.sky.terms import reduced_chi2
from ndmd_fast.subject import Assessment, Options
from ndmd_fast.training import Start

# Of each amplitude. The sampler's noise has heavy tails and differs between baselines, which one σ for each row leaves
# out. So a fit that misses by less is not called poor.
_ALLOWED_MISS = 0.03


def assess(data: Visibilities, options: Options, start: Start) -> Assessment:
    user, domain, stations = Imaging(data, options), start.domain, data.index.stations
    if isinstance(fitted := start.likelihood, VisibilityLikelihood) and fitted.flux.rule != "free":
        # The scaling that fixed the flux becomes part of the model's unit.
        total = fitted.predict(fitted.locate(start.model.modes), start.model.dynamics(fitted.times))[2]
        domain = replace(domain, value_scale=domain.value_scale / float(total))
    learnt = start.learnt if isinstance(start, SkyStart) else _as_given(user)
    sky, mean_image = visibilities(user, domain, [start.model, *(model for model, _ in start.channels)])
    sky = sky + learnt.resolved_jy
    prediction, table, freedom = solve_gains(data, sky[:, 0], learnt, options.host_backend)

    chi2_terms = reduced_chi2(data, prediction, freedom)
    names = ["visibility"] if "visibility" in user.terms else list(user.terms)
    chi2 = float(np.mean([chi2_terms[name] for name in names]))
    notes = {
        "fov_uas": abs(domain.x_edges[0] - domain.x_edges[1]),
        "npix": domain.shape[0],
        "degrees_of_freedom": freedom,
    }
    squares, allowed = abs(data.vis - prediction) ** 2 / max(freedom, 1), _ALLOWED_MISS * abs(data.vis)
    notes["learnt_chi2"] = float(np.sum(squares / learnt.sigma**2)) if "visibility" in names else chi2
    judged = {**start.notes, **notes}
    if isinstance(start, SkyStart) and "visibility" in names and notes["learnt_chi2"] > 1:
        judged["learnt_chi2"] = max(float(np.sum(squares / (learnt.sigma**2 + allowed**2))), 1)
    assessment = Assessment(
        domain=domain,
        chi2=chi2,
        chi2_terms=chi2_terms,
        prediction=prediction,
        gains=partial(gain_table, data, domain, table) if user.solves_gains else None,
        noise=partial(learnt.noise_table, stations) if learnt.figures else None,
        notes=notes,
        warnings=tuple(advise(user, judged, mean_image)),
    )
    return with_cross_hands(assessment, user, sky, learnt) if start.channels else assessment


def with_cross_hands(assessment: Assessment, user: Imaging, sky: np.ndarray, learnt: Learnt) -> Assessment:
    """With the leakage, the gains' ratios, and the χ² of RL and LR for the visibilities `sky` (N, I, Q or U)."""
    data, (rad_per_m2, error) = user.data, user.rotation_measure
    leakage = None if learnt.leakage is None else leakage_table(learnt.leakage, data)
    ratio = (
        None
        if learnt.gain_ratio is None
        else gain_table(data, assessment.domain, learnt.gain_ratio).rename("gain_ratio")
    )
    hands = derotated_hands(
        calibrated(data, assessment.gains(), leakage, ratio) if assessment.gains else data, rad_per_m2
    )
    misses = [
        (hands[name] - sky[:, 1] - sign * sky[:, 2]) / hands[f"{name}_sigma"]
        for name, sign in (("rl", 1j), ("lr", -1j))
    ]
    count = sum(np.isfinite(hands[f"{name}_sigma"]).sum() for name in ("rl", "lr"))
    chi2_terms = {**assessment.chi2_terms, "cross_hands": float(np.sum(np.abs(misses) ** 2) / count / 2)}
    notes = {**assessment.notes} | ({"rotation_measure_rad_per_m2": [rad_per_m2, error]} if rad_per_m2 else {})
    channels = {name: replace(assessment.domain, name=name) for name in "QU"}
    return replace(assessment, channels=channels, chi2_terms=chi2_terms, notes=notes, leakage=leakage, gain_ratio=ratio)


def _as_given(user: Imaging) -> Learnt:
    """The paper's recipe learns nothing of the instrument."""
    return Learnt(
        slow=np.zeros((len(user.hours), len(user.amplitude_prior))),
        scatter=user.amplitude_prior * user.solves_gains,
        phase=user.phase_prior if user.solves_gains else 0 * user.amplitude_prior,
        sigma=user.data.sigma,
        resolved_jy=np.zeros((len(user.data), 1)),
    )


def visibilities(user: Imaging, domain: Domain, models: list[NeuralDMD]) -> tuple[np.ndarray, np.ndarray]:
    """In Jy before gains, (N, models), of which the first is Stokes I; and its mean image."""
    data, device, npix = user.data, models[0].fade.device, domain.shape[0]
    axis, times = pixel_centres(npix, device), torch.tensor(domain.scale_time(user.hours), device=device)
    u, v = (each * abs(domain.x_edges[0] - domain.x_edges[1]) * RADIANS_PER_UAS / npix for each in (data.u, data.v))
    plan, dynamics = ops.plan_fourier(u, v, data.index.offsets, npix, device=device), models[0].dynamics(times)
    modes, backend = (
        [model.modes.on_grid(axis, axis) for model in models],
        user.options.backend if device.type != "cpu" else user.options.host_backend,
    )
    if domain.light_curve:
        wanted = dynamics.new_tensor(np.interp(user.hours, *domain.light_curve) / domain.value_scale)
        dynamics = dynamics * (wanted / (dynamics @ modes[0].mean((1, 2))))[:, None]
    sky = np.transpose(
        [ops.modal_visibilities(each, dynamics, plan, backend=backend)[0].cpu().numpy() for each in modes]
    )
    # A sum of cosines has nothing on baselines that its grid would alias. The paper's networks are their pixels.
    in_band = (np.maximum(abs(u), abs(v)) < 0.5) | (user.options.recipe.start != "search")
    mean_image = torch.tensordot(dynamics.mean(0), modes[0], 1).cpu().numpy()
    return sky.astype(complex) * in_band[:, None] * (domain.value_scale / npix**2), mean_image
