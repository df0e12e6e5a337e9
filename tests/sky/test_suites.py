"""A few problems of each random suite in benchmarks/, against bounds of two or three times the suite's mean error."""

import dataclasses
import functools

import numpy as np
import pytest

import ndmd_fast as nd
from ndmd_fast.sky.imaging import Imaging
from ndmd_fast.sky.jets import suits
from ndmd_fast.subject import Options

pytestmark = pytest.mark.filterwarnings("ignore::ndmd_fast.FitWarning")
FEW = nd.Recipe(chains=8, posterior_draws=16)


def medians(scores):
    return {name: np.median([each[name] for each in scores]) for name in scores[0]}


def first_nights(problem, count):
    """Of still sources, which are the cheapest."""
    cases = (case for case in map(problem, range(100)) if case.kind == "night" and not case.moves)
    return [next(cases) for _ in range(count)]


def test_still_skies(suite):
    sky = suite("sky_suite")
    found = medians(
        [sky.score(case, nd.fit(case.data, recipe=FEW, progress=False)) for case in first_nights(sky.problem, 3)]
    )
    assert found["error"] < 0.04 and found["cover"] > 0.7


def test_a_polarised_sky(suite):
    polarised = suite("polarised_suite")
    (case,) = first_nights(polarised.problem, 1)
    found = polarised.score(case, nd.fit(case.data, stokes="IQU", recipe=FEW, progress=False))
    assert found["error"] < 0.1 and found["cover"] > 0.7


@pytest.mark.parametrize(
    ("kind", "seeds", "most_error"), [("still", range(3), 0.1), ("polarised", [0], 0.4), ("movie", range(2), 0.1)]
)
def test_jets(suite, monkeypatch, kind, seeds, most_error):
    jets = suite("jet_suite")
    monkeypatch.setattr(jets, "NPIX", 192)
    monkeypatch.setattr(nd, "fit", functools.partial(nd.fit, imager="jet"))
    found = medians([getattr(jets, kind)(seed) for seed in seeds])
    assert found["error"] < min(most_error, found.get("crossfade", 1)) and found.get("cover", 1) > 0.75


def test_no_broad_component_hides_flux_to_mend_the_shortest_baseline(suite):
    jets = suite("jet_suite")
    data = jets.observe(jet := jets.Jet(3), np.zeros(1))[0]
    is_shortest = data.index.baseline == data.index.baseline[np.hypot(data.u, data.v).argmin()]
    result = nd.fit(dataclasses.replace(data, vis=data.vis * (1 + 0.08 * is_shortest)), imager="jet", progress=False)
    assert float(result.movie(data.time[0]).sum()) < 1.35 * jet.clumps(0)[:, 0].sum()


@pytest.mark.parametrize("seed", [0, 141])
def test_a_jet_that_looks_compact_in_its_fullest_epoch_goes_to_the_jet_imager(suite, seed):
    jets = suite("jet_suite")
    data = jets.observe(jet := jets.Jet(seed), np.arange(4) * 0.7 / jet.speed)[0]
    assert suits(Imaging(data, Options(backend="cpu")))
