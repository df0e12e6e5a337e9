"""Kernels for the residual blocks of the mode network, h + W₂ silu(W₁ h + b₁) + b₂, on the tensor cores.

Widths are multiples of 16 and the compiler knows it, so it loads vectors and fetches the next tiles ahead.
"""

import triton
import triton.language as tl

from ndmd_fast.kernels.triton.launch import kernel
from ndmd_fast.kernels.triton.tiles import dot, load_tile, program, silu, silu_slope, span, store_tile

SIDE, _INNER = tl.constexpr(64), tl.constexpr(32)
_CONFIG = triton.Config({}, num_warps=4, num_stages=2, maxnreg=255)


@kernel(_CONFIG, any_value=["rows", "is_first"])
def dense_forward(
    features: tl.tensor,  # (rows, width)
    weight: tl.tensor,  # (width, width)
    bias: tl.tensor,
    beside: tl.tensor,  # (rows, width): the first layer writes its sums here, and the second adds this
    out: tl.tensor,
    rows: tl.int64,
    width: tl.int64,
    is_first: tl.int32,
) -> None:
    """Grid: (tiles down, tiles across)."""
    row, column = span(program(0) * SIDE, SIDE), span(program(1) * SIDE, SIDE)
    total = tl.zeros((SIDE, SIDE), tl.float32)
    for start in range(0, width, _INNER):
        inner = span(start, _INNER)
        own = load_tile(weight, column, width, inner, width)
        total = dot(load_tile(features, row, rows, inner, width), tl.trans(own), total)
    total += tl.load(bias + column, column < width, 0.0)[None, :]
    if is_first:
        store_tile(beside, row, rows, column, width, total)
        total = silu(total)
    else:
        total += load_tile(beside, row, rows, column, width)
    store_tile(out, row, rows, column, width, total)


@kernel(_CONFIG, any_value=["rows", "is_first"])
def dense_backward(
    grad: tl.tensor,  # (rows, width)
    weight: tl.tensor,
    beside: tl.tensor,  # the block's own gradient for the first layer, and that layer's sums for the second
    out: tl.tensor,
    rows: tl.int64,
    width: tl.int64,
    is_first: tl.int32,
) -> None:
    """Grid: as dense_forward."""
    row, column = span(program(0) * SIDE, SIDE), span(program(1) * SIDE, SIDE)
    total = tl.zeros((SIDE, SIDE), tl.float32)
    for start in range(0, width, _INNER):
        inner = span(start, _INNER)
        total = dot(load_tile(grad, row, rows, inner, width), load_tile(weight, inner, width, column, width), total)
    other = load_tile(beside, row, rows, column, width)
    store_tile(out, row, rows, column, width, total + other if is_first else total * silu_slope(other))


@kernel(_CONFIG, any_value=["rows"])
def dense_weights(
    grad: tl.tensor,  # (rows, width)
    features: tl.tensor,
    partial_grads: tl.tensor,  # (splits, width + 1, width): of the weight, and then of the bias
    rows: tl.int64,
    width: tl.int64,
) -> None:
    """Grid: (tiles down, tiles across, splits of the rows)."""
    output, column = span(program(0) * SIDE, SIDE), span(program(1) * SIDE, SIDE)
    total, sums = tl.zeros((SIDE, SIDE), tl.float32), tl.zeros((_INNER, SIDE), tl.float32)
    for start in range(program(2) * _INNER, rows, tl.num_programs(2) * _INNER):
        row = span(start, _INNER)
        own = load_tile(grad, row, rows, output, width)
        total, sums = dot(tl.trans(own), load_tile(features, row, rows, column, width), total), sums + own
    out = partial_grads + program(2) * (width + 1) * width
    store_tile(out, output, width, column, width, total)
    tl.store(out + width * width + output, tl.sum(sums, 0), output < tl.where(program(1) == 0, width, 0))
