"""Two ways to launch one kernel: the library that CMake built with nvcc, or its source compiled through CuPy."""

import ctypes
from collections.abc import Sequence
from functools import cache
from importlib.resources import files
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

MOST_STATIONS = 64
NVRTC_OPTIONS = ("--std=c++17",)
_WARP = 32


def block_threads(stations: int) -> int:
    """A thread for each row of the two systems, in whole warps."""
    return -(-2 * stations // _WARP) * _WARP


def shared_bytes(stations: int) -> int:
    """The memory that `Frame` in gains.cuh lays out: five triangles, nine vectors and a term for each thread."""
    return 8 * (5 * stations * (stations - 1) // 2 + 9 * 2 * stations + block_threads(stations))


def kernel_source() -> str:
    """The kernel as one text, so that CuPy's cache notices a change in either file."""
    folder = files(__package__)
    if not folder.joinpath("gains.cuh").is_file():
        folder = Path(__file__).parents[3] / "csrc" / "cuda"  # a checkout that was not installed
    return "\n".join(folder.joinpath(name).read_text("utf-8") for name in ("cholesky.cuh", "gains.cuh"))


def _library_path() -> str:
    return str(files(__package__).joinpath("libndmd_cuda.so"))


class LibraryLauncher:
    origin = "built by nvcc"

    def __init__(self, device: int) -> None:
        if not Path(_library_path()).is_file():
            raise FileNotFoundError("nvcc was not found when ndmd_fast was installed")
        library, integer, pointer = ctypes.CDLL(_library_path()), ctypes.c_int, ctypes.c_void_p
        prepare, self._launch, self._device = library.ndmd_prepare_gains, library.ndmd_launch_gains, device
        prepare.argtypes = integer, integer
        self._launch.argtypes = integer, pointer, integer, integer, integer, pointer
        prepare.restype = self._launch.restype = ctypes.c_char_p
        self._check(prepare(device, shared_bytes(MOST_STATIONS)))

    @staticmethod
    def _check(error: bytes | None) -> None:
        if error:
            raise RuntimeError(f"CUDA reports: {error.decode()}")

    def __call__(self, stream: int, blocks: int, threads: int, shared: int, words: np.ndarray) -> None:
        self._check(self._launch(self._device, stream, blocks, threads, shared, words.ctypes.data))


class CupyLauncher:
    origin = "compiled through CuPy"

    def __init__(self, device: int) -> None:
        import cupy

        self._cuda, self._device = cupy.cuda, device
        with cupy.cuda.Device(device):
            self._kernel = cupy.RawKernel(kernel_source(), "solve_gains", options=NVRTC_OPTIONS)
            self._kernel.max_dynamic_shared_size_bytes = shared_bytes(MOST_STATIONS)

    def __call__(self, stream: int, blocks: int, threads: int, shared: int, words: np.ndarray) -> None:
        struct = words.view([("words", words.dtype, words.shape)])  # CuPy passes an array of one item by value.
        with self._cuda.Device(self._device), self._cuda.Stream.from_external(_ForeignStream(stream)):
            self._kernel((blocks,), (threads,), (struct,), shared_mem=shared)


class _ForeignStream:
    """A stream handle in the form that CuPy takes; older releases of torch do not offer it themselves."""

    def __init__(self, handle: int) -> None:
        self._handle = handle

    def __cuda_stream__(self) -> tuple[int, int]:
        return 0, self._handle


@cache
def _launcher(device: int) -> LibraryLauncher | CupyLauncher:
    failures = []
    for kind in (LibraryLauncher, CupyLauncher):
        try:
            with torch.cuda.device(device):
                return kind(device)
        except Exception as error:  # CuPy's compiler and driver errors share no narrower base.
            failures.append(f"not {kind.origin} ({error})")
    raise RuntimeError(
        f"the gain solver was {', and '.join(failures)}; install ndmd_fast with its 'cuda12' or 'cuda13' extra"
    )


def _current_stream(tensor: Tensor) -> tuple[int, int]:
    """The index of the tensor's device, and the handle of torch's current stream there."""
    return tensor.device.index, torch.cuda.current_stream(tensor.device).cuda_stream


def launch(tensors: Sequence[Tensor | None], frames: int, stations: int, iterations: int) -> None:
    """Queue the solver and return at once. `tensors` are in the order of `GainArguments` in gains.cuh."""
    addresses = [0 if tensor is None else tensor.data_ptr() for tensor in tensors]
    words = np.array([*addresses, stations, iterations], dtype=np.uint64)
    device, stream = _current_stream(next(tensor for tensor in tensors if tensor is not None))
    with torch.cuda.device(device):  # This puts the caller's current device back afterwards.
        _launcher(device)(stream, frames, block_threads(stations), shared_bytes(stations), words)


def unavailable(device: torch.device) -> str | None:
    """Why the solver cannot run on `device`, or None if it can."""
    if device.type != "cuda" or not torch.cuda.is_available():
        return "the CUDA gain solver needs an NVIDIA GPU and a CUDA build of torch"
    try:
        _launcher(torch.cuda.current_device() if device.index is None else device.index)
    except RuntimeError as error:
        return str(error)
    return None


def describe() -> str:
    """A few words on what would run."""
    return f"CUDA gain solver, {_launcher(torch.cuda.current_device()).origin}"
