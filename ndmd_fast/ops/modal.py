"""A movie from its modes, at every point or at scattered samples."""

from typing import Any

from torch import Tensor

from ndmd_fast.kernels import linear_kernels, resolve_backend
from ndmd_fast.ops.checks import REAL, as_tensor, check_tensor
from ndmd_fast.ops.operator import Operator
from ndmd_fast.ops.plans import SamplePlan


def _save(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    modes, dynamics, ctx.tables, _, ctx.backend = inputs
    ctx.save_for_backward(modes, dynamics)


_synthesis = Operator(
    "synthesis(Tensor modes, Tensor dynamics, Tensor[] tables, int rows, str backend) -> Tensor",
    lambda modes, *rest: linear_kernels(rest[-1], modes.dtype).samples_forward(modes, *rest[:-1]),
    lambda modes, dynamics, tables, rows, backend: modes.new_empty(rows),
)
_synthesis_backward = Operator(
    "synthesis_backward(Tensor grad, Tensor modes, Tensor dynamics, Tensor[] tables, str backend) -> (Tensor, Tensor)",
    lambda grad, *rest: linear_kernels(rest[-1], grad.dtype).samples_backward(grad, *rest[:-1]),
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
    backend = resolve_backend(backend, device, plan and "synthesis")
    if plan is None:
        return dynamics @ modes
    return _synthesis(modes, dynamics, plan.tables(backend, modes.dtype), plan.rows, backend)
