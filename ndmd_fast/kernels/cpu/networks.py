"""The residual block of csrc/cpu/network.hpp, with the signatures of `kernels.triton.networks`."""

import torch
from torch import Tensor

from ndmd_fast.kernels import cpu
from ndmd_fast.kernels.threads import kernel_threads


def block_forward(hidden: Tensor, *layers: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    out, sums, active = (torch.empty_like(hidden) for _ in range(3))
    transposed = [weight.T.contiguous() for weight in layers[::2]]
    block = *hidden.shape, *map(Tensor.data_ptr, (hidden, sums, active, *transposed))
    cpu.level.block_forward(block, *map(Tensor.data_ptr, (*layers[1::2], out)), kernel_threads())
    return out, sums, active


def block_backward(grad: Tensor, *saved: Tensor) -> tuple[Tensor, ...]:
    grad_hidden, width = torch.empty_like(grad), grad.shape[1]
    parts, block = grad.new_zeros(cpu.native.BLOCK_PARTS, 2, width + 1, width), map(Tensor.data_ptr, saved)
    cpu.level.block_backward((*grad.shape, *block), *map(Tensor.data_ptr, (grad, grad_hidden, parts)), kernel_threads())
    first, second = parts.sum(0)
    return grad_hidden, first[:-1], first[-1], second[:-1], second[-1]
