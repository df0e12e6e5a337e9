"""The non-uniform DFT of ragged frames, V = Σ I exp(+2πi(ux + vy)), as two separable products.

Column 0 is east and row 0 north: x = (n − 1)/2 − column and y = (n − 1)/2 − row, in pixels.
"""

import numpy as np
import torch
from torch import Tensor

from ndmd_fast.kernels.reference.synthesis import grid_backward, grid_forward


def prepare_fourier(
    u: np.ndarray, v: np.ndarray, frame_offsets: np.ndarray, npix: int, dtype: torch.dtype, device: torch.device
) -> list[Tensor]:
    """u, v (N,) float64 in cycles per pixel, frame_offsets (T + 1,) int64 -> phase tables in padded blocks.

    Each frame has at least one block. A crowded frame gets several, so that it does not inflate all the others.
    """
    counts = np.diff(frame_offsets)
    width = int(max(1, min(counts.max(), np.ceil(2 * counts.mean()))))
    blocks = np.maximum(1, -(-counts // width))
    first_slot = (np.cumsum(blocks) - blocks) * width
    slot = np.arange(len(u)) + np.repeat(first_slot - frame_offsets[:-1], counts)
    position = (npix - 1) / 2 - np.arange(npix)

    def phase_table(frequency: np.ndarray) -> Tensor:
        padded = np.zeros(blocks.sum() * width)
        padded[slot] = frequency
        phases = np.exp(2j * np.pi * padded.reshape(-1, 1, width) * position[:, None])
        return torch.from_numpy(phases).to(dtype.to_complex())

    east = torch.view_as_real(phase_table(u)).flatten(2)  # (blocks, n, 2 × width)
    block_frame = np.repeat(np.arange(len(counts)), blocks)
    tables = east, phase_table(v), torch.from_numpy(slot), torch.from_numpy(block_frame)
    return [table.to(device) for table in tables]


def nudft_forward(frames: Tensor, tables: list[Tensor], rows: int) -> Tensor:
    """frames (T, n, n) -> visibilities (N,) complex."""
    east, north, slot, block_frame = tables
    images = frames if len(block_frame) == len(frames) else frames[block_frame]
    by_row = torch.view_as_complex(torch.bmm(images, east).unflatten(2, (-1, 2)))
    return by_row.mul_(north).sum(1).view(-1).index_select(0, slot)


def nudft_backward(grad_vis: Tensor, tables: list[Tensor], frames: int, npix: int) -> Tensor:
    """grad_vis (N,) complex -> the gradient of the frames (T, n, n): the real part of the adjoint transform."""
    east, north, slot, block_frame = tables
    blocks, _, width = north.shape
    padded = grad_vis.new_zeros(blocks * width).index_copy_(0, slot, grad_vis)
    by_row = torch.view_as_real(padded.view(blocks, 1, width) * north.conj_physical()).flatten(2)
    images = torch.bmm(by_row, east.mT)
    return images if blocks == frames else images.new_zeros(frames, npix, npix).index_add_(0, block_frame, images)


def modal_forward(modes: Tensor, dynamics: Tensor, tables: list[Tensor], rows: int) -> tuple[Tensor, Tensor]:
    """modes (C, n, n), dynamics (T, C) -> visibilities (N,) complex, and Σ min(movie, 0)² as a scalar."""
    movie = grid_forward(modes.flatten(1), dynamics)
    vis = nudft_forward(movie.unflatten(1, modes.shape[1:]), tables, rows)
    return vis, movie.clamp_(max=0).square_().sum()


def modal_backward(
    grad_vis: Tensor, grad_negativity: Tensor, modes: Tensor, dynamics: Tensor, tables: list[Tensor]
) -> tuple[Tensor, Tensor]:
    """grad_vis (N,) complex, grad_negativity (scalar) -> the gradients of modes (C, n, n) and dynamics (T, C)."""
    flat = modes.flatten(1)
    grad_movie = nudft_backward(grad_vis, tables, len(dynamics), modes.shape[1]).flatten(1)
    grad_movie.addcmul_(grid_forward(flat, dynamics).clamp_(max=0), 2 * grad_negativity)
    grad_modes, grad_dynamics = grid_backward(grad_movie, flat, dynamics)
    return grad_modes.view(modes.shape), grad_dynamics
