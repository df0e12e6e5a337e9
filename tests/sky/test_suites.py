"""A few problems of each random suite in benchmarks/, against bounds of two or three times the suite's mean error."""

import importlib
from pathlib import Path

import numpy as np
import pytest

import ndmd_fast as nd

pytestmark = pytest.mark.filterwarnings("ignore::ndmd_fast.FitWarning")
FEW = nd.Recipe(chains=8, posterior_draws=16)


@pytest.fixture
def suite(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
    return importlib.import_module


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
    ("kind", "seeds", "most_error"), [("still", range(3), 0.1), ("polarised", [0], 0.4), ("movie", [3], 0.03)]
)
def test_jets(suite, monkeypatch, kind, seeds, most_error):
    jets = suite("jet_suite")
    monkeypatch.setattr(jets, "NPIX", 192)
    found = medians([getattr(jets, kind)(seed) for seed in seeds])
    assert found["error"] < min(most_error, found.get("crossfade", 1)) and found.get("cover", 1) > 0.75
