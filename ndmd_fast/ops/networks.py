"""Kernels for the paper's networks and for Adam, which stand in for plain torch in `model` and `training`.

They do so only within `fusing`, which a fit enters once they have passed their check. A result never needs them.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from importlib import import_module
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from ndmd_fast.ops.operator import first_derivative_only

_fusing: ContextVar[tuple[torch.device | None, str]] = ContextVar("fusing", default=(None, ""))


@contextmanager
def fusing(device: torch.device | None, kernels: str = "triton") -> Iterator[None]:
    """For the calling thread's tensors on this device. The kernels of "cpu" are only the residual blocks."""
    token = _fusing.set((device, kernels))
    try:
        yield
    finally:
        _fusing.reset(token)


def is_fused(tensor: Tensor) -> bool:
    return _fusing.get() == (tensor.device, "triton")


def fused_kernels(name: str = "triton") -> ModuleType:
    return import_module(f"ndmd_fast.kernels.{name}.networks")


def block_kernels(hidden: Tensor) -> ModuleType | None:
    """Those for a `ResidualBlock`, if any. Steps that torch shares among its threads leave no core for ours."""
    device, name = _fusing.get()
    if hidden.device != device or hidden.shape[1] % 16 or (name == "cpu" and torch.get_num_threads() > 1):
        return None
    return fused_kernels(name)


class ResidualBlock(torch.autograd.Function):
    """The `block_kernels`, h (rows, width), W₁, b₁, W₂, b₂ -> h + W₂ silu(W₁ h + b₁) + b₂."""

    @staticmethod
    def forward(ctx: Any, kernels: Any, hidden: Tensor, *layers: Tensor) -> Tensor:
        ctx.kernels, (hidden, *dense) = kernels, (each.contiguous() for each in (hidden, *layers))
        out, sums, active = kernels.block_forward(hidden, *dense)
        ctx.save_for_backward(hidden, sums, active, *dense[::2])
        return out

    @staticmethod
    @first_derivative_only
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        return None, *ctx.kernels.block_backward(grad.contiguous(), *ctx.saved_tensors)


class SpectrumDynamics(torch.autograd.Function):
    """times (T,), fade (M,), the bound on the rates, and `SpectrumNetworks.numbers()` -> dynamics (T, 1 + 2M)."""

    @staticmethod
    def forward(ctx: Any, times: Tensor, fade: Tensor, max_rate: float, *numbers: Tensor) -> Tensor:
        ctx.shapes, ctx.max_rate = [each.shape for each in numbers[:-2]], float(max_rate)
        given = torch.cat([each.flatten() for each in numbers]), times.double().contiguous(), fade.contiguous()
        ctx.save_for_backward(*given)
        return fused_kernels().spectrum_forward(*given, ctx.max_rate)

    @staticmethod
    @first_derivative_only
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        hidden, last = fused_kernels().spectrum_backward(grad.contiguous(), *ctx.saved_tensors, ctx.max_rate)
        sizes = [shape.numel() for shape in ctx.shapes]
        grads = map(Tensor.view, (*hidden.split(sizes[:-4]), *last.split(sizes[-4:])), ctx.shapes)
        return None, None, None, *grads, None, None
