"""Tables, outputs and grids of the Fourier kernels."""

import numpy as np
import torch
from torch import Tensor

from ndmd_fast.kernels.triton import fourier_kernels as kernels
from ndmd_fast.kernels.triton.launch import Grid, add_up, blocks, count_splits

_TILE = kernels.TILE.value
# A part of a frame is worth its own image only if it sums at least this many rows.
_ROWS_PER_PART = 2 * _TILE


def _part_offsets(frame_offsets: np.ndarray, npix: int) -> np.ndarray:
    """Every frame's rows, cut into equally many parts, which the adjoint kernels take for frames of their own.

    Where frames are few and crowded, the parts fill the empty frames of a brick first, and then more programs.
    """
    counts = np.diff(frame_offsets)
    useful_parts = max(1, int(counts.max()) // _ROWS_PER_PART)
    bricks = count_splits(blocks(npix, _TILE) ** 2, blocks(len(counts) * useful_parts, _TILE))
    parts = max(1, min(useful_parts, bricks * _TILE // len(counts)))
    return np.append(frame_offsets[:-1, None] + counts[:, None] * np.arange(parts) // parts, frame_offsets[-1])


def _by_parts(tables: list[Tensor]) -> tuple[list[Tensor], int]:
    """The tables with parts in place of frames, and the number of parts in a frame."""
    *steps, frame_offsets, part_offsets = tables
    return [*steps, part_offsets], (len(part_offsets) - 1) // (len(frame_offsets) - 1)


def _add_parts(values: Tensor, parts: int) -> Tensor:
    return values if parts == 1 else values.unflatten(0, (-1, parts)).sum(1)


def phase_steps(cycles_per_pixel: np.ndarray) -> np.ndarray:
    """The phase gained over half a pixel, in units of 2⁻³² turn. Whole turns are dropped here, in float64."""
    return np.rint(np.fmod(cycles_per_pixel, 2) * 2**31).astype(np.int64).astype(np.int32)


def prepare_fourier(
    u: np.ndarray, v: np.ndarray, frame_offsets: np.ndarray, npix: int, dtype: torch.dtype, device: torch.device
) -> list[Tensor]:
    """u, v (N,) float64 in cycles per pixel -> their phase steps (N,) int32, and the offsets of frames and parts."""
    steps = phase_steps(u), phase_steps(v)
    return [torch.tensor(table, device=device) for table in (*steps, frame_offsets, _part_offsets(frame_offsets, npix))]


def _forward_grid(frames: int, npix: int, rows: int) -> Grid:
    strips = blocks(npix, _TILE)
    splits = count_splits(blocks(frames, _TILE) * strips, blocks(rows, frames * _TILE))
    return lambda tile: (blocks(frames, tile["FRAMES"]), strips, splits)


def nudft_forward(frames: Tensor, tables: list[Tensor], rows: int) -> Tensor:
    """frames (T, n, n) -> visibilities (N,) complex."""
    count, npix, _ = frames.shape
    partials = frames.new_empty(blocks(npix, _TILE), rows, dtype=torch.complex64)
    grid = _forward_grid(count, npix, rows)
    kernels.nudft_forward(grid, [frames, *tables[:3], torch.view_as_real(partials)], (count, npix, rows))
    return add_up(partials)


def nudft_backward(grad_vis: Tensor, tables: list[Tensor], frames: int, npix: int) -> Tensor:
    """grad_vis (N,) complex -> the gradient of the frames (T, n, n): the real part of the adjoint transform."""
    tables, parts = _by_parts(tables)
    images = grad_vis.new_empty(frames * parts, npix, npix, dtype=torch.float32)
    across = blocks(npix, _TILE)
    kernels.nudft_adjoint(
        lambda tile: (blocks(len(images), tile["FRAMES"]), across, across),
        [torch.view_as_real(grad_vis), *tables, images],
        (len(images), npix),
    )
    return _add_parts(images, parts)


def modal_forward(modes: Tensor, dynamics: Tensor, tables: list[Tensor], rows: int) -> tuple[Tensor, Tensor]:
    """modes (C, n, n), dynamics (T, C) -> visibilities (N,) complex, and Σ min(movie, 0)² as a scalar."""
    (frames, components), npix = dynamics.shape, modes.shape[1]
    strips = blocks(npix, _TILE)
    vis, negativity = modes.new_empty(strips, rows, dtype=torch.complex64), modes.new_empty(strips, frames)
    kernels.modal_forward(
        _forward_grid(frames, npix, rows),
        [modes, dynamics, *tables[:3], torch.view_as_real(vis), negativity],
        (frames, components, npix, rows),
    )
    return add_up(vis), negativity.sum()


def modal_backward(
    grad_vis: Tensor, grad_negativity: Tensor, modes: Tensor, dynamics: Tensor, tables: list[Tensor]
) -> tuple[Tensor, Tensor]:
    """grad_vis (N,) complex, grad_negativity (scalar) -> the gradients of modes (C, n, n) and dynamics (T, C)."""
    tables, parts = _by_parts(tables)
    if parts > 1:  # each part sees its whole frame, and so takes only a share of the negativity
        dynamics, grad_negativity = dynamics.repeat(1, parts).view(-1, len(modes)), grad_negativity / parts
    (frames, components), npix = dynamics.shape, modes.shape[1]
    squares, component_blocks = blocks(npix, _TILE) ** 2, blocks(components, _TILE)
    splits = count_splits(squares * component_blocks, blocks(frames, _TILE))
    grad_modes, grad_dynamics = modes.new_empty(splits, *modes.shape), modes.new_empty(squares, *dynamics.shape)
    kernels.modal_backward(
        lambda tile: (squares, component_blocks, splits),
        [torch.view_as_real(grad_vis), grad_negativity, modes, dynamics, *tables, grad_modes, grad_dynamics],
        (frames, components, npix),
    )
    return add_up(grad_modes), _add_parts(add_up(grad_dynamics), parts)
