import contextlib

import cuda_on_host
import pytest
import torch

from ndmd_fast import kernels
from ndmd_fast.kernels import cuda
from ndmd_fast.kernels.cuda import launchers


@pytest.fixture(autouse=True)
def forget_choices():
    """These tests fake back ends and devices, and no choice made under a fake may outlive its test."""
    yield
    kernels._resolve.cache_clear()
    launchers._launcher.cache_clear()


@pytest.fixture
def interpreter():
    """The module that launches Triton kernels, once it is known to interpret them."""
    pytest.importorskip("triton")
    from ndmd_fast.kernels.triton import launch

    if not launch.INTERPRETED:
        pytest.skip("set TRITON_INTERPRET=1 to run the Triton kernels on the CPU")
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
