"""Two ways to launch a kernel: the library that CMake built with nvcc, or its source compiled through CuPy."""

import ctypes
import struct
from collections.abc import Sequence
from functools import cache
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

MOST_STATIONS = 64
NVRTC_OPTIONS = ("--std=c++17",)
HEADERS = {
    "solve_gains": ("block.cuh", "cholesky.cuh", "gains.cuh"),
    "run_chains": ("block.cuh", "misfit.cuh", "program.cuh", "chains.cuh"),
}
_WARP = 32

Shape = tuple[int, int, int]  # blocks, threads in each, and their bytes of shared memory


def block_threads(stations: int) -> int:
    """A thread for each row of the two systems, in whole warps."""
    return -(-2 * stations // _WARP) * _WARP


def shared_bytes(stations: int) -> int:
    """The memory that `Frame` in gains.cuh lays out: five triangles, nine vectors and a term for each thread."""
    return 8 * (5 * stations * (stations - 1) // 2 + 9 * 2 * stations + block_threads(stations))


def kernel_source(kernel: str) -> str:
    """As one text, so that CuPy's cache notices a change in any file."""
    folder = files(__package__)
    if not folder.joinpath("gains.cuh").is_file():
        folder = Path(__file__).parents[3] / "csrc" / "cuda"  # a checkout that was not installed
    return "\n".join(folder.joinpath(name).read_text("utf-8") for name in HEADERS[kernel])


def _library_path() -> str:
    return str(files(__package__).joinpath("libndmd_cuda.so"))


class LibraryLauncher:
    origin = "built by nvcc"

    def __init__(self, device: int) -> None:
        if not Path(_library_path()).is_file():
            raise FileNotFoundError("nvcc was not found when ndmd_fast was installed")
        library, integer, pointer = ctypes.CDLL(_library_path()), ctypes.c_int, ctypes.c_void_p
        prepare, self._launch, self._device = library.ndmd_prepare, library.ndmd_launch, device
        prepare.argtypes = ctypes.c_char_p, integer, integer
        self._launch.argtypes = ctypes.c_char_p, integer, pointer, integer, integer, integer, pointer
        prepare.restype = self._launch.restype = ctypes.c_char_p
        self._check(prepare(b"solve_gains", device, shared_bytes(MOST_STATIONS)))

    @staticmethod
    def _check(error: bytes | None) -> None:
        if error:
            raise RuntimeError(f"CUDA reports: {error.decode()}")

    def __call__(self, kernel: str, stream: int, shape: Shape, words: np.ndarray) -> None:
        self._check(self._launch(kernel.encode(), self._device, stream, *shape, words.ctypes.data))


class CupyLauncher:
    """It compiles a kernel when that is first launched."""

    origin = "compiled through CuPy"

    def __init__(self, device: int) -> None:
        import cupy

        self._cupy, self._device, self._kernels = cupy, device, dict[str, Any]()

    def __call__(self, kernel: str, stream: int, shape: Shape, words: np.ndarray) -> None:
        cuda, (blocks, threads, shared) = self._cupy.cuda, shape
        arguments = words.view([("words", words.dtype, words.shape)])  # CuPy passes an array of one item by value.
        with cuda.Device(self._device), cuda.Stream.from_external(_ForeignStream(stream)):
            if kernel not in self._kernels:
                compiled = self._cupy.RawKernel(kernel_source(kernel), kernel, options=NVRTC_OPTIONS)
                compiled.max_dynamic_shared_size_bytes = shared_bytes(MOST_STATIONS)
                self._kernels[kernel] = compiled
            self._kernels[kernel]((blocks,), (threads,), (arguments,), shared_mem=shared)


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
        f"the CUDA kernels were {', and '.join(failures)}; install ndmd_fast with its 'cuda12' or 'cuda13' extra"
    )


def _current_stream(tensor: Tensor) -> tuple[int, int]:
    """The index of the tensor's device, and the handle of torch's current stream there."""
    return tensor.device.index, torch.cuda.current_stream(tensor.device).cuda_stream


def packed(numbers: Sequence[float]) -> bytes:
    """A 64-bit word for each: a double for a float, and else an integer."""
    return struct.pack("".join("d" if isinstance(number, float) else "q" for number in numbers), *numbers)


def launch(kernel: str, shape: Shape, tensors: Sequence[Tensor | None], numbers: Sequence[float]) -> None:
    """Queue a kernel and return at once. `tensors` and then `numbers` are in the order of its struct of arguments."""
    addresses = [0 if tensor is None else tensor.data_ptr() for tensor in tensors]
    words = np.frombuffer(packed([*addresses, *numbers]), np.uint64).copy()
    device, stream = _current_stream(next(tensor for tensor in tensors if tensor is not None))
    with torch.cuda.device(device):  # This puts the caller's current device back afterwards.
        _launcher(device)(kernel, stream, shape, words)


def unavailable(device: torch.device) -> str | None:
    """Why the kernels cannot run on `device`, or None if they can."""
    if device.type != "cuda" or not torch.cuda.is_available():
        return "the CUDA kernels need an NVIDIA GPU and a CUDA build of torch"
    try:
        _launcher(torch.cuda.current_device() if device.index is None else device.index)
    except RuntimeError as error:
        return str(error)
    return None


def describe() -> str:
    """A few words on what would run."""
    return f"CUDA gain solver and sampler, {_launcher(torch.cuda.current_device()).origin}"
