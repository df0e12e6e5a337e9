"""Where a fit runs."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import torch

from ndmd_fast.data import Visibilities
from ndmd_fast.errors import InputError
from ndmd_fast.fitting import workloads
from ndmd_fast.fitting.isolation import full_float32
from ndmd_fast.kernels import BACKENDS, fault_of, resolve_backend
from ndmd_fast.kernels.threads import is_forked
from ndmd_fast.ops.networks import fusing
from ndmd_fast.subject import Options
from ndmd_fast.training import Recipe


def checked_device(name: Any, backend: Any, recipe: Recipe) -> torch.device:
    """Before the data are known, "auto" takes a GPU only for networks. `placed` has the last word."""
    if name == "auto":
        suits_gpu = backend in ("cuda", "triton") or (backend != "cpu" and recipe.start != "search")
        name = "cuda" if suits_gpu and torch.cuda.is_available() else "cpu"
    try:
        device = torch.device(name)
    except (RuntimeError, TypeError):
        device = torch.device("meta")
    if device.type == "cpu":
        return torch.device("cpu")
    if device.type != "cuda":
        raise InputError(f"device must be 'auto', 'cpu', 'cuda' or 'cuda:N', not {name!r}")
    found = torch.cuda.device_count() if torch.cuda.is_available() else 0
    if (device.index or 0) >= found:
        raise InputError(f"device={str(name)!r} is not available: torch finds {found} GPUs; use device='cpu'")
    return torch.device("cuda", torch.cuda.current_device() if device.index is None else device.index)


def placed(data: Any, options: Options, device: Any, backend: str) -> Options:
    """With the device and back end that suit these data. `device` and `backend` are as the user gave them.

    The sampler suits a GPU. The searches do not: they are small float64 steps, with reads on the host between them.
    """
    if not isinstance(data, Visibilities):
        return _beside_operator(data, options, device, backend)
    if options.recipe.name != "fast" or options.imager == "jet":
        return options
    is_free = (device, backend) == ("auto", "auto") and torch.cuda.is_available()
    if options.backend != "cuda" and (not is_free or is_forked()):  # CUDA survives no fork
        return options
    if options.imager == "auto" and _is_jet(data, options):  # the check would compile kernels for nothing
        return options
    options = replace(options, imager="compact")
    if options.backend == "cuda":
        return replace(options, backend=resolve_backend("cuda", options.device, workloads.sampler))
    if fault := fault_of("cuda", torch.device("cuda"), workloads.sampler):  # the C++ kernels beat plain torch there
        warnings.warn(f"The fit stays on the CPU, because 'cuda' cannot be used: {fault}", RuntimeWarning, stacklevel=4)
        return options
    return replace(options, device=checked_device("cuda", backend, options.recipe), backend="cuda")


@contextmanager
def on_device(options: Options) -> Iterator[None]:
    """What holds while a fit runs: no TF32 on a GPU, and the networks' fused kernels if they pass their check."""
    kernels = BACKENDS[options.backend].linear
    fused = options.recipe.start != "search"
    fused = fused and resolve_backend(options.backend, options.device, workloads.networks) != "reference"
    with full_float32(options.device), fusing(options.device if fused else None, kernels):
        yield


def _is_jet(data: Visibilities, options: Options) -> bool:
    from ndmd_fast.sky import imaging, jets  # a fit of a field need not import them

    return jets.suits(imaging.Imaging(data, options))


def _beside_operator(data: Any, options: Options, device: Any, backend: str) -> Options:
    """Under device="auto", a fit goes where the user's operator keeps its own tensors, such as a mask."""
    if device != "auto" or backend not in ("auto", "reference") or not torch.cuda.is_available():
        return options
    if getattr(data, "operator", None) is None:
        return options
    from ndmd_fast.fields.operator_probe import runs_on

    gpus = [torch.device("cuda", index) for index in range(torch.cuda.device_count())]
    for candidate in dict.fromkeys([options.device, torch.device("cpu"), *gpus]):
        if runs_on(data, candidate):
            return replace(options, device=candidate, backend=resolve_backend(backend, candidate))
    return options  # the fit's own check will say what is wrong with the operator
