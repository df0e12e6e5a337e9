"""Comparisons of a back end with the float64 reference: a tiny one at first use, and the report of `ndmd selftest`.

Kernels are called directly, not through `ops`, because `resolve_backend` is waiting for the verdict.
"""

import platform
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ndmd_fast import kernels
from ndmd_fast.host import silenced
from ndmd_fast.kernels.graphs import EAGER_STEPS, GraphedStep
from ndmd_fast.version import __version__

TOLERANCE = 1e-5  # relative L2 error
_CPU = torch.device("cpu")
_GAIN_ITERATIONS = 40
_TIMING_SECONDS = 0.1

Call = Callable[[], Sequence[Tensor]]


class Size(NamedTuple):
    npix: int
    components: int
    frames: int
    stations: int


# A method of `_Workload`, or a function from the layers above, which sees to its own graphs.
Operation = str | Callable[[Size, str, torch.device, torch.dtype], Call]
# Every length passes the edge of a tile, and the gain solver needs more than the default 48 KiB of shared memory.
_TINY = Size(npix=17, components=17, frames=17, stations=7)
_TINY_GAINS = Size(npix=1, components=1, frames=2, stations=50)
_TIMED = Size(npix=64, components=21, frames=97, stations=8)


class _Workload:
    """Seeded, ragged inputs for one back end. Each public method returns a call of a forward and a backward kernel."""

    def __init__(self, size: Size, backend: str, device: torch.device, dtype: torch.dtype) -> None:
        self._size, self._backend, self._device, self._dtype = size, backend, device, dtype
        self._rng = np.random.default_rng(0)
        self._linear = kernels.linear_kernels(backend, dtype)
        baselines = np.transpose(np.triu_indices(size.stations, 1))
        self._frame, baseline = np.nonzero(self._rng.random((size.frames, len(baselines))) < 0.8)
        self._first, self._second = self._rng.permuted(baselines[baseline], axis=1).T.copy()
        self._offsets = np.searchsorted(self._frame, np.arange(size.frames + 1))
        self._rows = len(self._frame)

    def _random(self, *shape: int) -> Tensor:
        return torch.from_numpy(self._rng.standard_normal(shape, np.float32)).to(self._device, self._dtype)

    def _fourier_tables(self) -> list[Tensor]:
        u, v = self._rng.uniform(-0.5, 0.5, (2, self._rows))
        return self._linear.prepare_fourier(u, v, self._offsets, self._size.npix, self._dtype, self._device)

    def synthesis(self) -> Call:
        npix, components, frames, _ = self._size
        points, rows = npix**2 // 8 + 1, npix**2 * frames // 16
        model, grad = (self._random(components, points), self._random(frames, components)), self._random(rows)
        indices = self._rng.integers(points, size=rows), self._rng.integers(frames, size=rows)
        tables = self._linear.prepare_samples(*indices, points, frames, self._device)
        return lambda: (
            self._linear.samples_forward(*model, tables, rows),
            *self._linear.samples_backward(grad, *model, tables),
        )

    def nudft(self) -> Call:
        npix, _, frames, _ = self._size
        movie, grad = self._random(frames, npix, npix), torch.view_as_complex(self._random(self._rows, 2))
        tables = self._fourier_tables()
        return lambda: (
            self._linear.nudft_forward(movie, tables, self._rows),
            self._linear.nudft_backward(grad, tables, frames, npix),
        )

    def modal_visibilities(self) -> Call:
        npix, components, frames, _ = self._size
        model = self._random(components, npix, npix), self._random(frames, components)
        grads = torch.view_as_complex(self._random(self._rows, 2)), self._random()
        tables = self._fourier_tables()
        return lambda: (
            *self._linear.modal_forward(*model, tables, self._rows),
            *self._linear.modal_backward(*grads, *model, tables),
        )

    def gain_marginal(self) -> Call:
        *_, frames, stations = self._size
        rng, solver = self._rng, kernels.gain_kernels(self._backend)
        gains = np.exp(rng.normal(0, 0.1, (frames, stations)) + 1j * rng.uniform(-np.pi, np.pi, (frames, stations)))
        model, noise = rng.standard_normal((2, self._rows, 2)) @ np.array([1, 1j])
        sigma = 10 ** rng.uniform(-3, -1, self._rows)
        observed = gains[self._frame, self._first] * gains[self._frame, self._second].conj() * model + sigma * noise
        arrays = model, observed, sigma, np.full(stations, 0.1), np.full(stations, np.inf)
        data = [torch.from_numpy(array).to(self._device) for array in arrays]
        tables = solver.prepare_gains(self._first, self._second, self._offsets, stations, self._device)

        def call() -> Sequence[Tensor]:
            # The gains themselves are left out, since solvers may differ in a frame's common phase.
            loss, chi2, _, dof, variance, status, _ = solver.solve_gains(*data, None, tables, frames, _GAIN_ITERATIONS)
            return loss, chi2, dof, variance, status + 1, solver.solve_gains(*data, start, tables, frames, 0)[-1]

        start = torch.from_numpy(np.log(gains)).to(self._device)
        return call


_OPERATIONS = ("synthesis", "nudft", "modal_visibilities", "gain_marginal")


def name_of(operation: Operation) -> str:
    return operation if isinstance(operation, str) else operation.__name__


def _call(
    operation: Operation, size: Size, backend: str, device: torch.device, dtype: torch.dtype = torch.float32
) -> Call:
    if callable(operation):
        return operation(size, backend, device, dtype)
    call: Call = getattr(_Workload(size, backend, device, dtype), operation)()
    return call


