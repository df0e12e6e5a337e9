"""A finished model of a compact source against the user's own rows: χ², gains and the noise that was learnt."""

from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from ndmd_fast.data import Visibilities
from ndmd_fast.model import Domain, NeuralDMD
from ndmd_fast.sky.advice import advise
from ndmd_fast.sky.flux import Flux
from ndmd_fast.sky.gain_table import gain_table
from ndmd_fast.sky.gains import MarginalGains, StationPriors
from ndmd_fast.sky.handover import CompactStart, Findings
from ndmd_fast.sky.imaging import Imaging
from ndmd_fast.sky.likelihood import VisibilityLikelihood
from ndmd_fast.sky.rows import Rows
from ndmd_fast.sky.terms import TERM_NAMES, plain_term
from ndmd_fast.subject import Assessment, Options
from ndmd_fast.training import Start

_MOST_CLOSURES = 200_000  # of each kind in a reported χ²; a sample this large is good to about 1 %


def assess(data: Visibilities, options: Options, start: Start) -> Assessment:
    user, fitted, model = Imaging(data, options), cast(VisibilityLikelihood, start.likelihood), start.model
    findings = start.findings if isinstance(start, CompactStart) else None
    modes, dynamics = fitted.locate(model.modes), model.dynamics(fitted.times)
    domain = start.domain
    if fitted.flux.rule != "free":  # the scaling that fixed the flux becomes part of the model's unit
        domain = replace(domain, value_scale=domain.value_scale / float(fitted.predict(modes, dynamics)[2]))

    prediction, sigma = _predicted(user, domain, fitted, model, modes), torch.tensor(data.sigma, device=modes.device)
    freedom, gains = 2.0 * len(data), None
    if fitted.priors is not None:
        noise = sigma if findings is None else findings.sigma_scale * sigma
        prediction, table, used = _with_gains(user, domain, fitted, prediction, noise)
        gains, freedom = partial(gain_table, data, domain, table.cpu().numpy()), freedom - used

    terms = {name: plain_term(name, Rows.of(data), sigma.device, most_closures=_MOST_CLOSURES) for name in TERM_NAMES}
    chi2_terms = {name: float(term(prediction, sigma)[1]) for name, term in terms.items()}
    chi2_terms["visibility"] *= 2 * len(data) / max(freedom, 1)
    names = ["visibility"] if "visibility" in fitted.weights else list(fitted.weights)
    chi2 = float(np.mean([chi2_terms[name] for name in names]))
    assessment = Assessment(
        domain=domain,
        chi2=chi2,
        chi2_terms=chi2_terms,
        prediction=prediction.cpu().numpy(),
        gains=gains,
        noise=None
        if findings is None
        else partial(_noise_table, _noise_values(findings, fitted), data._index.stations),
        notes={
            "fov_uas": abs(domain.x_edges[0] - domain.x_edges[1]),
            "npix": domain.shape[0],
            "flux_rule": fitted.flux.rule,
            "degrees_of_freedom": freedom,
            "learnt_chi2": chi2 if findings is None else _learnt_chi2(fitted, modes, dynamics),
        },
    )
    mean_image = torch.tensordot(dynamics.mean(0), modes, 1).cpu().numpy()
    notes = {**start.notes, **assessment.notes} | (
        {"systematic_fraction": findings.systematic_fraction} if findings else {}
    )
    return replace(assessment, warnings=tuple(advise(user, notes, mean_image)))


def _predicted(user: Imaging, domain: Domain, fitted: VisibilityLikelihood, model: NeuralDMD, modes: Tensor) -> Tensor:
    """In Jy before gains, at the user's rows."""
    flux = Flux.given(domain.light_curve, user.hours) if domain.light_curve else replace(user.flux, rule="free")
    plain = VisibilityLikelihood(
        user.data,
        domain,
        replace(flux, resolved_jy=fitted.flux.resolved_jy),
        priors=None,
        terms={},
        negativity_weight=0.0,
        device=modes.device,
        backend=fitted.backend,
        band_limited=fitted.band_limited,
    )
    return plain.predict(modes, model.dynamics(plain.times))[0].to(torch.complex128)


def _with_gains(
    user: Imaging, domain: Domain, fitted: VisibilityLikelihood, prediction: Tensor, sigma: Tensor
) -> tuple[Tensor, Tensor, float]:
    """The prediction with the gains of each of the user's time stamps, those gains, and the freedom that they use."""
    priors, solver = cast(StationPriors, fitted.priors), fitted.gains
    if solver is None or len(fitted.rows.u) != len(user.data):
        times = torch.tensor(domain.scale_time(user.hours), device=sigma.device)
        solver = MarginalGains(Rows.of(user.data), times, priors, fitted.backend)
    solution = solver.solve_thoroughly(prediction, sigma)
    table, frame = (solution.log_gains + solver.slow_gains()).exp(), solver.plan.frame_index
    prediction = prediction * table[frame, solver.station1] * table[frame, solver.station2].conj()
    return prediction, table, float(solution.dof.sum())


def _learnt_chi2(fitted: VisibilityLikelihood, modes: Tensor, dynamics: Tensor) -> float:
    """On the averaged rows, against the scaled σ and the systematic error, but with no floor."""
    predicted = fitted.predict(modes, dynamics)[0]
    names = ["visibility"] if "visibility" in fitted.terms else list(fitted.terms)
    return float(np.nanmean([float(fitted.terms[name](predicted, fitted.sigma)[1]) for name in names]))


def _noise_values(findings: Findings, fitted: VisibilityLikelihood) -> dict[str, float | np.ndarray]:
    values: dict[str, float | np.ndarray] = {
        "sigma_scale": findings.sigma_scale,
        "systematic_fraction": findings.systematic_fraction,
        "resolved_flux_jy": fitted.flux.resolved_jy,
        "floor_jy": fitted.noise_floor_jy,
        "averaged_seconds": findings.averaged_seconds,
    }
    if fitted.gains is not None:
        slow = fitted.gains.slow_gains()
        columns = {"offset": slow.mean(0), "drift": slow.std(0, correction=0), "scatter": fitted.gains.priors.amplitude}
        values |= {f"gain_{name}": column.cpu().numpy() for name, column in columns.items()}
    return values


_MEANINGS = {
    "sigma_scale": "true thermal error over the stated σ",
    "systematic_fraction": "error that does not close, as a share of each amplitude",
    "resolved_flux_jy": "flux that only the shortest baselines see",
    "floor_jy": "error added to every visibility, for what the model could not follow",
    "averaged_seconds": "longest time over which the fit averaged",
    "gain_offset": "mean log-amplitude of the station's gain",
    "gain_drift": "RMS of its slow change",
    "gain_scatter": "RMS of its change from frame to frame",
}


def _noise_table(values: dict[str, float | np.ndarray], stations: tuple[str, ...]) -> xr.Dataset:
    table = xr.Dataset(
        {name: (("station",) * np.ndim(v), v, {"long_name": _MEANINGS[name]}) for name, v in values.items()}
    )
    return table.assign_coords(station=np.array(stations)) if "station" in table.dims else table
