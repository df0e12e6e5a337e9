"""The checks that the CPU kernels pass, on every Triton configuration, in an interpreter that audits each launch."""

import kernel_cases as cases
import numpy as np
import pytest
import torch
import triton_audit

from ndmd_fast import ops

pytestmark = pytest.mark.usefixtures("interpreter")

FOURIER_CHECKS = pytest.mark.parametrize("check", [cases.check_nudft, cases.check_modal_visibilities])
LONG_SUMS = {"split_grid": (300, 3, 2, None), "split_samples": (3, 2, 2, 300), "many_modes": (3, 2, 70, 9)}


@FOURIER_CHECKS
@pytest.mark.parametrize("case", cases.FOURIER_CASES)
def test_fourier(check, case):
    check(cases.FOURIER_CASES[case], "triton")


@FOURIER_CHECKS
@pytest.mark.parametrize("case", ["odd_ragged", "many_frames"])
def test_fourier_with_fewer_frames_in_a_brick_and_strided_input(check, case, interpreter):
    with interpreter.pinned(1):
        check(cases.FOURIER_CASES[case], "triton", layout=cases.strided)


@pytest.mark.parametrize(("configuration", "options"), [(0, {}), (1, {"layout": cases.strided})])
@pytest.mark.parametrize("case", cases.SYNTHESIS_CASES | LONG_SUMS)
def test_synthesis(case, configuration, options, interpreter):
    with interpreter.pinned(configuration):
        cases.check_synthesis((cases.SYNTHESIS_CASES | LONG_SUMS)[case], "triton", **options)


@pytest.mark.parametrize("case", ["odd_ragged", "one_crowded_frame"])
def test_backward_is_the_adjoint(case):
    cases.check_adjoint(cases.FOURIER_CASES[case], "triton")


@FOURIER_CHECKS
def test_loops_that_a_large_problem_does_not_split(check, interpreter, monkeypatch):
    monkeypatch.setattr(interpreter, "_ENOUGH_PROGRAMS", 2)
    check((5, [40] + [1] * 40, 2), "triton")


def test_gradients_of_a_plain_sum_which_have_stride_zero():
    plan, rng = cases.fourier_plan(5, [3, 2]), np.random.default_rng(0)
    model = [cases.random_tensor(rng, *shape).float().requires_grad_() for shape in ((2, 5, 5), (2, 2))]

    def gradients(backend):
        vis, _ = ops.modal_visibilities(*model, plan, backend=backend)
        movie = ops.synthesis(model[0].flatten(1), model[1], backend=backend)
        return torch.autograd.grad(vis.sum().real + movie.sum(), model)

    for pair in zip(gradients("triton"), gradients("reference"), strict=True):
        assert cases.relative_error(*pair) < cases.TOLERANCE


def test_phases_stay_exact_at_the_edge_of_the_image_and_far_past_nyquist():
    u, v = np.random.default_rng(0).uniform(-3000, 3000, (2, 16))
    plan, corner = ops.plan_fourier(u, v, [0, 16], 64), torch.zeros(1, 64, 64)
    corner[0, 0, -1] = 1
    assert (ops.nudft(corner, plan, backend="triton") - cases.direct_visibilities(corner, plan)).abs().max() < 2e-6


def test_nan_in_a_mode_reaches_both_outputs():
    modes = torch.ones(1, 3, 3)
    modes[0, 1, 1] = torch.nan
    vis, negativity = ops.modal_visibilities(modes, torch.ones(1, 1), cases.fourier_plan(3, [2]), backend="triton")
    assert vis.isnan().all() and negativity.isnan()


def test_the_audit_would_notice_tf32(monkeypatch):
    product = triton_audit.tensor_core_product
    monkeypatch.setattr(triton_audit, "tensor_core_product", lambda left, right, _: product(left, right, "TF32"))
    with pytest.raises(AssertionError):
        cases.check_synthesis(cases.SYNTHESIS_CASES["grid"], "triton")


@pytest.mark.parametrize(("programs", "rows", "fault"), [(1, 40, "exactly once"), (2, 41, "outside every argument")])
def test_the_audit_would_notice_a_wrong_launch(programs, rows, fault):
    from ndmd_fast.kernels.triton.synthesis_kernels import matrix_product

    tensors = torch.ones(40, 1), torch.ones(1, 1), torch.empty(1, 40, 1)
    with pytest.raises(Exception, match=fault):
        matrix_product(lambda tile: (programs, 1), tensors, (rows, 1, 1))
