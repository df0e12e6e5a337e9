"""The checks that the CPU kernels pass, on every Triton configuration: on a GPU, or in an audited interpreter."""

import kernel_cases as cases
import numpy as np
import pytest
import torch
import triton_audit

from ndmd_fast import ops

launch = pytest.importorskip("ndmd_fast.kernels.triton.launch", exc_type=ImportError)

FOURIER_CHECKS = pytest.mark.parametrize("check", [cases.check_nudft, cases.check_modal_visibilities])
LONG_SUMS = {"split_samples": (3, 2, 2, 300), "many_modes": (3, 2, 70, 9)}


@FOURIER_CHECKS
@pytest.mark.parametrize("case", cases.FOURIER_CASES)
def test_fourier(check, case, triton_device):
    check(cases.FOURIER_CASES[case], "triton", triton_device)


@FOURIER_CHECKS
@pytest.mark.parametrize("case", ["odd_ragged", "many_frames"])
def test_fourier_with_fewer_frames_in_a_brick_and_strided_input(check, case, triton_device):
    with launch.pinned(1):
        check(cases.FOURIER_CASES[case], "triton", triton_device, layout=cases.strided)


@pytest.mark.parametrize(("configuration", "options"), [(0, {}), (1, {"layout": cases.strided})])
@pytest.mark.parametrize("case", cases.SYNTHESIS_CASES | LONG_SUMS)
def test_synthesis(case, configuration, options, triton_device):
    with launch.pinned(configuration):
        cases.check_synthesis((cases.SYNTHESIS_CASES | LONG_SUMS)[case], "triton", triton_device, **options)


@pytest.mark.parametrize("case", ["odd_ragged", "one_crowded_frame"])
def test_backward_is_the_adjoint(case, triton_device):
    cases.check_adjoint(cases.FOURIER_CASES[case], "triton", triton_device)


@FOURIER_CHECKS
def test_loops_that_a_large_problem_does_not_split(check, triton_device, monkeypatch):
    monkeypatch.setattr(launch, "_ENOUGH_PROGRAMS", 2)
    check((5, [40] + [1] * 40, 2), "triton", triton_device)


@pytest.mark.parametrize(("npix", "frames"), [(32, 1), (64, 1), (64, 3), (512, 1)])
def test_the_adjoint_of_crowded_frames_fills_a_gpu(npix, frames, monkeypatch):
    from ndmd_fast.kernels import triton as kernels

    launches = []
    monkeypatch.setattr(launch.Kernel, "__call__", lambda _, grid, *rest: launches.append((grid({"FRAMES": 16}), rest)))
    rows, meta = 50_000 * frames, torch.device("meta")
    tables = kernels.prepare_fourier(*np.zeros((2, rows)), 50_000 * np.arange(frames + 1), npix, torch.float32, meta)
    kernels.nudft_backward(torch.empty(rows, dtype=torch.complex64, device=meta), tables, frames, npix)
    ((grid, (_, (images, _))),) = launches
    assert np.prod(grid) >= launch._ENOUGH_PROGRAMS
    assert images > 16 * grid[0] - frames, "bricks must be full"
    assert 4 * images * npix**2 <= max(2**22, 4 * 16 * npix**2)


def test_the_products_that_the_oldest_triton_gets(triton_device, monkeypatch):
    from ndmd_fast.kernels.triton import tiles

    if triton_device.type == "cuda":
        pytest.skip("compiled kernels keep the products of the installed Triton")
    monkeypatch.setattr(tiles, "_SPLIT_BY_HAND", True)
    cases.check_modal_visibilities(cases.FOURIER_CASES["odd_ragged"], "triton")
    cases.check_synthesis(cases.SYNTHESIS_CASES["repeated_samples"], "triton")


def test_gradients_of_a_plain_sum_which_have_stride_zero(triton_device):
    plan, rng = cases.fourier_plan(5, [3, 2], triton_device), np.random.default_rng(0)
    model = [cases.random_tensor(rng, *shape) for shape in ((2, 5, 5), (2, 2))]
    model = [cases.single(tensor, triton_device).requires_grad_() for tensor in model]

    def gradients(backend):
        vis, _ = ops.modal_visibilities(*model, plan, backend=backend)
        movie = ops.synthesis(model[0].flatten(1), model[1], backend=backend)
        return torch.autograd.grad(vis.sum().real + movie.sum(), model)

    for pair in zip(gradients("triton"), gradients("reference"), strict=True):
        assert cases.relative_error(*pair) < cases.TOLERANCE


def test_phases_stay_exact_at_the_edge_of_the_image_and_far_past_nyquist(triton_device):
    u, v = np.random.default_rng(0).uniform(-3000, 3000, (2, 16))
    plan, corner = ops.plan_fourier(u, v, [0, 16], 64, device=triton_device), torch.zeros(1, 64, 64)
    corner[0, 0, -1] = 1
    found = ops.nudft(corner.to(triton_device), plan, backend="triton").cpu()
    assert (found - cases.direct_visibilities(corner, plan)).abs().max() < 2e-6


def test_nan_in_a_mode_reaches_both_outputs(triton_device):
    modes, plan = torch.ones(1, 3, 3, device=triton_device), cases.fourier_plan(3, [2], triton_device)
    modes[0, 1, 1] = torch.nan
    vis, negativity = ops.modal_visibilities(modes, modes.new_ones(1, 1), plan, backend="triton")
    assert vis.isnan().all() and negativity.isnan()


@pytest.mark.usefixtures("interpreter")
def test_the_audit_would_notice_tf32(monkeypatch):
    product = triton_audit.tensor_core_product
    monkeypatch.setattr(triton_audit, "tensor_core_product", lambda left, right, _: product(left, right, "TF32"))
    with pytest.raises(AssertionError):
        cases.check_synthesis(cases.SYNTHESIS_CASES["repeated_samples"], "triton")


@pytest.mark.usefixtures("interpreter")
@pytest.mark.parametrize(("programs", "rows", "fault"), [(1, 70, "exactly once"), (2, 71, "outside every argument")])
def test_the_audit_would_notice_a_wrong_launch(programs, rows, fault):
    from ndmd_fast.kernels.triton.synthesis_kernels import sample_products

    tensors = torch.ones(1, 1), torch.ones(1, 1), *torch.zeros(2, 70, dtype=torch.int64), torch.empty(70)
    with pytest.raises(Exception, match=fault):
        sample_products(lambda tile: (programs,), tensors, (1, 1, 1, rows))
