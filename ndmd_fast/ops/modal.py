"""A movie from its modes, at every point or at scattered samples."""

from typing import Any

from torch import Tensor

from ndmd_fast.kernels import linear_kernels, resolve_backend
from ndmd_fast.ops.checks import REAL, as_tensor, check_tensor
from ndmd_fast.ops.operator import Operator
from ndmd_fast.ops.plans import SamplePlan


def _forward(modes: Tensor, dynamics: Tensor, tables: list[Tensor], rows: int | None, backend: str) -> Tensor:
    kernels = linear_kernels(backend, modes.dtype)
    if rows is None:
        return kernels.grid_forward(modes, dynamics)
    return kernels.samples_forward(modes, dynamics, tables, rows)


def _fake(modes: Tensor, dynamics: Tensor, tables: list[Tensor], rows: int | None, backend: str) -> Tensor:
    return modes.new_empty((dynamics.shape[0], modes.shape[1]) if rows is None else (rows,))


def _backward(
    grad: Tensor, modes: Tensor, dynamics: Tensor, tables: list[Tensor], backend: str
) -> tuple[Tensor, Tensor]:
    kernels = linear_kernels(backend, modes.dtype)
    if grad.ndim == 2:
        return kernels.grid_backward(grad, modes, dynamics)
    return kernels.samples_backward(grad, modes, dynamics, tables)


def _save(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    modes, dynamics, ctx.tables, _, ctx.backend = inputs
    ctx.save_for_backward(modes, dynamics)


_synthesis = Operator(
    "synthesis(Tensor modes, Tensor dynamics, Tensor[] tables, int? rows, str backend) -> Tensor", _forward, _fake
)
_synthesis_backward = Operator(
    "synthesis_backward(Tensor grad, Tensor modes, Tensor dynamics, Tensor[] tables, str backend) -> (Tensor, Tensor)",
    _backward,
    lambda grad, modes, dynamics, tables, backend: (modes.new_empty(modes.shape), dynamics.new_empty(dynamics.shape)),
)
_synthesis.set_derivative(
    _save, lambda ctx, grad: _synthesis_backward(grad, *ctx.saved_tensors, ctx.tables, ctx.backend)
)


def synthesis(modes: Tensor, dynamics: Tensor, plan: SamplePlan | None = None, *, backend: str = "auto") -> Tensor:
    """modes (C, P), dynamics (T, C) -> the movie (T, P), or with a plan only its samples (N,)."""
    modes = as_tensor("modes", modes)
    points, frames, device = (None, None, modes.device) if plan is None else (plan.points, plan.frames, plan.device)
    modes = check_tensor("modes", modes, (None, points), REAL, device)
    dynamics = check_tensor("dynamics", dynamics, (frames, modes.shape[0]), (modes.dtype,), device)
    backend = resolve_backend(backend, device, "synthesis" if plan is None else "synthesis_at_samples")
    if plan is None:
        return _synthesis(modes, dynamics, [], None, backend)
    return _synthesis(modes, dynamics, plan.tables(backend, modes.dtype), plan.rows, backend)
