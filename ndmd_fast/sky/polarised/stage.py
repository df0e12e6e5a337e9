"""From a result for Stokes I to one with Q and U."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch

from ndmd_fast.result import Result
from ndmd_fast.result.polarised import Polarisation
from ndmd_fast.sky.polarised.advice import advise
from ndmd_fast.sky.polarised.handover import polarisation_of
from ndmd_fast.sky.polarised.hands import baseline_gains, cross_hands
from ndmd_fast.sky.polarised.search import ROUNDS, Search
from ndmd_fast.sky.polarised.terms import Found, Terms
from ndmd_fast.sky.polarised.window import Transform, Window
from ndmd_fast.subject import Options
from ndmd_fast.training import Progress

_INTERRUPTED = "The fit of Q and U was interrupted, and {}. Run it again, or resume it from its checkpoint."


@torch.no_grad()
def with_polarisation(result: Result, options: Options, progress: Progress) -> Result:
    """Ctrl-C gives the best so far, and says so in the provenance."""
    offers: list[Found] = []

    def offer(found: Found) -> None:
        offers[:] = [found]
        progress.advance()

    try:
        progress.stage("polarisation", len(ROUNDS) + 1)
        search = Search(Terms(Window(result, options.device, options.backend)), options.modes)
        return _concluded(search, search.run(offer), options.recipe.posterior_draws, options.seed)
    except KeyboardInterrupt:
        if offers:
            result = _concluded(search, offers[0], 0, options.seed)
        warning = _INTERRUPTED.format("this is the best one so far" if offers else "this result has Stokes I only")
        provenance = result.provenance | {"interrupted": True}
        return replace(result, warnings=(*result.warnings, warning), provenance=provenance)


def _concluded(search: Search, found: Found, draws: int, seed: int) -> Result:
    terms, (_, noise, widths) = search.terms, found.learnt
    result = terms.window.result
    polarisation = polarisation_of(terms, found, search.modes, draws, seed)
    outside = found.values("outside", found.solution.whitened).tolist()
    notes: dict[str, Any] = {
        "own_motion": found.solution.hypothesis.kind,
        "rotation_prior": bool(found.solution.atoms.basis.pairs),
        "unknowns": 2 * len(found.solution.atoms),
        "leakage": widths.get("leakage", 0.0),
        "imbalance": widths.get("imbalance", 0.0),
        "systematic_fraction": noise.fraction,
        "noise_floor_jy": noise.floor * result.domain.value_scale,
        "resolved_q_fraction": outside[0],
        "resolved_u_fraction": outside[1],
    }
    named = {f"polarised_{name}": value for name, value in notes.items()}
    return replace(
        result,
        polarisation=polarisation,
        chi2_terms=result.chi2_terms | {"cross_hands": _chi2(terms.window, polarisation, complex(*outside))},
        warnings=(*result.warnings, *advise(terms.problem, found)),
        provenance=result.provenance | {"notes": result.provenance["notes"] | named},
    )


def _chi2(window: Window, polarisation: Polarisation, outside_fraction: complex) -> float:
    """Of the sky alone, at the user's own rows and σ, with the gains of Stokes I."""
    result = window.result
    hours, transform = result.data._index.times, Transform(window, result.data)
    gains = baseline_gains(result) * window.domain.value_scale
    dynamics = torch.cat([window.dynamics(hours), polarisation.dynamics(window.times(hours)).to(window.device)], 1)
    carried, own = polarisation.carried.to(window.device), polarisation.modes.to(window.device) / window.npix**2
    q, u = (
        gains * transform.movie(torch.cat([window.modes * carried[part], own[:, part]]), dynamics).cpu().numpy()
        for part in range(2)
    )
    outside = result.prediction - gains * transform.movie(window.modes, window.shown_dynamics(hours)).cpu().numpy()
    model = np.c_[q + 1j * u, q - 1j * u] + np.outer(outside, [outside_fraction, outside_fraction.conjugate()])
    observed, sigma = cross_hands(result.data)
    return float(np.nanmean(abs((observed - model) / sigma)[np.isfinite(sigma)] ** 2) / 2)
