"""Triton's kernels for the paper's networks and for Adam, which stand in for plain torch in `model` and `training`.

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

_device: ContextVar[torch.device | None] = ContextVar("fusing on", default=None)


@contextmanager
def fusing(device: torch.device | None) -> Iterator[None]:
    """For the calling thread's tensors on this device."""
    token = _device.set(device)
    try:
        yield
    finally:
        _device.reset(token)


def is_fused(tensor: Tensor) -> bool:
    return (device := _device.get()) is not None and tensor.device == device


def fused_kernels() -> ModuleType:
    return import_module("ndmd_fast.kernels.triton.networks")


class ResidualBlock(torch.autograd.Function):
    """h (rows, width), W₁, b₁, W₂, b₂ -> h + W₂ silu(W₁ h + b₁) + b₂, for a width that is a multiple of 16."""

    @staticmethod
    def forward(ctx: Any, hidden: Tensor, *layers: Tensor) -> Tensor:
        hidden, *dense = (each.contiguous() for each in (hidden, *layers))
        out, sums, active = fused_kernels().block_forward(hidden, *dense)
        ctx.save_for_backward(hidden, sums, active, *dense[::2])
        return out

    @staticmethod
    @first_derivative_only
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, ...]:
        return fused_kernels().block_backward(grad.contiguous(), *ctx.saved_tensors)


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
