import contextlib

import cuda_on_host
import numpy as np
import pytest
import torch
import triton_audit

import ndmd_fast as nd
from ndmd_fast import kernels, simulate
from ndmd_fast.kernels import cuda
from ndmd_fast.kernels.cuda import launchers


@pytest.fixture(autouse=True)
def forget_choices(monkeypatch):
    """These tests fake back ends and devices, and no choice made under a fake may outlive its test."""
    monkeypatch.setattr(kernels, "_RESOLVED", {})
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
    output = tmp_path_factory.mktemp("host_cuda") / "libndmd_cuda.so"
    return cuda_on_host.build(cuda_on_host.SOURCES / "library.cu", output, "-shared", "-fPIC")


@pytest.fixture
def host_cuda(host_library, interpreter, monkeypatch):
    """Makes backend="cuda" work on CPU tensors: the real wrapper, launcher and kernel, on host threads."""
    monkeypatch.setattr(launchers, "_library_path", lambda: str(host_library))
    monkeypatch.setattr(launchers, "_current_stream", lambda tensor: (0, 0))
    monkeypatch.setattr(torch.cuda, "device", contextlib.nullcontext)
    monkeypatch.setattr(cuda, "unavailable", lambda device: None)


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
