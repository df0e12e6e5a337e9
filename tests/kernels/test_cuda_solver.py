"""The CUDA gain solver's own source: on a GPU where there is one, and else on host threads."""

import ctypes

import cuda_on_host
import kernel_cases as cases
import pytest
import torch

from ndmd_fast import ops
from ndmd_fast.kernels.cuda import launchers
from ndmd_fast.kernels.reference import gains as reference

ON_HOST = pytest.mark.usefixtures("host_cuda")

HARD_CASES = {
    "weights_span_1e8": {"stations": 8, "frames": 2, "sigma_range": (1e-4, 1.0), "channels": 2},
    "disconnected": {"stations": 9, "frames": 3, "groups": 3, "keep": 0.7},
    "two_warps": {"stations": 17, "frames": 1, "phase_prior": 0.3},
}


def assert_matches_reference(problem, tolerance=1e-6, **options):
    found, expected = (ops.gain_marginal(*problem, backend=name, **options) for name in ("cuda", "reference"))
    assert torch.equal(found.status, expected.status)
    for field in ("loss", "chi2", "dof", "amplitude_variance"):
        assert cases.relative_error(getattr(found, field), getattr(expected, field)) < tolerance, field
    assert cases.relative_error(found.log_gains.exp(), expected.log_gains.exp()) < 100 * tolerance


@pytest.mark.parametrize("case", cases.GAIN_CASES)
def test_values_and_gradients(case, cuda_device):
    cases.check_gain_marginal(cases.GAIN_CASES[case], "cuda", cuda_device, layout=cases.strided)


@pytest.mark.parametrize("iterations", [0, 1, 6])
def test_each_step_follows_the_reference_from_a_poor_model(iterations, cuda_device):
    problem = cases.gain_problem(stations=5, frames=4, phase_prior=1.0, device=cuda_device)
    poor = cases.gain_problem(stations=5, frames=4, seed=1).model * torch.logspace(-2, 1, problem.plan.rows)
    assert_matches_reference(problem._replace(model=poor.to(cuda_device)), iterations=iterations)


def test_gradient_is_the_derivative_of_the_loss(cuda_device):
    model, *rest = cases.gain_problem(stations=3, frames=1, device=cuda_device)
    start = ops.gain_marginal(model, *rest, backend="cuda").log_gains * 0.98

    def loss(model):
        return ops.gain_marginal(model, *rest, start=start, iterations=0, backend="cuda").loss

    assert torch.autograd.gradcheck(loss, model.requires_grad_())


def test_empty_frames_absent_stations_and_fixed_gains(cuda_device):
    problem = cases.gain_problem(stations=4, frames=8, keep=0.2, device=cuda_device)
    assert 0 in problem.plan.frame_offsets[1:] - problem.plan.frame_offsets[:-1]
    problem.amplitude_prior[0] = problem.phase_prior[1] = 0
    problem.sigma[0] = torch.inf
    assert_matches_reference(problem)
    assert_matches_reference(problem, start=torch.full((8, 4), 0.1 + 7j, device=cuda_device))


def test_a_bad_frame_is_reported_and_spoils_no_other(cuda_device):
    problem = cases.gain_problem(stations=4, frames=3, device=cuda_device)
    clean = ops.gain_marginal(*problem, backend="cuda")
    problem.model[problem.plan.frame_offsets[1]] = torch.nan
    solution = ops.gain_marginal(*problem, backend="cuda")
    assert solution.status.tolist() == [ops.GainStatus.CONVERGED, ops.GainStatus.FAILED, ops.GainStatus.CONVERGED]
    assert torch.equal(solution.loss[::2], clean.loss[::2])
    assert (ops.gain_marginal(*problem, iterations=0, backend="cuda").status[::2] == ops.GainStatus.UNCONVERGED).all()


def test_the_largest_array_fits_and_a_larger_one_falls_back_aloud(cuda_device, monkeypatch):
    assert_matches_reference(
        cases.gain_problem(stations=64, frames=1, sigma_range=(1e-4, 1.0), device=cuda_device), 1e-5
    )
    monkeypatch.delattr(launchers, "launch")
    with pytest.warns(RuntimeWarning, match="at most 64 stations"):
        assert_matches_reference(cases.gain_problem(stations=65, frames=1, device=cuda_device), 1e-12)


@ON_HOST
def test_launch_goes_to_the_stream_and_device_of_the_tensors(host_library, monkeypatch):
    stream = 0x7F00_1234_5678  # wider than a C int
    monkeypatch.setattr(launchers, "_current_stream", lambda tensor: (1, stream))
    ops.gain_marginal(*cases.gain_problem(stations=2, frames=1), backend="cuda")
    library = ctypes.CDLL(host_library)
    assert ctypes.c_int.in_dll(library, "launch_device").value == 1
    assert ctypes.c_void_p.in_dll(library, "launch_stream").value == stream


def test_constants_are_those_of_the_reference():
    expected = {name.upper(): value for name, value in reference.SETTINGS._asdict().items()}
    expected |= {name: getattr(reference, name) for name in ("CONVERGED", "UNCONVERGED", "FAILED")}
    assert expected.items() <= cuda_on_host.constants("solve_gains").items()


@pytest.mark.parametrize("program", ["thread_sanitized", "address_sanitized"])
@ON_HOST
def test_clean_under_sanitizers(program, request, monkeypatch):
    monkeypatch.setattr(launchers, "launch", cuda_on_host.launch_through(request.getfixturevalue(program)))
    for case in HARD_CASES.values():
        cases.check_gain_marginal(case, "cuda")


@ON_HOST
def test_the_thread_sanitizer_notices_a_missing_barrier(thread_sanitized, monkeypatch):
    lines = (cuda_on_host.SOURCES / "cholesky.cuh").read_text().splitlines()
    in_factor = next(number for number, line in enumerate(lines, 1) if "__syncthreads()" in line)
    launch = cuda_on_host.launch_through(thread_sanitized, SKIP_BARRIER_ON_LINE=str(in_factor))
    monkeypatch.setattr(launchers, "launch", launch)
    with pytest.raises(RuntimeError, match="data race"):
        ops.gain_marginal(*cases.gain_problem(), backend="cuda")


@ON_HOST
def test_the_address_sanitizer_notices_too_little_shared_memory(address_sanitized, monkeypatch):
    enough = launchers.shared_bytes
    monkeypatch.setattr(launchers, "shared_bytes", lambda stations: enough(stations) - 8)
    monkeypatch.setattr(launchers, "launch", cuda_on_host.launch_through(address_sanitized))
    with pytest.raises(RuntimeError, match="heap-buffer-overflow"):
        ops.gain_marginal(*cases.gain_problem(), backend="cuda")
