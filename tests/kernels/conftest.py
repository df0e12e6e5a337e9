import cuda_on_host
import numpy as np
import pytest
import torch
import triton_audit

import ndmd_fast as nd
from ndmd_fast import kernels, simulate
from ndmd_fast.kernels.cuda import launchers


@pytest.fixture(autouse=True)
def forget_choices(monkeypatch):
    """These tests fake back ends and devices, and no choice made under a fake may outlive its test."""
    monkeypatch.setattr(kernels, "_RESOLVED", {})
    monkeypatch.setattr(kernels, "_FAULTS", {})
    yield
    launchers._launcher.cache_clear()


@pytest.fixture
def interpreter(monkeypatch):
    """The module that launches Triton kernels, here in an interpreter that audits each launch."""
    pytest.importorskip("triton")
    from ndmd_fast.kernels.triton import launch

    if not launch.INTERPRETED:
        pytest.skip("set TRITON_INTERPRET=1 to run the Triton kernels on the CPU")
    triton_audit.install(monkeypatch)
    return launch


@pytest.fixture(scope="session")
def host_library(tmp_path_factory):
    return cuda_on_host.build_library(tmp_path_factory.mktemp("host_cuda"))


@pytest.fixture(scope="session")
def thread_sanitized(tmp_path_factory):
    return cuda_on_host.build_sanitized("thread", tmp_path_factory.mktemp("thread"))


@pytest.fixture(scope="session")
def address_sanitized(tmp_path_factory):
    return cuda_on_host.build_sanitized("address,undefined", tmp_path_factory.mktemp("address"))


@pytest.fixture
def host_cuda(host_library, interpreter, monkeypatch):
    """Makes backend="cuda" work on CPU tensors: the real wrapper, launcher and kernel, on host threads."""
    cuda_on_host.install(monkeypatch, host_library)


def device_for(backend, stand_in, request):
    """The GPU if there is one, and else the CPU with the fixture `stand_in`."""
    if not torch.cuda.is_available():
        request.getfixturevalue(stand_in)
        return torch.device("cpu")
    gpu = torch.device("cuda", torch.cuda.current_device())
    if reason := kernels._obstacle(backend, gpu):
        pytest.skip(reason)
    # The tests are the check here. A fallback would let them pass on the reference.
    request.getfixturevalue("monkeypatch").setattr(kernels, "fault_of", lambda *arguments: None)
    return gpu


@pytest.fixture
def triton_device(request):
    return device_for("triton", "interpreter", request)


@pytest.fixture
def cuda_device(request):
    return device_for("cuda", "host_cuda", request)


@pytest.fixture(scope="session")
def visibilities():
    """Eight frames of a ring with an orbiting spot, through unknown gains."""
    return simulate.observe(simulate.ring_with_spot(), cadence_seconds=720, gains=True)


@pytest.fixture(scope="session")
def samples():
    rng = np.random.default_rng(0)
    (x, y), time = rng.random((2, 25))[:, rng.integers(25, size=200)], rng.integers(12, size=200).astype(float)
    return nd.Samples(x=x, y=y, time=time, value=np.sin(3 * x + y - 0.7 * time) + 0.05 * rng.standard_normal(200))


@pytest.fixture(scope="session")
def tiny_paper_recipe():
    return nd.Recipe(start="zernike", npix=12, steps=6, width=16, blocks=1, zernike_steps=5, learning_rate=2e-3)
