"""Tables, outputs and grids of the Fourier kernels."""

import numpy as np
import torch
from torch import Tensor

from ndmd_fast.kernels.triton import fourier_kernels as kernels
from ndmd_fast.kernels.triton.launch import Grid, add_up, blocks, count_splits

_TILE = kernels.TILE.value


def prepare_fourier(
    u: np.ndarray, v: np.ndarray, frame_offsets: np.ndarray, npix: int, dtype: torch.dtype, device: torch.device
) -> list[Tensor]:
    """u, v (N,) float64 in cycles per pixel -> their phase steps (N,) int32, and frame_offsets (T + 1,).

    A step is the phase gained over half a pixel, in units of 2⁻³² turn. Whole turns are dropped here, in float64.
    """
    steps = [np.rint(np.fmod(frequency, 2) * 2**31).astype(np.int64).astype(np.int32) for frequency in (u, v)]
    return [torch.tensor(table, device=device) for table in (*steps, frame_offsets)]


def _forward_grid(frames: int, npix: int, rows: int) -> Grid:
    strips = blocks(npix, _TILE)
    splits = count_splits(blocks(frames, _TILE) * strips, blocks(rows, frames * _TILE))
    return lambda tile: (blocks(frames, tile["FRAMES"]), strips, splits)


def nudft_forward(frames: Tensor, tables: list[Tensor], rows: int) -> Tensor:
    """frames (T, n, n) -> visibilities (N,) complex."""
    count, npix, _ = frames.shape
    partials = frames.new_empty(blocks(npix, _TILE), rows, dtype=torch.complex64)
    grid = _forward_grid(count, npix, rows)
    kernels.nudft_forward(grid, [frames, *tables, torch.view_as_real(partials)], (count, npix, rows))
    return add_up(partials)


def nudft_backward(grad_vis: Tensor, tables: list[Tensor], frames: int, npix: int) -> Tensor:
    """grad_vis (N,) complex -> the gradient of the frames (T, n, n): the real part of the adjoint transform."""
    grad_frames = grad_vis.new_empty(frames, npix, npix, dtype=torch.float32)
    across = blocks(npix, _TILE)
    kernels.nudft_adjoint(
        lambda tile: (blocks(frames, tile["FRAMES"]), across, across),
        [torch.view_as_real(grad_vis), *tables, grad_frames],
        (frames, npix),
    )
    return grad_frames


def modal_forward(modes: Tensor, dynamics: Tensor, tables: list[Tensor], rows: int) -> tuple[Tensor, Tensor]:
    """modes (C, n, n), dynamics (T, C) -> visibilities (N,) complex, and Σ min(movie, 0)² as a scalar."""
    (frames, components), npix = dynamics.shape, modes.shape[1]
    strips = blocks(npix, _TILE)
    vis, negativity = modes.new_empty(strips, rows, dtype=torch.complex64), modes.new_empty(strips, frames)
    kernels.modal_forward(
        _forward_grid(frames, npix, rows),
        [modes, dynamics, *tables, torch.view_as_real(vis), negativity],
        (frames, components, npix, rows),
    )
    return add_up(vis), negativity.sum()


def modal_backward(
    grad_vis: Tensor, grad_negativity: Tensor, modes: Tensor, dynamics: Tensor, tables: list[Tensor]
) -> tuple[Tensor, Tensor]:
    """grad_vis (N,) complex, grad_negativity (scalar) -> the gradients of modes (C, n, n) and dynamics (T, C)."""
    (frames, components), npix = dynamics.shape, modes.shape[1]
    squares, component_blocks = blocks(npix, _TILE) ** 2, blocks(components, _TILE)
    splits = count_splits(squares * component_blocks, blocks(frames, _TILE))
    grad_modes, grad_dynamics = modes.new_empty(splits, *modes.shape), modes.new_empty(squares, *dynamics.shape)
    kernels.modal_backward(
        lambda tile: (squares, component_blocks, splits),
        [torch.view_as_real(grad_vis), grad_negativity, modes, dynamics, *tables, grad_modes, grad_dynamics],
        (frames, components, npix),
    )
    return add_up(grad_modes), add_up(grad_dynamics)
