"""Tables, outputs and launch of the CUDA gain solver."""

import warnings

import numpy as np
import torch
from torch import Tensor

from ndmd_fast.kernels import reference
from ndmd_fast.kernels.cuda import launchers
from ndmd_fast.kernels.reference.gains import empty_solution


def prepare_gains(
    station1: np.ndarray, station2: np.ndarray, frame_offsets: np.ndarray, stations: int, device: torch.device
) -> list[Tensor]:
    """The reference's tables, then the rows sorted by frame and baseline, and the frames' offsets."""
    tables = reference.prepare_gains(station1, station2, frame_offsets, stations, device)
    if stations > launchers.MOST_STATIONS:
        message = (
            f"The CUDA gain solver holds at most {launchers.MOST_STATIONS} stations in shared memory, so these "
            f"{stations} are solved by the slower plain-torch solver, still on {device}"
        )
        warnings.warn(message, RuntimeWarning, stacklevel=2)
        return tables
    frame = np.repeat(np.arange(len(frame_offsets) - 1), np.diff(frame_offsets))
    order = np.lexsort((np.minimum(station1, station2), np.maximum(station1, station2), frame))
    return [*tables, *(torch.tensor(table, dtype=torch.int64, device=device) for table in (order, frame_offsets))]


def solve_gains(
    model: Tensor,  # (N,) complex64 or complex128
    observed: Tensor,  # (N,) complex128
    sigma: Tensor,  # (N,) float64
    amplitude_prior: Tensor,  # (S,) float64
    phase_prior: Tensor,  # (S,) float64
    start: Tensor | None,  # (T, S) complex128
    tables: list[Tensor],
    frames: int,
    iterations: int,
) -> tuple[Tensor, ...]:
    """The six fields of `ops.GainSolution`, then the gradient of each row's frame loss, shaped and typed as `model`."""
    stations = len(amplitude_prior)
    data = observed, sigma, amplitude_prior, phase_prior, start
    if stations > launchers.MOST_STATIONS:
        return reference.solve_gains(model, *data, tables, frames, iterations)
    _, pair, present, order, frame_offsets = tables
    *solution, gradient = empty_solution(observed, frames, stations)
    inputs = model.to(torch.complex128), *data, pair, present, order, frame_offsets
    shape = frames, launchers.block_threads(stations), launchers.shared_bytes(stations)
    launchers.launch("solve_gains", shape, [*inputs, *solution, gradient], (stations, iterations))
    return *solution, gradient.to(model.dtype)
