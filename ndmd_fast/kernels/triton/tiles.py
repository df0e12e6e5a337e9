"""Building blocks that the kernels inline: indices, matrix tiles, products and phases."""

import triton
import triton.language as tl

VERSION = tuple(int(part) for part in triton.__version__.split(".")[:2])
# Triton 3.2 aborts the process on a "tf32x3" product of operands that were computed and not loaded.
_SPLIT_BY_HAND = tl.constexpr(VERSION < (3, 3))


@triton.jit
def span(start: tl.tensor, SIZE: tl.constexpr) -> tl.tensor:
    """SIZE consecutive indices, in 64 bits so that no offset made from them can overflow."""
    return tl.arange(0, SIZE).to(tl.int64) + start


@triton.jit
def program(AXIS: tl.constexpr) -> tl.tensor:
    return tl.program_id(AXIS).to(tl.int64)


@triton.jit
def load_tile(matrix: tl.tensor, row: tl.tensor, rows: tl.tensor, column: tl.tensor, columns: tl.tensor) -> tl.tensor:
    """matrix[row, column] of a contiguous (rows, columns) matrix, with zeros past its edges."""
    inside = (row < rows)[:, None] & (column < columns)[None, :]
    return tl.load(matrix + row[:, None] * columns + column[None, :], inside, 0.0)


@triton.jit
def store_tile(
    matrix: tl.tensor, row: tl.tensor, rows: tl.tensor, column: tl.tensor, columns: tl.tensor, tile: tl.tensor
) -> None:
    inside = (row < rows)[:, None] & (column < columns)[None, :]
    tl.store(matrix + row[:, None] * columns + column[None, :], tile, inside)


@triton.jit
def _leading_bits(x: tl.tensor) -> tl.tensor:
    """x rounded to TF32's ten bits of mantissa."""
    return ((((x.to(tl.int32, bitcast=True) >> 12) + 1) >> 1) << 13).to(tl.float32, bitcast=True)


@triton.jit
def dot(left: tl.tensor, right: tl.tensor, total: tl.tensor) -> tl.tensor:
    """total + left @ right. Three TF32 products keep about 21 bits; Triton's default of one keeps only 11."""
    if _SPLIT_BY_HAND:
        left_high, right_high = _leading_bits(left), _leading_bits(right)
        total = tl.dot(left - left_high, right_high, total, input_precision="tf32")
        total = tl.dot(left_high, right - right_high, total, input_precision="tf32")
        total = tl.dot(left_high, right_high, total, input_precision="tf32")
    else:
        total = tl.dot(left, right, total, input_precision="tf32x3")
    return total


@triton.jit
def phasor(step: tl.tensor, half_pixels: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """Cosine and sine of the phase `half_pixels` from the image centre. In `step`, 2³² is one turn.

    Integer overflow drops whole turns exactly, without float64, which most GPUs run slowly. Taylor series stand
    in for tl.sin, whose reduction of large arguments needs local memory.
    """
    phase = (step.to(tl.int64) * half_pixels).to(tl.int32)  # One 32-bit product, but no overflow for Triton to report.
    folded = (phase << 1) >> 1  # Within a quarter turn of zero, and half a turn from `phase` if they differ.
    sign = tl.where(folded == phase, 1.0, -1.0)
    x = folded.to(tl.float32) * (6.283185307179586 / 4294967296.0)
    xx = x * x
    highest = -1 / 3628800 + xx * (1 / 479001600)
    cos = 1 + xx * (-1 / 2 + xx * (1 / 24 + xx * (-1 / 720 + xx * (1 / 40320 + xx * highest))))
    sin = 1 + xx * (-1 / 6 + xx * (1 / 120 + xx * (-1 / 5040 + xx * (1 / 362880 + xx * (-1 / 39916800)))))
    return sign * cos, sign * x * sin


@triton.jit
def double(VALUE: tl.constexpr) -> tl.tensor:
    """A constant with all its digits. A bare one may be rounded to float32."""
    return tl.full((), VALUE, tl.float64)


@triton.jit
def sigmoid(x: tl.tensor) -> tl.tensor:
    return 1 / (1 + tl.exp(-x))


@triton.jit
def silu(x: tl.tensor) -> tl.tensor:
    return x * sigmoid(x)


@triton.jit
def silu_slope(x: tl.tensor) -> tl.tensor:
    return sigmoid(x) * (1 + x * (1 - sigmoid(x)))