def _error(found: Sequence[Tensor], operation: Operation, size: Size) -> float:
    """The largest relative error among the outputs; NaN if any is."""
    expected = _call(operation, size, "reference", _CPU, torch.float64)()
    pairs = [
        (mine.cpu(), exact if exact.is_complex() else exact.double())
        for mine, exact in zip(found, expected, strict=True)
    ]
    return float(torch.stack([(mine - exact).norm() / exact.norm() for mine, exact in pairs]).max())


def _configurations(backend: str, operation: Operation) -> list[AbstractContextManager[None]]:
    """A context for each configuration that the autotuner might pick."""
    if kernels.BACKENDS[backend].linear != "triton" or operation == "gain_marginal" or callable(operation):
        return [nullcontext()]
    from ndmd_fast.kernels.triton.launch import CONFIGURATIONS, pinned

    return [pinned(configuration) for configuration in range(CONFIGURATIONS)]


def _tiny_error(operation: Operation, backend: str, device: torch.device) -> float:
    errors = []
    for size in (_TINY, _TINY_GAINS) if operation == "gain_marginal" else (_TINY,):
        for configuration in _configurations(backend, operation):
            with configuration:
                errors.append(_error(_call(operation, size, backend, device)(), operation, size))
    return float(np.max(errors))


def _describe(error: Exception) -> str:
    lines = str(error).strip().splitlines() or [""]
    return f"{type(error).__name__}: {lines[0]}" + (f" ... {lines[-1].strip()}" if len(lines) > 1 else "")


def first_use_check(operation: Operation, backend: str, device: torch.device) -> str | None:
    """Why a back end failed a tiny comparison with the reference, or None if it passed."""
    name, advice = name_of(operation), "please report this with the output of `ndmd selftest`"
    try:
        error = _tiny_error(operation, backend, device)
    except Exception as fault:  # Compilers and drivers raise all sorts, and any of them means the same here.
        return f"its {name} raised {_describe(fault)}; {advice}"
    if not error < TOLERANCE:
        return f"its {name} differs from the reference by {error:.1e}, over {TOLERANCE:.0e}; {advice}"
    return None


def _milliseconds(call: Call, device: torch.device) -> float:
    """The median time of a call that has been warmed up."""
    seconds: list[float] = []
    while len(seconds) < 3 or sum(seconds) < _TIMING_SECONDS:
        start = time.perf_counter()
        call()
        if device.type == "cuda":
            torch.cuda.synchronize(device)
        seconds.append(time.perf_counter() - start)
    return 1e3 * float(np.median(seconds))


def _replayed(call: Call, device: torch.device) -> Sequence[Tensor]:
    """The outputs of a call that was recorded in a CUDA graph. Recording fails if the call waits for the GPU."""
    outputs: list[Sequence[Tensor]] = []
    step = GraphedStep(lambda: outputs.append(call()), device)
    with silenced(UserWarning):
        for _ in range(EAGER_STEPS + 1):
            step()
    if step.failure is not None:
        raise RuntimeError(f"capture failed: {step.failure}")
    return outputs[-1]


def _check_and_time(operation: Operation, backend: str, device: torch.device) -> tuple[float, str]:
    errors = [_tiny_error(operation, backend, device)]
    if kernels.BACKENDS[backend].linear == "triton" and device.type == "cpu":
        return errors[0], "not timed in the interpreter"
    call = _call(operation, _TIMED, backend, device)
    errors.append(_error(call(), operation, _TIMED))
    timing = f"{_milliseconds(call, device):8.3f} ms"
    if device.type == "cuda" and not callable(operation):
        errors.append(_error(_replayed(call, device), operation, _TIMED))
    return float(np.max(errors)), timing


def _machine() -> Iterator[str]:
    yield f"ndmd_fast {__version__}, Python {platform.python_version()}, NumPy {np.__version__}, {platform.platform()}"
    yield f"torch {torch.__version__}, CUDA {torch.version.cuda or 'none'}, {torch.get_num_threads()} thread(s)"
    if torch.cuda.is_available():
        gpu = torch.cuda.get_device_properties(torch.cuda.current_device())
        yield f"GPU: {gpu.name}, sm_{gpu.major}{gpu.minor}, {gpu.total_memory / 2**30:.0f} GiB"
    else:
        yield "GPU: none that torch can use"


def _devices(backend: str) -> list[torch.device]:
    gpus = [torch.device("cuda", torch.cuda.current_device())] if torch.cuda.is_available() else []
    if backend == "reference":
        return [_CPU, *gpus]
    return gpus if gpus and kernels.BACKENDS[backend].linear == "triton" else [_CPU]


def run_selftest(more: Sequence[Operation] = ()) -> tuple[str, bool]:
    """Compare and time every available back end. Returns a block for a bug report, and whether all passed."""
    lines, failures = list(_machine()), 0
    lines += [
        f"Largest relative error against the float64 reference (limit {TOLERANCE:.0e}), and time forward plus backward",
        "at {npix}² pixels, {frames} frames, {components} modal rows and {stations} stations.".format(
            **_TIMED._asdict()
        ),
    ]
    for backend, description in kernels.describe_backends().items():
        lines += ["", f"{backend}: {description}"]
        for device in _devices(backend) if description.startswith("available") else []:
            for operation in (*_OPERATIONS, *more):
                try:
                    error, timing = _check_and_time(operation, backend, device)
                    passed, outcome = error < TOLERANCE, f"{error:7.1e}  {timing}"
                except Exception as fault:  # The report is for exactly these.
                    passed, outcome = False, _describe(fault)
                failures += not passed
                lines.append(f"  {'ok' if passed else 'FAILED':6} {device!s:6} {name_of(operation):20} {outcome}")
    lines += ["", f"{failures} comparison(s) FAILED." if failures else "All comparisons passed."]
    return "\n".join(lines), not failures
