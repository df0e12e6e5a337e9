"""Where device="auto" sends a fit, on a simulated GPU, and that torch's default device has no say."""

import numpy as np
import pytest
import simulated_gpu
import torch

import ndmd_fast as nd
from ndmd_fast import simulate
from ndmd_fast.fitting.devices import checked_device

pytestmark = pytest.mark.filterwarnings("ignore::ndmd_fast.FitWarning")

NETWORKS = nd.Recipe(start="random", npix=8, steps=3, width=8, blocks=1)
SEARCH = nd.Recipe(npix=12, steps=3)


def masked(mask):
    value = np.cos(np.arange(4.0)[:, None, None] + np.arange(6) / 3 + np.zeros((6, 1))) * np.eye(6)
    return nd.Measurements(operator=lambda frames: frames * mask, value=value, time=range(4), shape=(6, 6), sigma=0.1)


@pytest.mark.parametrize(
    ("recipe", "backend", "expected"),
    [(SEARCH, "auto", "cpu"), (NETWORKS, "auto", "cuda"), (SEARCH, "triton", "cuda"), (NETWORKS, "cpu", "cpu")],
)
def test_auto_takes_a_gpu_only_for_work_that_suits_one(recipe, backend, expected, monkeypatch):
    assert checked_device("auto", backend, recipe).type == "cpu" or torch.cuda.is_available()
    simulated_gpu.install(monkeypatch)
    assert checked_device("auto", backend, recipe).type == expected


@pytest.mark.parametrize(("recipe", "home"), [(NETWORKS, "cpu"), (SEARCH, "cuda:0")])
def test_auto_follows_the_tensors_of_an_operator(recipe, home, monkeypatch):
    with simulated_gpu.install(monkeypatch) as gpu:
        gpu.raises_on_mixing = True
        result = nd.fit(masked(torch.eye(6, device=home)), modes=1, recipe=recipe, backend="reference", progress=False)
    assert result.provenance["device"] == home


@pytest.mark.parametrize("kind", ["operator", "visibilities"])
def test_the_callers_default_device_stays_out_of_a_fit(kind):
    sky = kind == "visibilities"
    data = simulate.observe(simulate.ring_with_spot(), cadence_seconds=1800) if sky else masked(torch.eye(6))
    options = {"modes": 1, "recipe": NETWORKS if sky else SEARCH, "device": "cpu", "progress": False}
    expected = nd.fit(data, **options)
    torch.set_default_device("meta")
    try:
        found = nd.fit(data, **options)
        assert torch.empty(0).is_meta
    finally:
        torch.set_default_device(None)
    assert found.chi2 == expected.chi2
