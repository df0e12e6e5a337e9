"""The ops as torch sees them, their checks, and the choice of a back end."""

import subprocess
import sys

import kernel_cases as cases
import numpy as np
import pytest
import torch

from ndmd_fast import InputError, kernels, ops

FOURIER = (5, [2, 0, 3])
SAMPLES = ([0, 24, 3, 3], [2, 0, 1, 1], 25, 3)


def modes_and_dynamics(dtype):
    rng = np.random.default_rng(0)
    return [cases.random_tensor(rng, *shape).to(dtype).requires_grad_() for shape in [(2, 5, 5), (3, 2)]]


def all_linear_ops(modes, dynamics, fourier, samples, backend):
    movie = ops.synthesis(modes.flatten(1), dynamics, backend=backend)
    return (
        ops.nudft(movie.view(3, 5, 5), fourier, backend=backend),
        ops.synthesis(modes.flatten(1), dynamics, samples, backend=backend),
        *ops.modal_visibilities(modes, dynamics, fourier, backend=backend),
    )


@pytest.mark.filterwarnings("ignore:Input #. requires gradient and is not a double")
def test_gradcheck(backend):
    plans = cases.fourier_plan(*FOURIER), ops.plan_samples(*SAMPLES)
    exact = backend == "reference"
    inputs = modes_and_dynamics(torch.float64 if exact else torch.float32)
    options = {} if exact else {"eps": 4e-3, "atol": 5e-3, "rtol": 1e-3}
    assert torch.autograd.gradcheck(lambda *args: all_linear_ops(*args, *plans, backend), inputs, **options)


@pytest.mark.parametrize("backend", ["reference", "cpu"])
def test_opcheck(backend):
    modes, dynamics = modes_and_dynamics(torch.float32)
    flat, frames = modes.detach().flatten(1).requires_grad_(), torch.ones(3, 5, 5, requires_grad=True)
    fourier = cases.fourier_plan(*FOURIER).tables(backend, torch.float32)
    samples = ops.plan_samples(*SAMPLES).tables(backend, torch.float32)
    model, *data, plan, amplitude_prior, phase_prior = cases.gain_problem(3, 2)
    gain_inputs = model.requires_grad_(), plan.frame_index, *data, amplitude_prior, phase_prior, None
    for name, arguments in [
        ("nudft", (frames, fourier, 5)),
        ("modal_visibilities", (modes, dynamics, fourier, 5)),
        ("synthesis", (flat, dynamics, samples, 4)),
        ("gain_marginal", (*gain_inputs, plan.tables(backend), 2, 3)),
    ]:
        outcomes = torch.library.opcheck(getattr(torch.ops.ndmd_fast, name).default, (*arguments, backend))
        assert set(outcomes.values()) == {"SUCCESS"}


def test_torch_compile_traces_the_ops_in_one_graph():
    plans, inputs = (cases.fourier_plan(*FOURIER), ops.plan_samples(*SAMPLES)), modes_and_dynamics(torch.float32)

    def loss(modes, dynamics):
        return sum(output.abs().sum() for output in all_linear_ops(modes, dynamics, *plans, "cpu"))

    expected = torch.autograd.grad(loss(*inputs), inputs)
    compiled = torch.compile(loss, backend="aot_eager", fullgraph=True)
    torch.testing.assert_close(torch.autograd.grad(compiled(*inputs), inputs), expected)


def test_an_eager_step_does_not_import_the_compiler():
    step = (
        "import sys, torch; from ndmd_fast import ops; frames = torch.ones(1, 2, 2, requires_grad=True);"
        "ops.nudft(frames, ops.plan_fourier([0.1], [0.2], [0, 1], 2)).abs().sum().backward();"
        "sys.exit('torch._dynamo' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", step], check=True)


def test_a_point_east_and_north_of_centre_has_a_positive_phase(backend):
    frames = torch.zeros(1, 4, 4)
    frames[0, 1, 0] = 2  # 1.5 pixels east, 0.5 north
    vis = ops.nudft(frames, ops.plan_fourier([0.1, 0, 1000.1], [0, 0.1, 0], [0, 3], 4), backend=backend)
    np.testing.assert_allclose(vis, 2 * np.exp(2j * np.pi * np.array([0.15, 0.05, 0.15])), rtol=1e-6)


def test_broadcast_and_lazily_conjugated_gradients(backend):
    plan, frames = cases.fourier_plan(*FOURIER), torch.ones(3, 5, 5, requires_grad=True)
    for grad in torch.tensor(1 + 2j).expand(5), torch.full((5,), 1 - 2j).conj():
        found = torch.autograd.grad(ops.nudft(frames, plan, backend=backend), frames, grad)
        expected = torch.autograd.grad(cases.direct_visibilities(frames, plan), frames, grad.cdouble())
        assert cases.relative_error(*found, *expected) < cases.TOLERANCE


