"""Where the kernels can run, and autotuned launches on the device that holds the tensors."""

import inspect
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

Grid = Callable[[dict[str, Any]], tuple[int, ...]] | tuple[int, ...]

# Triton makes its own library functions compiled or interpreted when it is imported, and ours must match them.
INTERPRETED = not isinstance(tl.zeros, triton.JITFunction)
# About two programs for each multiprocessor of the largest target (an H100 has 132). Not yet tuned on a GPU.
_ENOUGH_PROGRAMS = 256
CONFIGURATIONS = 2  # at most, of each kernel; every one adds seconds of compiling to the first use

_pinned: list[int] = []


def unavailable(device: torch.device) -> str | None:
    """Why these kernels cannot run on `device`, or None if they can."""
    if INTERPRETED:
        return None if device.type == "cpu" else "TRITON_INTERPRET=1 runs the kernels on the CPU; unset it for a GPU"
    if device.type != "cuda" or not torch.cuda.is_available():
        return "Triton needs an NVIDIA GPU and a CUDA build of torch (or TRITON_INTERPRET=1, to test on the CPU)"
    if torch.version.hip or torch.cuda.get_device_capability(device) < (8, 0):
        return "the Triton kernels need an NVIDIA GPU of compute capability 8.0 or later"
    return None


def describe() -> str:
    """A few words on what would run."""
    return f"Triton {triton.__version__}" + (", in its interpreter" if INTERPRETED else "")


@contextmanager
def pinned(configuration: int) -> Iterator[None]:
    """Launch every kernel in one of its configurations, without tuning, so that each can be checked."""
    _pinned.append(configuration)
    try:
        yield
    finally:
        _pinned.pop()


def _time_briefly(launch: Callable[[], None], quantiles: Sequence[float]) -> list[float]:
    # Triton's own 125 ms for each configuration and shape would be a large part of a short fit.
    return triton.testing.do_bench(launch, warmup=2, rep=10, quantiles=quantiles)


class Kernel:
    """A Triton kernel with its autotuning configurations.

    No argument is specialised on its value or alignment, unless `any_value` names those that are not; the callers then
    keep the others aligned. A configuration thus has one binary, the one that the compile tests inspect, and a new
    shape never compiles in the middle of a fit.
    """

    def __init__(
        self,
        function: Callable[..., None],
        configs: Sequence[triton.Config],
        key: Sequence[str],
        any_value: Sequence[str],
    ) -> None:
        parameters = inspect.signature(function).parameters.values()
        run_time = [*any_value] or [each.name for each in parameters if each.annotation is not tl.constexpr]
        self.name = function.__name__
        self.configs = list({str(config): config for config in configs}.values())  # an older Triton may leave two alike
        self.jitted = triton.jit(function, do_not_specialize=run_time, do_not_specialize_on_alignment=run_time)
        self._key = list(key)

    @cached_property
    def _tuned(self) -> Any:
        """Made on first use, because Triton 3.2's autotuner asks for a GPU's driver at once."""
        return triton.autotune(self.configs, key=self._key, do_bench=_time_briefly)(self.jitted)

    def __call__(self, grid: Grid, tensors: Sequence[Tensor], sizes: Sequence[int], chosen: int = 0) -> None:
        """Queue the kernel on torch's current stream. All tensors are contiguous. One with no key runs as `chosen`."""
        # Configurations sum in different orders, so a tuned choice can change the last bits from run to run.
        fixed = _pinned or INTERPRETED or torch.are_deterministic_algorithms_enabled()
        if self._key and self.configs[1:] and not fixed:
            launcher, options = self._tuned, {}
        else:
            chosen = _pinned[-1] % len(self.configs) if self._key and _pinned else chosen
            launcher, options = self.jitted, self.configs[chosen].all_kwargs()
        with torch.cuda.device_of(tensors[0]):  # Triton launches on the current device, wherever the data are.
            launcher[grid](*tensors, *map(int, sizes), **options, enable_fp_fusion=True)


def kernel(
    *configs: triton.Config, key: Sequence[str] = (), any_value: Sequence[str] = ()
) -> Callable[[Callable[..., None]], Kernel]:
    """Decorates a kernel. It is tuned again for each new value of the arguments named in `key`."""
    return lambda function: Kernel(function, configs, key, any_value)


def blocks(length: int, block: int) -> int:
    return -(-length // block)


def count_splits(programs: int, steps: int) -> int:
    """Into how many parts to split a loop of `steps` steps, so that `programs` programs grow to fill a GPU.

    Each part writes a partial result of its own, so no kernel needs atomics.
    """
    return max(1, min(steps, _ENOUGH_PROGRAMS // programs))


def add_up(partials: Tensor) -> Tensor:
    """The sum over the first axis, without a launch where there is only one part."""
    return partials[0].detach() if len(partials) == 1 else partials.sum(0)
