"""Visibilities in `fit`: which path they take."""

import numpy as np

from ndmd_fast.data import Visibilities
from ndmd_fast.errors import InputError
from ndmd_fast.sky import advice, assessment, jets, neural
from ndmd_fast.sky.compact import subject as compact
from ndmd_fast.sky.imaging import Imaging
from ndmd_fast.sky.likelihood import VisibilityLikelihood
from ndmd_fast.sky.scales import SkyScales
from ndmd_fast.subject import Assessment, Options
from ndmd_fast.training import Progress, Start
from ndmd_fast.training.neural import without_prior
from ndmd_fast.training.paper import paper_start


def begin(data: Visibilities, options: Options, progress: Progress) -> Start:
    imaging, recipe = Imaging(data, options), options.recipe
    if options.stokes != "I":
        _require_cross_hands(data, recipe.name)
    if options.imager == "jet" or (options.imager == "auto" and recipe.name != "paper" and jets.suits(imaging)):
        return jets.begin(imaging, progress)
    if recipe.name == "fast":
        return compact.begin(imaging, progress)
    if recipe.name == "neural":
        return neural.begin(imaging, progress)
    domain = imaging.domain(options.fov_uas or SkyScales.of(imaging).fov_uas, recipe.npix or 64)
    likelihood = VisibilityLikelihood(imaging, domain)
    return paper_start(likelihood, domain, recipe, modes=imaging.modes, seed=options.seed, progress=progress)


def assess(data: Visibilities, options: Options, start: Start) -> Assessment:
    advise = jets.advise if isinstance(start, jets.JetStart) else advice.advise
    return assessment.assess(Imaging(data, options), without_prior(start), advise)


def _require_cross_hands(data: Visibilities, recipe: str) -> None:
    if recipe != "fast":
        raise InputError(f"recipe={recipe!r} trains networks for Stokes I alone; use recipe='fast' for stokes='IQU'")
    cause = data._why_no_cross_hands
    if cause is None and not (np.any(data.rl) or np.any(data.lr)):
        cause = "the cross hands are all zero"
    if cause:
        raise InputError(f"stokes='IQU' needs cross hands, but {cause}; use a full-polarisation file, or stokes='I'")