def test_float64_keeps_its_precision_on_every_back_end(backend):
    plan, frames = cases.fourier_plan(*FOURIER), cases.random_tensor(np.random.default_rng(0), 3, 5, 5)
    vis = ops.nudft(frames, plan, backend=backend)
    assert cases.relative_error(vis, cases.direct_visibilities(frames, plan)) < 1e-14


class ForeignArray:
    """Speaks DLPack and nothing else, as a CuPy array does to torch."""

    def __init__(self, values):
        array = np.array(values)
        self.__dlpack__, self.__dlpack_device__ = array.__dlpack__, array.__dlpack_device__


def test_arrays_of_other_libraries_are_taken_through_dlpack():
    plan = ops.plan_fourier(ForeignArray([0.0]), ForeignArray([0.0]), ForeignArray([0, 1]), 2)
    image = np.ones((1, 2, 2), np.float32)
    assert ops.nudft(ForeignArray(image), plan) == 4
    assert ops.modal_visibilities(ForeignArray(image), ForeignArray(image[0, :1, :1]), plan)[0] == 4
    assert ops.synthesis(ForeignArray(image[0]), ForeignArray(image[0])).sum() == 8
    problem = cases.gain_problem()
    foreign = [item if item is problem.plan else ForeignArray(item.numpy()) for item in problem]
    assert torch.equal(ops.gain_marginal(*foreign).loss, ops.gain_marginal(*problem).loss)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ops.plan_fourier([0.1], [0.1, 0.2], [0, 1], 4), "v_cycles_per_pixel has shape"),
        (lambda: ops.plan_fourier([np.nan], [0.1], [0, 1], 4), "NaN"),
        (lambda: ops.plan_fourier([0.1], [0.1], [0, 2, 1], 4), "must rise from 0"),
        (lambda: ops.plan_fourier([0.1], [0.1], [0, 1], 0), "npix must be"),
        (lambda: ops.plan_samples([3], [0], 3, 1), "must lie in 0 to 2"),
        (lambda: ops.plan_samples([0.5], [0], 3, 1), "convert it to int64"),
        (lambda: ops.plan_gains([1], [1], [0, 1], 3), "autocorrelations"),
        (lambda: ops.nudft(torch.ones(3, 5, 4), cases.fourier_plan(*FOURIER)), r"must have shape \(3, 5, 5\)"),
        (lambda: ops.nudft(torch.ones(3, 5, 5).half(), cases.fourier_plan(*FOURIER)), "convert it"),
        (lambda: ops.nudft(torch.ones(3, 5, 5, device="meta"), cases.fourier_plan(*FOURIER)), "move it to cpu"),
        (lambda: ops.synthesis(torch.ones(2, 3), torch.ones(4, 3)), "dynamics has shape"),
        (lambda: ops.synthesis([[1.0]], torch.ones(1, 1)), "must be a torch tensor"),
        (lambda: ops.gain_marginal(*cases.gain_problem(), start=torch.ones(2, 2)), "start has shape"),
        (lambda: kernels.resolve_backend("fastest", "cpu"), "unknown"),
        (lambda: kernels.resolve_backend("cpu", "meta"), "CPU only"),
    ],
)
def test_bad_arguments_are_refused(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_the_compiled_kernels_are_the_default():
    assert kernels.resolve_backend("auto", "cpu") == "cpu"
    assert kernels.describe_backends()["cpu"].startswith("available: C++")


@pytest.mark.parametrize("fault", [AttributeError, RuntimeError, ValueError])
def test_any_failure_to_load_falls_back_with_its_reason(fault, monkeypatch):
    def fail(device):
        raise fault("made for another driver")

    monkeypatch.setattr(kernels.gain_kernels("cpu"), "unavailable", fail)
    monkeypatch.setattr(kernels, "_RESOLVED", {})
    with pytest.warns(RuntimeWarning, match=f"{fault.__name__}: made for another driver"):
        assert kernels.resolve_backend("auto", "cpu") == "reference"
    assert "made for another driver" in kernels.describe_backends()["cpu"]


def test_a_missing_back_end_is_an_error_and_a_fallback_says_so(monkeypatch):
    monkeypatch.setitem(kernels.BACKENDS, "cpu", kernels.Backend("not_built", "not_built"))
    monkeypatch.setattr(kernels, "_RESOLVED", {})
    with pytest.raises(InputError, match="cannot be loaded"):
        kernels.resolve_backend("cpu", "cpu")
    with pytest.warns(RuntimeWarning, match="Falling back to the slower 'reference'"):
        assert kernels.resolve_backend("auto", "cpu") == "reference"
