"""Whole fits through the interpreted Triton kernels and the CUDA solver on host threads."""

import kernel_cases as cases
import numpy as np
import pytest
import torch

import ndmd_fast as nd

pytestmark = pytest.mark.filterwarnings("ignore::ndmd_fast.FitWarning")


def assert_same_fit(data, backend, **options):
    found, expected = (nd.fit(data, backend=name, device="cpu", progress=False, **options) for name in (backend, "cpu"))
    losses = expected.history["loss"].values
    assert losses.min() < 0.9 * losses[0], "a fit that goes nowhere would prove nothing"
    np.testing.assert_allclose(found.history["loss"].values, losses, rtol=1e-4)
    movies = [torch.tensor(result.movie(np.unique(data.time), npix=16).values) for result in (found, expected)]
    assert cases.relative_error(*movies) < 1e-4


def test_visibilities_with_gains(host_cuda, visibilities, tiny_paper_recipe):
    assert_same_fit(visibilities, "cuda", fov_uas=160, modes=2, recipe=tiny_paper_recipe)


def test_samples(interpreter, samples, tiny_paper_recipe):
    assert_same_fit(samples, "triton", modes=2, recipe=tiny_paper_recipe)
