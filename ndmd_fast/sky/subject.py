"""Visibilities in `fit`: which path they take."""

from ndmd_fast.data import Visibilities
from ndmd_fast.sky import assessment, jets, neural
from ndmd_fast.sky.imaging import Imaging
from ndmd_fast.sky.scales import Scales
from ndmd_fast.sky.search import search
from ndmd_fast.subject import Assessment, Options
from ndmd_fast.training import Progress, Start
from ndmd_fast.training.neural import without_prior
from ndmd_fast.training.paper import paper_start


def begin(data: Visibilities, options: Options, progress: Progress) -> Start:
    if jets.suits(data, options):
        return jets.begin(data, options, progress)
    if options.recipe.start == "scan":
        return neural.begin(data, options, progress)
    imaging, recipe = Imaging(data, options), options.recipe
    if recipe.start == "search":
        return search(imaging, progress)
    domain = imaging.domain(options.fov_uas or Scales.of(imaging).fov_uas, recipe.npix or 64)
    likelihood = imaging.likelihood(domain).requires_grad_(False)  # the paper's gains have no constant offsets
    return paper_start(likelihood, domain, recipe, modes=imaging.modes, seed=options.seed, progress=progress)


def assess(data: Visibilities, options: Options, start: Start) -> Assessment:
    if isinstance(start, jets.JetStart):
        return jets.assess(data, options, start)
    return assessment.assess(data, options, without_prior(start))
