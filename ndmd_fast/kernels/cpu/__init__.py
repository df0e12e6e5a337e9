"""The compiled CPU kernels of csrc/cpu, with the signatures of `kernels.reference`.

The extension takes raw addresses, so every tensor must be dense and stay referenced until the call returns.
"""

import os
from importlib import import_module
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ndmd_fast.errors import InputError
from ndmd_fast.kernels.cpu import gridding
from ndmd_fast.kernels.reference import gains
from ndmd_fast.kernels.threads import kernel_threads

LEVELS = ("baseline", "avx2", "avx512")
# Above this share of the movie, making all of it is quicker than one dot product for each sample.
_DENSE_COVERAGE = 0.18
_GRIDDING_BELOW = 0.8  # of the direct sum's time, since that is exact and is fused with the synthesis

native = import_module(f"{__name__}._native")


def widest_level() -> Any:
    """The widest instruction set that this processor has and NDMD_CPU_LEVEL allows."""
    cap = os.environ.get("NDMD_CPU_LEVEL", "").strip().lower() or LEVELS[-1]
    if cap not in LEVELS:
        raise InputError(f"NDMD_CPU_LEVEL={cap} is unknown; unset it, or choose one of {', '.join(LEVELS)}")
    return next(native.levels[name] for name in LEVELS[LEVELS.index(cap) :: -1] if name in native.levels)


level = widest_level()


def address(array: np.ndarray) -> int:
    return int(array.__array_interface__["data"][0])


def unavailable(device: torch.device) -> str | None:
    return None if device.type == "cpu" else "its kernels run on the CPU only"


def describe() -> str:
    return f"C++ kernels, {level.name}, threads: {kernel_threads()}"


def gridding_pays(frame_offsets: np.ndarray, npix: int) -> bool:
    """The choice rests on sizes alone, so that the number of threads cannot change a result."""
    frames, rows = int(np.count_nonzero(np.diff(frame_offsets))), int(frame_offsets[-1])
    return bool(level.gridded_work(npix, frames, rows) < _GRIDDING_BELOW * rows * npix**2)


def prepare_fourier(
    u: np.ndarray, v: np.ndarray, frame_offsets: np.ndarray, npix: int, dtype: torch.dtype, device: torch.device
) -> list[Tensor]:
    if gridding_pays(frame_offsets, npix):
        return gridding.prepare_fourier(level, u, v, frame_offsets, npix)
    return [phase_table(u, v, npix), torch.tensor(frame_offsets, device=device)]


def phase_table(u: np.ndarray, v: np.ndarray, npix: int) -> Tensor:
    """For dense float64 arrays, in cycles per pixel."""
    phases = torch.empty(len(u), level.phase_row_length(npix), dtype=torch.float32, device="cpu")
    level.fill_phases(u.ctypes.data, v.ctypes.data, len(u), npix, phases.data_ptr())
    return phases


def _fourier_plan(tables: list[Tensor], frames: int, npix: int) -> tuple[int, ...]:
    return tables[0].data_ptr(), tables[1].data_ptr(), frames, npix


def _model(modes: Tensor, dynamics: Tensor) -> tuple[int, ...]:
    frames, components = dynamics.shape
    return modes.data_ptr(), dynamics.data_ptr(), components, modes.numel() // components, frames


def nudft_forward(frames: Tensor, tables: list[Tensor], rows: int) -> Tensor:
    if gridding.made(tables):
        return gridding.nudft_forward(level, frames, tables, rows)
    vis = frames.new_empty(rows, dtype=torch.complex64)
    plan = _fourier_plan(tables, *frames.shape[:2])
    level.nudft_forward(plan, frames.data_ptr(), vis.data_ptr(), kernel_threads())
    return vis


def nudft_backward(grad_vis: Tensor, tables: list[Tensor], frames: int, npix: int) -> Tensor:
    if gridding.made(tables):
        return gridding.nudft_backward(level, grad_vis, tables, frames, npix)
    grad_frames = tables[0].new_empty(frames, npix, npix)
    plan = _fourier_plan(tables, frames, npix)
    level.nudft_backward(plan, grad_vis.data_ptr(), grad_frames.data_ptr(), kernel_threads())
    return grad_frames


