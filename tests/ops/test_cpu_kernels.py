"""What is particular to the C++ kernels: their blocking, their threads and the choice of instruction set."""

import multiprocessing
import os
from concurrent.futures import ThreadPoolExecutor

import kernel_cases as cases
import numpy as np
import pytest
import torch

from ndmd_fast import InputError, ops
from ndmd_fast.kernels import cpu
from ndmd_fast.kernels.cpu import networks
from ndmd_fast.ops.networks import ResidualBlock


def test_modal_visibilities_over_several_batches_and_panels(compiled_backend):
    cases.check_modal_visibilities((101, [1, 0, 2] * 18, 9), compiled_backend)
    cases.check_modal_visibilities((19, [1] * 130, 27), compiled_backend)


@pytest.mark.parametrize("samples", [60_000, 3_000], ids=["dense", "sparse"])
def test_synthesis_over_several_panels_and_chunks(compiled_backend, samples):
    cases.check_synthesis((1003, 101, 17, samples), compiled_backend)


def test_random_shapes(compiled_backend):
    rng = np.random.default_rng(0)
    for npix in range(2, 41, 3):
        counts = rng.integers(0, 2 ** rng.integers(2, 8), rng.integers(1, 6)).tolist()
        cases.check_nudft((npix, [*counts, 3], 1), compiled_backend)
        cases.check_modal_visibilities((npix, [*counts, 3], int(rng.integers(2, 40))), compiled_backend)
        cases.check_synthesis(rng.integers(4, [700, 60, 70, 3000]).tolist(), compiled_backend)


def run_everything():
    """Outputs and gradients of every kernel, at sizes that are given to the thread pool."""
    rng, results = np.random.default_rng(0), []

    def record(function, *shapes):
        inputs = [cases.random_tensor(rng, *shape).float().requires_grad_() for shape in shapes]
        outputs = function(*inputs, backend="cpu")
        outputs = outputs if isinstance(outputs, tuple) else (outputs,)
        results.extend([*outputs, *torch.autograd.grad(outputs, inputs, outputs)])

    for counts in ([700], [20, 0, 45] * 20):
        plan = cases.fourier_plan(75, counts)
        record(lambda *args, plan=plan, **options: ops.nudft(*args, plan, **options), (len(counts), 75, 75))
        record(
            lambda *args, plan=plan, **options: ops.modal_visibilities(*args, plan, **options),
            (7, 75, 75),
            (len(counts), 7),
        )
    for points in (1500, 20_000):
        plan = ops.plan_samples(*rng.integers([[points], [50]], size=(2, 60_000)), points, 50)
        record(lambda *args, plan=plan, **options: ops.synthesis(*args, plan, **options), (21, points), (50, 21))
    layers = (64, 64), (64,)
    record(lambda *args, backend: ResidualBlock.apply(networks, *args), (1000, 64), *layers, *layers)
    return [*results, *ops.gain_marginal(*cases.gain_problem(12, 83, keep=0.7), backend="cpu")]


def assert_identical(results, expected):
    assert all(torch.equal(*pair) for pair in zip(results, expected, strict=True))


def test_results_do_not_depend_on_the_thread_count(compiled_backend, monkeypatch):
    results = []
    for threads in (1, 2, 5):
        monkeypatch.setattr(torch, "get_num_threads", lambda threads=threads: threads)
        results.append(run_everything())
    assert_identical(results[1], results[0])
    assert_identical(results[2], results[0])


def test_python_threads_do_not_share_scratch_memory():
    expected = run_everything()
    with ThreadPoolExecutor(2) as pool:
        for future in [pool.submit(run_everything) for _ in range(2)]:
            assert_identical(future.result(), expected)


def test_nan_left_in_scratch_memory_reaches_no_later_result(compiled_backend):
    plan = cases.fourier_plan(64, [70] * 9)
    modes = torch.full((30, 64, 64), torch.nan, requires_grad=True)
    vis, negativity = ops.modal_visibilities(modes, torch.ones(9, 30), plan, backend="cpu")
    (vis.abs().sum() + negativity).backward()
    assert negativity.isnan() and vis.isnan().all()
    cases.check_modal_visibilities(cases.FOURIER_CASES["past_a_tile"], "cpu")
    cases.check_synthesis(cases.SYNTHESIS_CASES["repeated_samples"], "cpu")
    cases.check_synthesis(cases.SYNTHESIS_CASES["sparse_samples"], "cpu")


def test_the_callers_subnormals_are_left_alone():
    ops.nudft(torch.ones(1, 4, 4), cases.fourier_plan(4, [2]), backend="cpu")
    assert np.float32(1e-38) / np.float32(100) > 0


def test_environment_caps_the_instruction_set(monkeypatch):
    monkeypatch.delenv("NDMD_CPU_LEVEL", raising=False)
    assert cpu.widest_level().name == list(cpu.native.levels)[-1]
    monkeypatch.setenv("NDMD_CPU_LEVEL", "baseline")
    assert cpu.widest_level().name == "baseline"
    monkeypatch.setenv("NDMD_CPU_LEVEL", "avx")
    with pytest.raises(InputError, match="NDMD_CPU_LEVEL=avx is unknown"):
        cpu.widest_level()


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system cannot fork")
@pytest.mark.filterwarnings("ignore:.*multi-threaded.*:DeprecationWarning")
def test_a_forked_child_does_not_wait_for_its_parents_threads(monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    frames, plan = torch.ones(40, 64, 64), cases.fourier_plan(64, [100] * 40)
    expected = ops.nudft(frames, plan).numpy()
    child = multiprocessing.get_context("fork").Process(
        target=lambda: np.testing.assert_array_equal(ops.nudft(frames, plan).numpy(), expected), daemon=True
    )
    child.start()
    child.join(60)
    assert child.exitcode == 0
