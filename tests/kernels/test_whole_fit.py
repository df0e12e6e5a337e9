"""Whole fits through the GPU kernels: on a GPU, or in Triton's interpreter and on host threads."""

import kernel_cases as cases
import numpy as np
import pytest
import torch

import ndmd_fast as nd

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


@pytest.mark.skipif(not torch.cuda.is_available(), reason="a search is too slow for the interpreter, and needs a GPU")
@pytest.mark.parametrize("kind", ["visibilities", "samples"])
def test_the_default_fit_on_a_gpu(kind, cuda_device, request):
    found, expected = fit_both(request.getfixturevalue(kind), "cuda", cuda_device)
    assert found.chi2 == pytest.approx(expected.chi2, rel=0.1)  # rounding can steer a search another way
