"""Visibilities of a movie, given as frames or as modes."""

from typing import Any

from torch import Tensor

from ndmd_fast.kernels import linear_kernels, resolve_backend
from ndmd_fast.ops.checks import REAL, check_tensor
from ndmd_fast.ops.operator import Operator
from ndmd_fast.ops.plans import FourierPlan


def _empty_visibilities(like: Tensor, rows: int) -> Tensor:
    return like.new_empty(rows, dtype=like.dtype.to_complex())


_nudft = Operator(
    "nudft(Tensor frames, Tensor[] tables, int rows, str backend) -> Tensor",
    lambda frames, tables, rows, backend: linear_kernels(backend, frames.dtype).nudft_forward(frames, tables, rows),
    lambda frames, tables, rows, backend: _empty_visibilities(frames, rows),
)
_nudft_backward = Operator(
    "nudft_backward(Tensor grad_vis, Tensor[] tables, SymInt frames, SymInt npix, str backend) -> Tensor",
    lambda grad, tables, frames, npix, backend: linear_kernels(backend, grad.dtype.to_real()).nudft_backward(
        grad, tables, frames, npix
    ),
    lambda grad, tables, frames, npix, backend: grad.new_empty((frames, npix, npix), dtype=grad.dtype.to_real()),
)
_modal = Operator(
    "modal_visibilities(Tensor modes, Tensor dynamics, Tensor[] tables, int rows, str backend) -> (Tensor, Tensor)",
    lambda modes, dynamics, tables, rows, backend: linear_kernels(backend, modes.dtype).modal_forward(
        modes, dynamics, tables, rows
    ),
    lambda modes, dynamics, tables, rows, backend: (_empty_visibilities(modes, rows), modes.new_empty(())),
)
_modal_backward = Operator(
    "modal_visibilities_backward(Tensor grad_vis, Tensor grad_negativity, Tensor modes, Tensor dynamics,"
    " Tensor[] tables, str backend) -> (Tensor, Tensor)",
    lambda grad_vis, grad_negativity, modes, dynamics, tables, backend: linear_kernels(
        backend, modes.dtype
    ).modal_backward(grad_vis, grad_negativity, modes, dynamics, tables),
    lambda grad_vis, grad_negativity, modes, dynamics, tables, backend: (
        modes.new_empty(modes.shape),
        dynamics.new_empty(dynamics.shape),
    ),
)


def _save_nudft(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    frames, tables, _, backend = inputs
    ctx.geometry = tables, frames.shape[0], frames.shape[1], backend


def _save_modal(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
    modes, dynamics, ctx.tables, _, ctx.backend = inputs
    ctx.save_for_backward(modes, dynamics)


_nudft.set_derivative(_save_nudft, lambda ctx, grad: (_nudft_backward(grad, *ctx.geometry),))
_modal.set_derivative(
    _save_modal, lambda ctx, *grads: _modal_backward(*grads, *ctx.saved_tensors, ctx.tables, ctx.backend)
)


def nudft(frames: Tensor, plan: FourierPlan, *, backend: str = "auto") -> Tensor:
    """frames (T, n, n) -> V (N,) = Σ I exp(+2πi(ux + vy)). Column 0 is east, row 0 north, the origin at (n − 1)/2."""
    frames = check_tensor("frames", frames, (plan.frames, plan.npix, plan.npix), REAL, plan.device)
    backend = resolve_backend(backend, plan.device, "nudft")
    return _nudft(frames, plan.tables(backend, frames.dtype), plan.rows, backend)


def modal_visibilities(
    modes: Tensor, dynamics: Tensor, plan: FourierPlan, *, backend: str = "auto"
) -> tuple[Tensor, Tensor]:
    """modes (C, n, n), dynamics (T, C) -> the `nudft` of their movie, and its negativity Σ min(movie, 0)².

    The compiled back ends never store the movie.
    """
    modes = check_tensor("modes", modes, (None, plan.npix, plan.npix), REAL, plan.device)
    dynamics = check_tensor("dynamics", dynamics, (plan.frames, modes.shape[0]), (modes.dtype,), plan.device)
    backend = resolve_backend(backend, plan.device, "modal_visibilities")
    return _modal(modes, dynamics, plan.tables(backend, modes.dtype), plan.rows, backend)
