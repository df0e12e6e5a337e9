"""Tables, outputs and grids of the synthesis kernels."""

import numpy as np
import torch
from torch import Tensor

from ndmd_fast.kernels.triton import synthesis_kernels as kernels
from ndmd_fast.kernels.triton.launch import add_up, blocks, count_splits

# A split is worth its partial result only if it sums at least this many terms.
_TERMS_PER_SPLIT = 256


def prepare_samples(
    point_index: np.ndarray, frame_index: np.ndarray, points: int, frames: int, device: torch.device
) -> list[Tensor]:
    """Indices (N,) int64, in any order -> both, then the samples' order and offsets by point, and by frame."""
    tables = [point_index, frame_index]
    for index, count in ((point_index, points), (frame_index, frames)):
        tables += [np.argsort(index, kind="stable"), np.r_[0, np.bincount(index, minlength=count).cumsum()]]
    return [torch.tensor(table, dtype=torch.int64, device=device) for table in tables]


def samples_forward(modes: Tensor, dynamics: Tensor, tables: list[Tensor], rows: int) -> Tensor:
    """modes (C, P), dynamics (T, C) -> values (N,)."""
    components, points = modes.shape
    values = modes.new_empty(rows)
    kernels.sample_products(
        lambda tile: (max(1, blocks(rows, tile["SAMPLES"])),),
        [modes.T.contiguous(), dynamics, *tables[:2], values],
        (points, len(dynamics), components, rows),
    )
    return values


def _segment_sums(weights: Tensor, table: Tensor, table_index: Tensor, order: Tensor, offsets: Tensor) -> Tensor:
    segments, components = len(offsets) - 1, table.shape[1]
    segment_blocks = blocks(segments, kernels.SEGMENTS.value)
    splits = count_splits(segment_blocks, blocks(len(weights), segment_blocks * _TERMS_PER_SPLIT))
    partials = table.new_empty(splits, segments, components)
    kernels.segment_sums(
        lambda tile: (segment_blocks, blocks(components, tile["COMPONENTS"]), splits),
        [weights, table, table_index, order, offsets, partials],
        (len(table), segments, components),
    )
    return add_up(partials)


def samples_backward(
    grad_values: Tensor, modes: Tensor, dynamics: Tensor, tables: list[Tensor]
) -> tuple[Tensor, Tensor]:
    """grad_values (N,) -> the gradients of modes (C, P) and dynamics (T, C)."""
    point, frame, *by_point = tables[:4]
    grad_modes = _segment_sums(grad_values, dynamics, frame, *by_point).T.contiguous()
    return grad_modes, _segment_sums(grad_values, modes.T.contiguous(), point, *tables[4:])
