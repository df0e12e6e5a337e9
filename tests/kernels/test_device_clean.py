"""Nothing strays to the CPU, and a training step never waits for the device."""

from dataclasses import replace

import kernel_cases as cases
import numpy as np
import pytest
import simulated_gpu
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import ndmd_fast as nd
from ndmd_fast.fitting import workloads
from ndmd_fast.kernels import selftest
from ndmd_fast.kernels.cuda import launchers
from ndmd_fast.model import ModeNetwork, NeuralDMD, SpectrumNetworks
from ndmd_fast.sky.imaging import Imaging
from ndmd_fast.sky.likelihood import VisibilityLikelihood
from ndmd_fast.subject import Options
from ndmd_fast.training import Schedule
from ndmd_fast.training.objective import Objective
from ndmd_fast.training.step import Stepper

pytestmark = pytest.mark.filterwarnings("ignore::ndmd_fast.FitWarning")

META = torch.device("meta")
CLOSURES = {"amplitude": 1.0, "closure_phase": 1.0, "log_closure_amplitude": 1.0}


class OnlyMeta(TorchDispatchMode):
    """Fails at the first operator, forward or backward, that touches a CPU tensor or would wait for a GPU."""

    def __torch_dispatch__(self, operator, types, arguments=(), options=None):
        assert not simulated_gpu.waits_for_device(operator, arguments, options or {}), f"{operator} waits"
        result = operator(*arguments, **options or {})
        assert all(tensor.is_meta for tensor in simulated_gpu.tensors_in(arguments, options, result)), (
            f"{operator} strays"
        )
        return result


@pytest.mark.parametrize(
    "fault", [lambda x: x * torch.tensor(2.0), lambda x: x[x > 0], lambda x: x.sum().item(), torch.linalg.cholesky]
)
def test_the_meta_guard_notices(fault):
    with pytest.raises(AssertionError, match=r"strays|waits"), OnlyMeta():
        fault(torch.empty(2, 2, device=META))


@pytest.mark.parametrize("operation", [*selftest._OPERATIONS, workloads.networks])
@pytest.mark.parametrize("backend", ["reference", "cuda"])
def test_kernel_wrappers_on_meta_tensors(backend, operation, monkeypatch):
    launch = pytest.importorskip("ndmd_fast.kernels.triton.launch", exc_type=ImportError)
    launched = []
    monkeypatch.setattr(launch.Kernel, "__call__", lambda kernel, grid, *arguments: launched.append(arguments))
    monkeypatch.setattr(launchers, "launch", lambda *arguments: launched.append(arguments))
    monkeypatch.setattr(selftest, "_GAIN_ITERATIONS", 1)
    call = selftest._call(operation, selftest._TINY, backend, META)
    with OnlyMeta():
        call()
    assert bool(launched) == (backend == "cuda")
    assert all(tensor.is_meta and tensor.is_contiguous() for tensor in simulated_gpu.tensors_in(launched))


@pytest.mark.parametrize(
    ("options", "schedule"),
    [
        ({"gains": True}, Schedule(steps=2, batches=2, anneal_steps=1)),
        ({"gains": False, "flux": 2.0}, Schedule(steps=2, method="lbfgs")),
        ({"data_terms": CLOSURES}, Schedule(steps=2)),
    ],
    ids=["gains", "calibrated", "closures"],
)
def test_a_training_step_on_meta_tensors(visibilities, options, schedule):
    imaging = Imaging(visibilities, Options(device=META, backend="reference", **options))
    model = NeuralDMD(ModeNetwork(5, width=8, blocks=1), SpectrumNetworks(2)).to(META)
    likelihood = VisibilityLikelihood(imaging, imaging.domain(160, 8))
    stepper = Stepper(Objective(model, likelihood, None, schedule.batches), schedule)
    with OnlyMeta():
        stepper.step(0)


@pytest.fixture
def gpu(monkeypatch):
    return simulated_gpu.install(monkeypatch)


@pytest.mark.parametrize(
    "fault", [lambda x: x + torch.zeros(2), lambda x: x.numpy(), lambda x: torch.zeros(2)[x.long()]]
)
def test_the_simulated_gpu_notices_a_stray(gpu, fault):
    with gpu:
        fault(torch.tensor([0.0, 1.0], device="cuda").exp().log())
    assert gpu.faults


@pytest.mark.parametrize("fault", [lambda x: float(x[0]), lambda x: x.cpu(), lambda x: x.new_tensor([1.0])])
def test_the_simulated_gpu_notices_a_wait_in_a_graph(gpu, fault):
    with gpu:
        tensor = torch.ones(2, device="cuda")
        with torch.cuda.graph(torch.cuda.CUDAGraph()):
            fault(tensor)
    assert gpu.faults


def fitted_movie(data, device, **options):
    result = nd.fit(data, device=device, backend="reference", progress=False, **options)
    return torch.tensor(result.movie(np.unique(data.time), npix=12).values)


def clean_gpu_movie(gpu, data, **options):
    with gpu:
        movie = fitted_movie(data, "cuda", **options)
    assert not gpu.faults, "\n".join(sorted(gpu.faults))
    assert gpu.replays
    return movie


def assert_the_gpu_fit_is_the_cpu_fit(gpu, data, **options):
    """A replayed graph runs no Python, so any state that a step keeps on the host would make the two differ."""
    assert cases.relative_error(clean_gpu_movie(gpu, data, **options), fitted_movie(data, "cpu", **options)) < 1e-5


def test_the_paper_recipe_on_a_simulated_gpu(gpu, visibilities, tiny_paper_recipe):
    recipe = replace(tiny_paper_recipe, steps=12, batches=2, anneal=0.9)
    assert_the_gpu_fit_is_the_cpu_fit(gpu, visibilities, fov_uas=160, modes=2, recipe=recipe)


def test_the_sampler_in_plain_torch_on_a_simulated_gpu(gpu):
    with gpu:
        found = selftest._call(workloads.sampler, selftest._TINY, "reference", simulated_gpu.GPU)()
    assert not gpu.faults, "\n".join(sorted(gpu.faults))
    assert selftest._error(found, workloads.sampler, selftest._TINY) < selftest.TOLERANCE


def test_the_default_fit_of_samples_on_a_simulated_gpu(gpu, samples):
    assert_the_gpu_fit_is_the_cpu_fit(gpu, samples, recipe=nd.Recipe(steps=6))
