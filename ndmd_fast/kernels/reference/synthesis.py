"""Modal synthesis, movie[t, p] = Σ_c dynamics[t, c] modes[c, p], everywhere or at scattered samples."""

import numpy as np
import torch
from torch import Tensor

# A matrix product is this many times cheaper for each entry than gathering the two rows of a sample.
_DENSE_ADVANTAGE = 32


def grid_forward(modes: Tensor, dynamics: Tensor) -> Tensor:
    """modes (C, P), dynamics (T, C) -> movie (T, P)."""
    return dynamics @ modes


def grid_backward(grad_movie: Tensor, modes: Tensor, dynamics: Tensor) -> tuple[Tensor, Tensor]:
    """grad_movie (T, P) -> the gradients of modes (C, P) and dynamics (T, C)."""
    return dynamics.T @ grad_movie, grad_movie @ modes.T


def prepare_samples(
    point_index: np.ndarray, frame_index: np.ndarray, points: int, frames: int, device: torch.device
) -> list[Tensor]:
    """Indices (N,) int64, in any order -> one index into the movie if it is well covered, or else both."""
    dense = points * frames <= _DENSE_ADVANTAGE * len(point_index)
    indices = [frame_index * points + point_index] if dense else [point_index, frame_index]
    return [torch.tensor(index, device=device) for index in indices]


def samples_forward(modes: Tensor, dynamics: Tensor, tables: list[Tensor], rows: int) -> Tensor:
    """modes (C, P), dynamics (T, C) -> values (N,)."""
    if len(tables) == 1:
        return grid_forward(modes, dynamics).view(-1).index_select(0, tables[0])
    point, frame = tables
    return (modes.T.contiguous()[point] * dynamics[frame]).sum(1)


def samples_backward(
    grad_values: Tensor, modes: Tensor, dynamics: Tensor, tables: list[Tensor]
) -> tuple[Tensor, Tensor]:
    """grad_values (N,) -> the gradients of modes (C, P) and dynamics (T, C)."""
    frames, points = len(dynamics), modes.shape[1]
    if len(tables) == 1:
        grad_movie = modes.new_zeros(frames * points).index_add_(0, tables[0], grad_values)
        return grid_backward(grad_movie.view(frames, points), modes, dynamics)
    point, frame = tables
    by_point, weight = modes.T.contiguous(), grad_values[:, None]
    grad_by_point = torch.zeros_like(by_point).index_add_(0, point, weight * dynamics[frame])
    return grad_by_point.T.contiguous(), torch.zeros_like(dynamics).index_add_(0, frame, weight * by_point[point])
