"""Visibilities in `fit`: the start, and the χ², gains and warnings at the end."""

from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np
import torch

from ndmd_fast.data import Visibilities
from ndmd_fast.sky import jets
from ndmd_fast.sky.advice import advise
from ndmd_fast.sky.gain_table import gain_table
from ndmd_fast.sky.gains import MarginalGains
from ndmd_fast.sky.imaging import Imaging
from ndmd_fast.sky.likelihood import VisibilityLikelihood
from ndmd_fast.sky.rows import Rows
from ndmd_fast.sky.scales import Scales
from ndmd_fast.sky.search import search
from ndmd_fast.sky.terms import TERM_NAMES, plain_term
from ndmd_fast.subject import Assessment, Options
from ndmd_fast.training import Progress, Start
from ndmd_fast.training.paper import paper_start

_MOST_CLOSURES = 200_000  # of each kind in a reported χ²; a sample this large is good to about 1 %


def begin(data: Visibilities, options: Options, progress: Progress) -> Start:
    if jets.suits(data, options):
        return jets.begin(data, options, progress)
    imaging, recipe = Imaging(data, options), options.recipe
    if recipe.start == "search":
        return search(imaging, progress)
    domain = imaging.domain(options.fov_uas or Scales.of(imaging).fov_uas, recipe.npix or 64)
    likelihood = imaging.likelihood(domain).requires_grad_(False)  # the paper's gains have no constant offsets
    return paper_start(likelihood, domain, recipe, modes=imaging.modes, seed=options.seed, progress=progress)


def assess(data: Visibilities, options: Options, start: Start) -> Assessment:
    if isinstance(start, jets.JetStart):
        return jets.assess(data, options, start)
    likelihood, rows, model = cast(VisibilityLikelihood, start.likelihood), Rows.of(data), start.model
    modes, dynamics = likelihood.locate(model.modes), model.dynamics(likelihood.times)
    predicted, _, total = likelihood.predict(modes, dynamics)
    domain = start.domain
    if likelihood.flux.rule != "free":  # the scaling that fixed the flux becomes part of the model's unit
        domain = replace(domain, value_scale=domain.value_scale / float(total))

    sigma, prediction, gains = torch.tensor(data.sigma, device=predicted.device), predicted.to(torch.complex128), None
    freedom = 2.0 * len(data)
    if likelihood.priors is not None:
        solver = likelihood.gains or MarginalGains(rows, likelihood.priors, options.backend)
        solution = solver.solve_thoroughly(prediction, sigma)
        table, frame = (solution.log_gains + likelihood.priors.offsets()).exp(), solver.plan.frame_index
        prediction = prediction * table[frame, solver.station1] * table[frame, solver.station2].conj()
        gains = partial(gain_table, data, domain, table.cpu().numpy())
        freedom -= float(solution.dof.sum())

    terms = {name: plain_term(name, rows, sigma.device, most_closures=_MOST_CLOSURES) for name in TERM_NAMES}
    chi2_terms = {name: float(term(prediction, sigma)[1]) for name, term in terms.items()}
    chi2_terms["visibility"] *= 2 * len(data) / max(freedom, 1)
    fitted = ["visibility"] if "visibility" in likelihood.weights else list(likelihood.weights)
    assessment = Assessment(
        domain=domain,
        chi2=float(np.mean([chi2_terms[name] for name in fitted])),
        chi2_terms=chi2_terms,
        prediction=prediction.cpu().numpy(),
        gains=gains,
        notes={
            "fov_uas": abs(domain.x_edges[0] - domain.x_edges[1]),
            "npix": domain.shape[0],
            "flux_rule": likelihood.flux.rule,
            "degrees_of_freedom": freedom,
        },
    )
    mean_image = torch.tensordot(dynamics.mean(0), modes, 1).cpu().numpy()
    return replace(assessment, warnings=tuple(advise(Imaging(data, options), assessment, mean_image)))