def modal_forward(modes: Tensor, dynamics: Tensor, tables: list[Tensor], rows: int) -> tuple[Tensor, Tensor]:
    if gridding.made(tables):
        return gridding.modal_forward(level, modes, dynamics, tables, rows)
    vis, negativity = modes.new_empty(rows, dtype=torch.complex64), modes.new_empty(())
    plan = _fourier_plan(tables, dynamics.shape[0], modes.shape[1])
    level.modal_forward(plan, _model(modes, dynamics), vis.data_ptr(), negativity.data_ptr(), kernel_threads())
    return vis, negativity


def modal_backward(
    grad_vis: Tensor, grad_negativity: Tensor, modes: Tensor, dynamics: Tensor, tables: list[Tensor]
) -> tuple[Tensor, Tensor]:
    if gridding.made(tables):
        return gridding.modal_backward(level, grad_vis, grad_negativity, modes, dynamics, tables)
    grads = modes.new_empty(modes.shape), dynamics.new_empty(dynamics.shape)
    plan = _fourier_plan(tables, dynamics.shape[0], modes.shape[1])
    buffers = map(Tensor.data_ptr, (grad_vis, grad_negativity, *grads))
    level.modal_backward(plan, _model(modes, dynamics), *buffers, kernel_threads())
    return grads


def prepare_samples(
    point_index: np.ndarray, frame_index: np.ndarray, points: int, frames: int, device: torch.device
) -> list[Tensor]:
    dense = len(point_index) >= _DENSE_COVERAGE * points * frames
    width = native.DENSE_PANEL if dense else native.SPARSE_PANEL
    if max(len(point_index), frames * width) >= 2**31:
        raise InputError(
            f"the cpu back end takes under 2³¹ samples and {2**31 // width:,} frames; use backend='reference'"
        )
    panel, point_in_panel = np.divmod(point_index, width)
    place = frame_index * width + point_in_panel
    row = np.argsort(panel * (frames * width) + place, kind="stable")
    offsets = np.concatenate([[0], np.bincount(panel, minlength=-(-points // width)).cumsum()])
    tables = row.astype(np.int32), place[row].astype(np.int32), offsets.astype(np.int64), np.array(dense)
    return [torch.from_numpy(table) for table in tables]


def _sample_plan(tables: list[Tensor]) -> tuple[int, ...]:
    return *map(Tensor.data_ptr, tables[:3]), bool(tables[3])


def samples_forward(modes: Tensor, dynamics: Tensor, tables: list[Tensor], rows: int) -> Tensor:
    values = modes.new_empty(rows)
    level.samples_forward(_sample_plan(tables), _model(modes, dynamics), values.data_ptr(), kernel_threads())
    return values


def samples_backward(
    grad_values: Tensor, modes: Tensor, dynamics: Tensor, tables: list[Tensor]
) -> tuple[Tensor, Tensor]:
    grads = modes.new_empty(modes.shape), dynamics.new_empty(dynamics.shape)
    buffers = map(Tensor.data_ptr, (grad_values, *grads))
    level.samples_backward(_sample_plan(tables), _model(modes, dynamics), *buffers, kernel_threads())
    return grads


def prepare_gains(
    station1: np.ndarray, station2: np.ndarray, frame_offsets: np.ndarray, stations: int, device: torch.device
) -> list[Tensor]:
    baselines = np.stack([station1, station2], 1).astype(np.int32)
    return [torch.from_numpy(baselines), torch.tensor(frame_offsets, device=device)]


def solve_gains(
    model: Tensor,
    observed: Tensor,
    sigma: Tensor,
    amplitude_prior: Tensor,
    phase_prior: Tensor,
    start: Tensor | None,
    tables: list[Tensor],
    frames: int,
    iterations: int,
) -> tuple[Tensor, ...]:
    stations = amplitude_prior.shape[0]
    problem = (
        model.data_ptr(),
        model.dtype == torch.complex128,
        *map(Tensor.data_ptr, (observed, sigma, amplitude_prior, phase_prior)),
        0 if start is None else start.data_ptr(),
        *map(Tensor.data_ptr, tables),
        frames,
        stations,
        iterations,
    )
    solution = gains.empty_solution(model, frames, stations)
    level.solve_gains(gains.SETTINGS, problem, tuple(map(Tensor.data_ptr, solution)), kernel_threads())
    return solution
