"""CuPy's two roles. It can make no array and launch nothing without a GPU, so stand-ins take those parts."""

import contextlib
import ctypes
import sys
from types import SimpleNamespace

import kernel_cases as cases
import numpy as np
import pytest
import torch

import ndmd_fast as nd
from ndmd_fast import ops
from ndmd_fast.kernels.cuda import launchers


class DLPackOnly:
    """Like a CuPy array, it says that it is on a GPU, offers DLPack and refuses to become a NumPy array."""

    def __init__(self, values):
        self.tensor = torch.as_tensor(values)

    def __dlpack_device__(self):
        return 2, 0

    def __dlpack__(self, *, stream=None, **options):
        return self.tensor.__dlpack__(**options)

    def __array__(self, *arguments, **options):
        raise TypeError("Implicit conversion to a NumPy array is not allowed")


@pytest.fixture
def default_stream(monkeypatch):
    monkeypatch.setattr(torch.cuda, "current_stream", lambda device: SimpleNamespace(cuda_stream=0))


def test_ops_and_plans_take_dlpack_arrays(default_stream):
    def visibilities(wrap):
        plan = ops.plan_fourier(wrap([0.1, 0.2]), wrap([0.3, -0.1]), wrap([0, 2]), 3)
        return ops.modal_visibilities(wrap(torch.arange(9.0).view(1, 3, 3)), wrap([[2.0]]), plan)[0]

    assert torch.equal(visibilities(DLPackOnly), visibilities(torch.as_tensor))
    problem = cases.gain_problem()
    wrapped = [DLPackOnly(item) if isinstance(item, torch.Tensor) else item for item in problem]
    assert torch.equal(ops.gain_marginal(*wrapped).loss, ops.gain_marginal(*problem).loss)


def test_data_take_dlpack_arrays(default_stream, samples, visibilities):
    columns = {name: getattr(samples, name) for name in ("x", "y", "time", "value")}
    found = nd.Samples(**{name: DLPackOnly(column.copy()) for name, column in columns.items()})
    np.testing.assert_array_equal(found.value, samples.value)
    numbers = {name: DLPackOnly(getattr(visibilities, name).copy()) for name in ("time", "u", "v", "vis", "sigma")}
    found = nd.Visibilities(**numbers, station1=visibilities.station1, station2=visibilities.station2)
    np.testing.assert_array_equal(found.vis, visibilities.vis)


def stand_in_cupy(library):
    """The documented interface of RawKernel, over the kernel on host threads."""
    current = {}

    @contextlib.contextmanager
    def using(name, value):
        current[name] = value
        yield
        del current[name]

    class RawKernel:
        def __init__(self, code, name, options):
            assert f"{name}(" in code
            self.name = name.encode()

        def __call__(self, grid, block, arguments, shared_mem):
            (struct,) = arguments
            assert struct.size == 1 and struct.dtype.names, "CuPy passes only a structured array of one item by value"
            assert not library.ndmd_prepare(self.name, current["device"], self.max_dynamic_shared_size_bytes)
            stream, words = ctypes.c_void_p(current["stream"]), struct.ctypes.data_as(ctypes.c_void_p)
            assert not library.ndmd_launch(self.name, current["device"], stream, *grid, *block, shared_mem, words)

    streams = SimpleNamespace(from_external=lambda stream: using("stream", stream.__cuda_stream__()[1]))
    cuda = SimpleNamespace(Device=lambda device: using("device", device), Stream=streams)
    return SimpleNamespace(RawKernel=RawKernel, cuda=cuda)


def test_without_the_library_the_solver_is_launched_through_cupy(host_cuda, host_library, monkeypatch):
    library = ctypes.CDLL(host_library)
    monkeypatch.setitem(sys.modules, "cupy", stand_in_cupy(library))
    monkeypatch.setattr(launchers, "_library_path", lambda: "missing")
    monkeypatch.setattr(launchers, "_current_stream", lambda tensor: (1, 77))
    cases.check_gain_marginal({"stations": 3, "frames": 2}, "cuda")
    assert ctypes.c_int.in_dll(library, "launch_device").value == 1
    assert ctypes.c_void_p.in_dll(library, "launch_stream").value == 77


def test_with_neither_the_reason_names_both_and_the_remedy(host_cuda, monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    reason = launchers.unavailable(torch.device("cuda", 5))
    assert all(part in reason for part in ("invalid device ordinal", "CuPy", "'cuda13' extra")), reason
