"""The Fourier kernels for crowded frames (csrc/cpu/gridding.hpp). `level` is the instruction set that runs them."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ndmd_fast.kernels.threads import kernel_threads

_BATCH_FRAMES, _BATCH_PIXELS = 16, 1 << 18  # of the movie at a time, whichever is more


def prepare_fourier(level: Any, u: np.ndarray, v: np.ndarray, frame_offsets: np.ndarray, npix: int) -> list[Tensor]:
    """-> the stencils as bytes, the FFT's table, and the frames' offsets."""
    stencils = torch.empty(len(u), level.STENCIL_BYTES, dtype=torch.uint8, device="cpu")
    table = torch.empty(level.grid_table_floats(npix), dtype=torch.float32, device="cpu")
    offsets = torch.tensor(frame_offsets, device="cpu")
    places = u.ctypes.data, v.ctypes.data, offsets.data_ptr(), len(offsets) - 1
    level.fill_stencils(*places, npix, stencils.data_ptr(), table.data_ptr())
    return [stencils, table, offsets]


def made(tables: list[Tensor]) -> bool:
    """Whether these tables are this module's, and not the direct kernels'."""
    return tables[0].dtype is torch.uint8


def _plan(tables: list[Tensor], first: int, frames: Tensor) -> tuple[int, ...]:
    stencils, table, offsets = tables
    return stencils.data_ptr(), table.data_ptr(), offsets.data_ptr() + first * offsets.itemsize, *frames.shape[:2]


def _forward(level: Any, tables: list[Tensor], first: int, frames: Tensor, vis: Tensor) -> Tensor:
    """Fills the rows of `vis` that belong to `frames`, which begin at frame `first` of the plan."""
    level.gridded_forward(_plan(tables, first, frames), frames.data_ptr(), vis.data_ptr(), kernel_threads())
    return vis


def _adjoint(level: Any, tables: list[Tensor], first: int, vis: Tensor, frames: Tensor) -> Tensor:
    level.gridded_backward(_plan(tables, first, frames), vis.data_ptr(), frames.data_ptr(), kernel_threads())
    return frames


def nudft_forward(level: Any, frames: Tensor, tables: list[Tensor], rows: int) -> Tensor:
    return _forward(level, tables, 0, frames, frames.new_empty(rows, dtype=torch.complex64))


def nudft_backward(level: Any, grad_vis: Tensor, tables: list[Tensor], frames: int, npix: int) -> Tensor:
    return _adjoint(level, tables, 0, grad_vis, tables[1].new_empty(frames, npix, npix))


def _movie_batches(modes: Tensor, dynamics: Tensor) -> Iterator[tuple[slice, Tensor]]:
    frames = max(_BATCH_FRAMES, _BATCH_PIXELS // modes.shape[1] ** 2)
    movie = modes.new_empty(min(frames, len(dynamics)), *modes.shape[1:])  # fresh pages cost more than the product
    for first in range(0, len(dynamics), frames):
        weights = dynamics[first : first + frames]
        torch.mm(weights, modes.flatten(1), out=movie[: len(weights)].flatten(1))
        yield slice(first, first + frames), movie[: len(weights)]


def modal_forward(
    level: Any, modes: Tensor, dynamics: Tensor, tables: list[Tensor], rows: int
) -> tuple[Tensor, Tensor]:
    vis, negativity = modes.new_empty(rows, dtype=torch.complex64), modes.new_zeros(())
    for batch, movie in _movie_batches(modes, dynamics):
        _forward(level, tables, batch.start, movie, vis)
        negativity += movie.clamp_(max=0).square_().sum()
    return vis, negativity


def modal_backward(
    level: Any, grad_vis: Tensor, grad_negativity: Tensor, modes: Tensor, dynamics: Tensor, tables: list[Tensor]
) -> tuple[Tensor, Tensor]:
    grad_modes, grad_dynamics = modes.new_zeros(modes.shape), dynamics.new_empty(dynamics.shape)
    for batch, movie in _movie_batches(modes, dynamics):
        grad_movie = _adjoint(level, tables, batch.start, grad_vis, torch.empty_like(movie))
        grad_movie.addcmul_(movie.clamp_(max=0), 2 * grad_negativity)
        grad_modes.flatten(1).addmm_(dynamics[batch].T, grad_movie.flatten(1))
        grad_dynamics[batch] = grad_movie.flatten(1) @ modes.flatten(1).T
    return grad_modes, grad_dynamics
