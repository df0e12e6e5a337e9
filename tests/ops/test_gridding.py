"""The gridded transform passes the direct one's checks, and is chosen by size."""

from concurrent.futures import ThreadPoolExecutor

import kernel_cases as cases
import numpy as np
import pytest
import torch

from ndmd_fast import ops
from ndmd_fast.kernels import cpu
from ndmd_fast.kernels.cpu import gridding


@pytest.fixture
def gridded(compiled_backend, monkeypatch):
    monkeypatch.setattr(cpu, "gridding_pays", lambda *size: True)


@pytest.mark.parametrize("case", cases.FOURIER_CASES)
def test_values_gradients_and_adjoint(case, gridded, monkeypatch):
    monkeypatch.setattr(gridding, "_BATCH_PIXELS", 0)  # so that a movie takes several batches
    for check in cases.check_nudft, cases.check_modal_visibilities:
        check(cases.FOURIER_CASES[case], "cpu", layout=cases.strided)
    cases.check_adjoint(cases.FOURIER_CASES[case], "cpu")


@pytest.mark.parametrize("npix", [2, 42, 43, 64, 65, 85, 86, 128, 129])
def test_frames_at_each_end_of_a_length_of_the_fft(npix, gridded):
    cases.check_nudft((npix, [150], 1), "cpu")
    cases.check_adjoint((npix, [150], 1), "cpu")


@pytest.mark.parametrize("npix", [31, 64])
def test_frequencies_on_the_cells_and_the_edges_of_the_grid(npix, gridded):
    u, v = np.array(np.meshgrid(*[[-1.5, -1, -0.5, -1e-17, 0, 1 / 32, 0.5 - 1e-16, 0.5, 1, 2.5]] * 2)).reshape(2, -1)
    plan, frames = (
        ops.plan_fourier(u, v, [0, len(u)], npix),
        cases.random_tensor(np.random.default_rng(0), 1, npix, npix),
    )
    assert cases.relative_error(ops.nudft(frames.float(), plan), ops.nudft(frames, plan)) < cases.TOLERANCE


@pytest.mark.parametrize("highest", [0.1, 0.2, 0.5, 500])
@pytest.mark.parametrize("npix", [256, 273, 510, 511, 512, 513])
def test_a_point_in_the_corner_of_a_large_frame(npix, highest, gridded):
    """The worst place for gridding and for rounding, at frequencies from well inside Nyquist's to far past it."""
    u, v = np.random.default_rng(npix).uniform(-highest, highest, (2, 300))
    frames = torch.zeros(1, npix, npix)
    frames[0, 0, -1] = 1
    expected = torch.from_numpy(np.exp(1j * np.pi * (npix - 1) * (v - u)))
    assert cases.relative_error(ops.nudft(frames, ops.plan_fourier(u, v, [0, 300], npix)), expected) < cases.TOLERANCE


@pytest.mark.parametrize(
    ("npix", "counts", "expected"),
    [(256, [5000], True), (1024, [2000], True), (256, [100_000], True), (64, [21] * 97, False), (256, [30], False)],
)
def test_the_path_is_chosen_by_size(npix, counts, expected):
    assert gridding.made(cases.fourier_plan(npix, counts).tables("cpu", torch.float32)) == expected


@pytest.mark.parametrize(
    ("npix", "counts"), [(64, [900, 0, 2000, 1500]), (64, [3000] * 7), (256, [900]), (64, [20_000])]
)
def test_threads_that_share_a_plan_get_the_same_bits(npix, counts, gridded, monkeypatch):
    plan = cases.fourier_plan(npix, counts)
    frames = cases.random_tensor(np.random.default_rng(0), len(counts), npix, npix).float().requires_grad_()

    def step(_):
        vis = ops.nudft(frames, plan)
        return vis, *torch.autograd.grad(vis, frames, vis)

    expected = step(0)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    with ThreadPoolExecutor(3) as pool:
        for found in pool.map(step, range(12)):
            assert all(map(torch.equal, found, expected))
