"""Outputs and grids of the kernels that train the paper's networks. All tensors are contiguous."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ndmd_fast.kernels.triton import adam_kernels, network_kernels, spectrum_kernels
from ndmd_fast.kernels.triton.launch import add_up, blocks, count_splits

_ROWS_PER_SPLIT = 128


def _tiles(*lengths: int) -> tuple[int, ...]:
    return tuple(blocks(length, network_kernels.SIDE.value) for length in lengths)


def block_forward(hidden: Tensor, *layers: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """hidden (rows, width), then W₁, b₁, W₂ and b₂ -> the block's output, and the first layer before and after SiLU."""
    out, sums, active = (torch.empty_like(hidden) for _ in range(3))
    network_kernels.dense_forward(_tiles(*hidden.shape), [hidden, *layers[:2], sums, active], (*hidden.shape, 1))
    network_kernels.dense_forward(_tiles(*hidden.shape), [active, *layers[2:], hidden, out], (*hidden.shape, 0))
    return out, sums, active


def block_backward(grad: Tensor, hidden: Tensor, sums: Tensor, active: Tensor, *weights: Tensor) -> tuple[Tensor, ...]:
    """With W₁ and W₂ -> the gradients of all the arguments of `block_forward`."""
    (rows, width), grad_sums, grad_hidden = grad.shape, torch.empty_like(grad), torch.empty_like(grad)
    network_kernels.dense_backward(_tiles(rows, width), [grad, weights[1], sums, grad_sums], (rows, width, 0))
    network_kernels.dense_backward(_tiles(rows, width), [grad_sums, weights[0], grad, grad_hidden], (rows, width, 1))
    splits = count_splits(_tiles(width)[0] ** 2, blocks(rows, _ROWS_PER_SPLIT))
    partials = grad.new_empty(2, splits, width + 1, width)
    for pair, out in zip(((grad_sums, hidden), (grad, active)), partials, strict=True):
        network_kernels.dense_weights((*_tiles(width, width), splits), [*pair, out], (rows, width))
    first, second = add_up(partials.transpose(0, 1))
    return grad_hidden, first[:-1], first[-1], second[:-1], second[-1]


def _spectrum_arguments(
    flat: Tensor, times: Tensor, fade: Tensor, max_rate: float
) -> tuple[list[Tensor], tuple[int, ...]]:
    hidden = 2 * spectrum_kernels.HIDDEN.value
    return [flat[:hidden], flat[hidden:], times, fade], (
        len(times),
        len(fade),
        np.array(max_rate).view(np.int64).item(),
    )


def spectrum_forward(flat: Tensor, times: Tensor, fade: Tensor, max_rate: float) -> Tensor:
    """The networks' numbers in the kernels' order, times (T,) and fade (M,), all float64 -> dynamics (T, 1 + 2M)."""
    tensors, sizes = _spectrum_arguments(flat, times, fade, max_rate)
    dynamics = times.new_empty(len(times), 1 + 2 * len(fade), dtype=torch.float32)
    grid = blocks(len(times), spectrum_kernels.TIMES.value), blocks(1 + len(fade), spectrum_kernels.MODES.value)
    spectrum_kernels.spectrum_forward(grid, [*tensors, dynamics], sizes)
    return dynamics


def spectrum_backward(
    grad: Tensor, flat: Tensor, times: Tensor, fade: Tensor, max_rate: float
) -> tuple[Tensor, Tensor]:
    """The gradients of the hidden layers, and of the read-out's weights and biases."""
    tensors, sizes = _spectrum_arguments(flat, times, fade, max_rate)
    partials = flat.new_empty(blocks(1 + len(fade), spectrum_kernels.MODES.value), len(tensors[0]))
    grad_last = flat.new_empty(len(tensors[1]) - (4 * len(fade) + 1))
    spectrum_kernels.spectrum_backward((len(partials), 2), [*tensors, grad, partials, grad_last], sizes)
    return add_up(partials), grad_last


def adam_move(loss: Tensor, gradient: Tensor, state: Sequence[Tensor], steps: Sequence[int]) -> tuple[Tensor, ...]:
    """Updates the `state`: mean, square and pace. Gives the move, the warmth, and whether the step is unsound."""
    (mean, square, pace), move, next_pace = state, torch.empty_like(gradient), gradient.new_empty(6)
    tensors = [gradient, mean, square, move, loss, gradient.sum(), pace, next_pace]
    adam_kernels.adam_move((blocks(len(move), adam_kernels.BLOCK.value),), tensors, (len(move), *steps))
    pace.copy_(next_pace[:4])
    return move, next_pace[4], next_pace[5] == 0
