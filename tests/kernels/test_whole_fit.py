"""Whole fits through the GPU kernels: on a GPU, or in Triton's interpreter and on host threads."""

import contextlib

import kernel_cases as cases
import numpy as np
import pytest
import simulated_gpu
import torch

import ndmd_fast as nd
from ndmd_fast import simulate
from ndmd_fast.inference.langevin import Sampler

pytestmark = pytest.mark.filterwarnings("ignore::ndmd_fast.FitWarning", "error:.*without a CUDA graph")


def fit_both(data, backend, device, **options):
    found = nd.fit(data, backend=backend, device=device, progress=False, **options)
    assert (found.provenance["backend"], found.provenance["device"]) == (backend, str(device))
    return found, nd.fit(data, backend="cpu", progress=False, **options)


def assert_same_fit(data, backend, device, **options):
    found, expected = fit_both(data, backend, device, **options)
    losses = expected.history["loss"].values
    assert losses.min() < 0.9 * losses[0], "a fit that goes nowhere would prove nothing"
    np.testing.assert_allclose(found.history["loss"].values, losses, rtol=1e-4)
    movies = [torch.tensor(result.movie(np.unique(data.time), npix=16).values) for result in (found, expected)]
    assert cases.relative_error(*movies) < 1e-4


def test_visibilities_with_gains(cuda_device, visibilities, tiny_paper_recipe):
    assert_same_fit(visibilities, "cuda", cuda_device, fov_uas=160, modes=2, recipe=tiny_paper_recipe)


def test_samples(triton_device, samples, tiny_paper_recipe):
    assert_same_fit(samples, "triton", triton_device, modes=2, recipe=tiny_paper_recipe)


@pytest.mark.parametrize("given", [{}, {"modes": 1}], ids=["as_the_data_choose", "moving"])
def test_the_default_fit_takes_the_gpu_and_follows_the_cpu_step_for_step(given, cuda_device, monkeypatch):
    """Without a GPU, a simulated one replays the launches, so any state that a step kept on the host would show."""
    data = simulate.observe(simulate.ring_with_spot(), cadence_seconds=3000, gains=True)
    advance, potentials = Sampler.advance, []

    def noted(sampler, *arguments):
        found = advance(sampler, *arguments)
        potentials.append(sampler.read(np.array(sampler.program.potential)))
        return found

    def fitted(**options):
        recipe = nd.Recipe(steps=8, chains=8, npix=8, posterior_draws=8)
        result = nd.fit(data, recipe=recipe, progress=False, **given, **options)
        steps, potentials[:] = np.array(potentials), []
        return result, steps, torch.tensor(result.movie(np.unique(data.time), npix=16).values)

    monkeypatch.setattr(Sampler, "advance", noted)
    _, expected_steps, expected_movie = fitted(device="cpu")
    gpu = contextlib.nullcontext() if cuda_device.type == "cuda" else simulated_gpu.install(monkeypatch)
    if simulated := isinstance(gpu, simulated_gpu.SimulatedGPU):
        gpu.take_launches(monkeypatch)
    with gpu:
        result, steps, movie = fitted()
    assert (result.provenance["backend"], result.provenance["device"][:4]) == ("cuda", "cuda")
    assert not simulated or (not gpu.faults and gpu.replays and gpu.checked == ["sampler"])
    assert np.ptp(expected_steps, axis=0).min() > 10, "a fit that goes nowhere would prove nothing"
    np.testing.assert_allclose(steps, expected_steps, rtol=1e-4, atol=0.01)
    assert cases.relative_error(movie, expected_movie) < 1e-4


@pytest.mark.skipif(not torch.cuda.is_available(), reason="a search is too slow for the interpreter, and needs a GPU")
def test_the_default_fit_of_samples_on_a_gpu(samples, cuda_device):
    found, expected = fit_both(samples, "cuda", cuda_device)
    assert found.chi2 == pytest.approx(expected.chi2, rel=0.1)  # rounding can steer a search another way
