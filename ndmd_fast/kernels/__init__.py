"""The table of back ends. Each offers the functions of `kernels.reference`, with the same signatures."""

import warnings
from functools import cache
from importlib import import_module
from types import ModuleType
from typing import Any, NamedTuple

import torch

from ndmd_fast.errors import InputError

__all__ = [
    "BACKENDS",
    "chain_count",
    "chains_of",
    "describe_backends",
    "fault_of",
    "gain_kernels",
    "linear_kernels",
    "resolve_backend",
]


class Backend(NamedTuple):
    """The subpackages that hold a back end's kernels; they are imported on first use."""

    linear: str  # synthesis, nudft and modal_visibilities
    gains: str  # and the sampler


BACKENDS = {
    "reference": Backend("reference", "reference"),
    "cpu": Backend("cpu", "cpu"),
    "triton": Backend("triton", "reference"),
    "cuda": Backend("triton", "cuda"),
}
_FASTEST_FIRST = {"cpu": ("cpu",), "cuda": ("cuda", "triton")}
# A plain dict, because torch.compile would trace through functools.cache into the imports.
_RESOLVED: dict[tuple[Any, ...], str] = {}
_FAULTS: dict[tuple[Any, ...], str | None] = {}


@cache
def _load(subpackage: str) -> ModuleType:
    return import_module(f"{__name__}.{subpackage}")


def linear_kernels(backend: str, dtype: torch.dtype) -> ModuleType:
    """The synthesis and Fourier kernels of a resolved back end. Only the reference works in float64."""
    return _load(BACKENDS[backend].linear if dtype == torch.float32 else "reference")


def gain_kernels(backend: str) -> ModuleType:
    """The gain solver of a resolved back end."""
    return _load(BACKENDS[backend].gains)


def chains_of(backend: str) -> Any:
    """The class that runs the sampler for a resolved back end, such as `CpuChains`."""
    subpackage = BACKENDS[backend].gains
    return getattr(_load(f"{subpackage}.chains"), f"{subpackage.capitalize()}Chains")


def chain_count(backend: str, device: torch.device, usual: int) -> int:
    """The CUDA sampler runs a chain on each multiprocessor, so that many take about as long as the usual number."""
    if backend != "cuda" or device.type != "cuda":
        return usual
    return max(torch.cuda.get_device_properties(device).multi_processor_count // usual, 1) * usual


def _obstacle(backend: str, device: torch.device) -> str | None:
    """Why a back end cannot run on a device, or None if it can."""
    for subpackage in BACKENDS[backend]:
        try:
            reason = _load(subpackage).unavailable(device)
        except InputError:  # the user's own setting is wrong, and the message says how
            raise
        except Exception as error:  # A mismatched Triton, CuPy or driver raises all sorts.
            reason = f"its {subpackage} kernels cannot be loaded ({type(error).__name__}: {error})"
        if reason:
            return str(reason)
    return None


def fault_of(backend: str, device: torch.device, operation: Any) -> str | None:
    """Why a back end cannot be trusted with an operation of `selftest`, or None. On a GPU, that is tried out once."""
    if (reason := _obstacle(backend, device)) or device.type != "cuda":
        return reason
    if (key := (backend, device, operation)) not in _FAULTS:
        _FAULTS[key] = _load("selftest").first_use_check(operation, backend, device)
    return _FAULTS[key]


def _first_that_works(candidates: tuple[str, ...], device: torch.device, operation: Any = None) -> str:
    passed_over = []
    chosen = "reference"
    for backend in candidates:
        reason = fault_of(backend, device, operation) if operation else _obstacle(backend, device)
        if reason is None:
            chosen = backend
            break
        passed_over.append(f"{backend!r} cannot be used: {reason}")
    if passed_over:
        message = f"Falling back to the slower {chosen!r} back end, because {'; '.join(passed_over)}"
        warnings.warn(message, RuntimeWarning, stacklevel=4)
    return chosen


def _resolve(name: str, device: torch.device) -> str:
    if name == "auto":
        return _first_that_works(_FASTEST_FIRST.get(device.type, ()), device)
    if name not in BACKENDS:
        raise InputError(f"backend={name!r} is unknown; choose 'auto' or one of {', '.join(map(repr, BACKENDS))}")
    if reason := _obstacle(name, device):
        raise InputError(f"backend={name!r} cannot run on {device}: {reason}. backend='auto' picks one that can")
    return name


def resolve_backend(name: str, device: torch.device | str, operation: Any = None) -> str:
    """The back end that `name` means on `device`, and for this `operation`. Asking for a missing one is an error.

    A fallback warns, once: "auto" passing over a missing back end, or a GPU's operation failing its first-use check.
    """
    if (name, device) not in _RESOLVED:
        _RESOLVED[name, device] = _resolve(name, torch.device(device))
    backend = _RESOLVED[name, device]
    if operation is None or backend not in _FASTEST_FIRST["cuda"]:
        return backend
    if (key := (backend, device, operation)) not in _RESOLVED:
        _RESOLVED[key] = _first_that_works((backend,), torch.device(device), operation)
    return _RESOLVED[key]


def describe_backends() -> dict[str, str]:
    """For each back end, "available: <what it is>" or "unavailable: <why>" on this machine."""
    lines = {}
    for name, backend in BACKENDS.items():
        on_gpu = backend.linear == "triton" and torch.cuda.is_available()
        if reason := _obstacle(name, torch.device("cuda" if on_gpu else "cpu")):
            lines[name] = f"unavailable: {reason}"
        else:
            lines[name] = "available: " + "; ".join(_load(part).describe() for part in dict.fromkeys(backend))
    return lines
