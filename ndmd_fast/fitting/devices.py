"""Where a fit runs."""

from dataclasses import replace
from typing import Any

import torch

from ndmd_fast.errors import InputError
from ndmd_fast.kernels import resolve_backend
from ndmd_fast.subject import Options
from ndmd_fast.training import Recipe


def checked_device(name: Any, backend: Any, recipe: Recipe) -> torch.device:
    """Only networks go to a GPU unasked: a search is small float64 steps, with reads on the host between them."""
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


def beside_operator(data: Any, options: Options, device: Any, backend: str) -> Options:
    """Under device="auto", a fit goes where the user's operator keeps its own tensors, such as a mask."""
    if device != "auto" or backend not in ("auto", "reference") or not torch.cuda.is_available():
        return options
    if getattr(data, "operator", None) is None:
        return options
    gpus = [torch.device("cuda", index) for index in range(torch.cuda.device_count())]
    for candidate in dict.fromkeys([options.device, torch.device("cpu"), *gpus]):
        if _operator_runs(data, candidate):
            return replace(options, device=candidate, backend=resolve_backend(backend, candidate))
    return options  # the fit's own check will say what is wrong with the operator


def _operator_runs(data: Any, device: torch.device) -> bool:
    frames = torch.ones((len(data.time), *data.shape), device=device, requires_grad=True, dtype=torch.float32)
    try:
        return bool(data.operator(frames.clone()).device == device)
    except Exception:  # the user's code may raise anything
        return False
