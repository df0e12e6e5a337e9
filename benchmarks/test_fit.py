"""Whole fits of simulated scenes: against the paper's recipe, and as the data grow."""

import os
from pathlib import Path

import numpy as np
import pytest
import rivals
import torch
from contest import OURS, split
from memory import peak_megabytes
from problems import Size, random
from torch import nn

import ndmd_fast as nd

PAPER_STEPS, PAPER_NPIX, PAPER_COMPONENTS, PAPER_WIDTH = 12_000, 64, 21, 256
# name: (scene, options of `observe`). The default is the EHT 2017 array, for 97 frames.
OBSERVATIONS = {
    "ring and spot": ("ring_with_spot", {}),
    "ring and spot, gains": ("ring_with_spot", {"gains": True}),
    "turbulent disk, ngEHT": ("turbulent_disk", {"array": "ngeht"}),
    "turbulent disk, ngEHT, gains": ("turbulent_disk", {"array": "ngeht", "gains": True}),
    "ring and spot × 10 frames": ("ring_with_spot", {"cadence_seconds": 6}),
}
AGAINST_PAPER = {name: 500 if "gains" in name else 1000 for name in list(OBSERVATIONS)[:4]}
FOV_UAS = 160


def observe(name):
    kind, options = OBSERVATIONS[name]
    scene = getattr(nd.simulate, kind)()
    return scene, nd.simulate.observe(scene, **options)


def marked(name, *values, quick):
    return pytest.param(name, *values, marks=[] if quick else pytest.mark.full)


@pytest.fixture(scope="module", autouse=True)
def warm_up():
    """Imports and first calls are kept out of whichever fit happens to be timed first."""
    nd.fit(nd.simulate.observe(nd.simulate.still_ring()), fov_uas=FOV_UAS, modes=0, gains=False, progress=False)


@pytest.mark.parametrize(
    ("name", "contender"),
    [marked(name, backend, quick=name in list(OBSERVATIONS)[:2]) for name in OBSERVATIONS for backend in OURS],
)
def test_default_fit(name, contender, measure, ledger):
    (scene, data), (backend, device) = observe(name), split(contender)
    options = {"gains": OBSERVATIONS[name][1].get("gains", False), "backend": backend, "device": device}
    result = measure(f"fit, {name}", contender, lambda: nd.fit(data, fov_uas=FOV_UAS, progress=False, **options), 2)
    hours = np.unique(data.time)[::8]
    movie, truth = result.movie(hours, npix=64), scene.movie(hours, npix=64, fov_uas=FOV_UAS)
    # Unknown phases leave the position open.
    error = nd.analysis.normalised_error(nd.analysis.align(movie, truth) if options["gains"] else movie, truth).mean()
    ledger.add(f"fit, {name}: normalised error of {contender}", error, "", detail=f"χ² {result.chi2:.2f}")
    assert error < 0.1 and result.chi2 < 1.5  # a quick wrong movie must not count


@pytest.mark.parametrize("name", [marked(name, quick="ngEHT" not in name) for name in AGAINST_PAPER])
def test_step_of_the_papers_recipe(name, measure, ledger):
    """The mode network and the dense matrix in plain torch. The small networks, gains and Adam would only add time."""
    data = observe(name)[1]
    frames = len(np.unique(data.time))
    transform = rivals.dense_matrix(Size(PAPER_NPIX, frames, len(data) // frames), "cpu")
    blocks = [nn.Sequential(nn.Linear(*[PAPER_WIDTH] * 2), nn.SiLU(), nn.Linear(*[PAPER_WIDTH] * 2)) for _ in range(4)]
    network = nn.Sequential(nn.Linear(10, PAPER_WIDTH), *blocks, nn.Linear(PAPER_WIDTH, PAPER_COMPONENTS))
    encoded, dynamics = random(PAPER_NPIX**2, 10), random(frames, PAPER_COMPONENTS)

    def step():
        movie = (dynamics @ network(encoded).T).view(frames, PAPER_NPIX, PAPER_NPIX)
        return torch.autograd.grad(transform(movie).abs().square().sum(), list(network.parameters()))

    step()
    assert all(gradient.isfinite().all() for gradient in measure(f"paper's step, {name}", "torch", step, rounds=5))
    seconds = PAPER_STEPS * ledger.seconds[f"paper's step, {name}"]["torch"]
    ledger.seconds[f"fit, {name}"]["the paper's recipe (extrapolated)"] = seconds


@pytest.mark.full
def test_memory_of_a_fit(ledger):
    setup = (
        "import ndmd_fast as nd; from ndmd_fast import fit;"
        "data = nd.simulate.observe(nd.simulate.ring_with_spot(), array='ngeht+')"
    )
    megabytes = peak_megabytes(setup, f"fit(data, fov_uas={FOV_UAS}, gains=False, progress=False, device='cpu')")
    assert megabytes > 0
    ledger.add("fit, ring and spot, ngEHT+: peak memory beyond imports", megabytes, "MB")


@pytest.mark.full
def test_a_whole_night_of_sgr_a(measure, ledger):
    path = Path(os.environ.get("NDMD_TEST_DATA", ""), "eht/ER6_SGRA_2017_097_lo_hops_netcal-LMTcal_StokesI.uvfits")
    if not path.exists():
        pytest.skip("set NDMD_TEST_DATA to a folder with the EHT's 2017 Sgr A* release in eht/")
    program = (
        f"import ndmd_fast as nd; data = nd.load({str(path)!r}).deblur();"
        "assert nd.fit(data, progress=False, device='cpu').provenance['notes']['learnt_chi2'] < 2"
    )
    megabytes = measure("Sgr A* night", "fit", lambda: peak_megabytes("", program), rounds=1)
    detail = f"17,529 rows, in {ledger.seconds['Sgr A* night']['fit']:.0f} s; a whole fresh process, imports included"
    ledger.add("fit, a night of Sgr A*: peak memory", megabytes, "MB", at_most=2000, detail=detail)


@pytest.fixture(scope="module", autouse=True)
def ratios(ledger):
    yield
    for name in OBSERVATIONS:
        for gpu_backend in list(OURS)[1:]:
            ledger.compare(f"fit, {name}", gpu_backend, ["cpu"])
        ledger.compare(f"fit, {name}", "cpu", ["the paper's recipe (extrapolated)"], AGAINST_PAPER.get(name))
    ledger.growth("fit, ring and spot × 10 frames", "fit, ring and spot")
