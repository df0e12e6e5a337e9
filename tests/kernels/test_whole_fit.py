"""Whole fits through the GPU kernels: on a GPU, or in Triton's interpreter and on host threads."""

import contextlib
from dataclasses import replace
from functools import partial

import kernel_cases as cases
import numpy as np
import pytest
import simulated_gpu
import torch

import ndmd_fast as nd
from ndmd_fast import simulate
from ndmd_fast.inference.langevin import Sampler
from ndmd_fast.sky.compact.stages import Stages

pytestmark = pytest.mark.filterwarnings("ignore::ndmd_fast.FitWarning", "error:.*without a CUDA graph")


@pytest.fixture(autouse=True)
def few_steps(monkeypatch):
    """Chains that differ in their last bits soon part, and the interpreters are slow."""
    monkeypatch.setattr(Stages, "_steps", lambda *arguments: 8)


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


@contextlib.contextmanager
def real_or_simulated(device, monkeypatch, checks):
    """Without a GPU, a simulated one replays the launches, so any state that a step kept on the host would show."""
    if device.type == "cuda":
        yield
        return
    gpu = simulated_gpu.install(monkeypatch)
    gpu.take_launches(monkeypatch)
    with gpu:
        yield
    assert not gpu.faults and gpu.replays and set(gpu.checked) == checks


@pytest.mark.parametrize("given", [{}, {"modes": 1}], ids=["as_the_data_choose", "moving"])
def test_the_default_fit_takes_the_gpu_and_follows_the_cpu_step_for_step(given, cuda_device, monkeypatch):
    data = simulate.observe(simulate.ring_with_spot(), cadence_seconds=3000, gains=True)
    advance, potentials = Sampler.advance, []

    def noted(sampler, *arguments):
        found = advance(sampler, *arguments)
        potentials.append(sampler.read(np.array(sampler.program.potential)))
        return found

    def fitted(**options):
        recipe = nd.Recipe(chains=8, npix=8, posterior_draws=8)
        result = nd.fit(data, recipe=recipe, progress=False, **given, **options)
        steps, potentials[:] = np.array([each[:8] for each in potentials]), []
        return result, steps, torch.tensor(result.movie(np.unique(data.time), npix=16).values)

    monkeypatch.setattr(Sampler, "advance", noted)
    _, expected_steps, expected_movie = fitted(device="cpu")
    with real_or_simulated(cuda_device, monkeypatch, checks={"sampler"}):
        result, steps, movie = fitted()
    assert (result.provenance["backend"], result.provenance["device"][:4]) == ("cuda", "cuda")
    assert np.ptp(expected_steps, axis=0).min() > 10, "a fit that goes nowhere would prove nothing"
    np.testing.assert_allclose(steps, expected_steps, rtol=1e-4, atol=0.01)
    assert cases.relative_error(movie, expected_movie) < 1e-4


def test_the_neural_recipe_scans_on_the_cpu_and_then_follows_it(cuda_device, monkeypatch):
    data = simulate.observe(simulate.ring_with_spot(), cadence_seconds=3000, gains=True)
    recipe = replace(nd.Recipe.named("neural"), npix=8, steps=20, width=16, blocks=1)
    fitted = partial(nd.fit, data, modes=1, fov_uas=160, recipe=recipe, progress=False)
    expected = fitted(device="cpu")
    with real_or_simulated(cuda_device, monkeypatch, checks={"networks", "modal_visibilities", "gain_marginal"}):
        found = fitted()
    assert (found.provenance["backend"], found.provenance["device"][:4]) == ("cuda", "cuda")
    assert cases.relative_error(*(torch.tensor(each.movie(npix=16).values) for each in (found, expected))) < 1e-4


@pytest.mark.skipif(not torch.cuda.is_available(), reason="a search is too slow for the interpreter, and needs a GPU")
def test_the_default_fit_of_samples_on_a_gpu(samples, cuda_device):
    found, expected = fit_both(samples, "cuda", cuda_device)
    assert found.chi2 == pytest.approx(expected.chi2, rel=0.1)  # rounding can steer a search another way
