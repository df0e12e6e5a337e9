"""Geometry that is checked once and used at every step. A back end builds its own tables on its first call."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ndmd_fast import kernels
from ndmd_fast.errors import InputError
from ndmd_fast.ops.checks import as_tensor


@dataclass(frozen=True, eq=False)
class _Plan:
    rows: int
    frames: int
    device: torch.device
    _tables: dict[Any, list[Tensor]] = field(default_factory=dict, init=False, repr=False)


@dataclass(frozen=True, eq=False)
class FourierPlan(_Plan):
    """Where each frame of npix × npix pixels is sampled in the Fourier plane."""

    u_cycles_per_pixel: np.ndarray
    v_cycles_per_pixel: np.ndarray
    frame_offsets: np.ndarray
    npix: int

    def tables(self, backend: str, dtype: torch.dtype) -> list[Tensor]:
        if (backend, dtype) not in self._tables:
            self._tables[backend, dtype] = kernels.linear_kernels(backend, dtype).prepare_fourier(
                self.u_cycles_per_pixel, self.v_cycles_per_pixel, self.frame_offsets, self.npix, dtype, self.device
            )
        return self._tables[backend, dtype]


@dataclass(frozen=True, eq=False)
class SamplePlan(_Plan):
    """The point and the frame of each sample."""

    point_index: np.ndarray
    frame_index: np.ndarray
    points: int

    def tables(self, backend: str, dtype: torch.dtype) -> list[Tensor]:
        if (backend, dtype) not in self._tables:
            self._tables[backend, dtype] = kernels.linear_kernels(backend, dtype).prepare_samples(
                self.point_index, self.frame_index, self.points, self.frames, self.device
            )
        return self._tables[backend, dtype]


@dataclass(frozen=True, eq=False)
class GainPlan(_Plan):
    """The two stations and the frame of each visibility."""

    station1: np.ndarray
    station2: np.ndarray
    frame_offsets: np.ndarray
    stations: int
    frame_index: Tensor  # (N,), on the device

    def tables(self, backend: str) -> list[Tensor]:
        if backend not in self._tables:
            self._tables[backend] = kernels.gain_kernels(backend).prepare_gains(
                self.station1, self.station2, self.frame_offsets, self.stations, self.device
            )
        return self._tables[backend]


def _column(name: str, values: ArrayLike | Tensor, dtype: type, rows: int | None = None) -> np.ndarray:
    """A private one-dimensional copy: compiled kernels trust a plan, so the caller must not be able to change it."""
    if hasattr(values, "__dlpack__") and not isinstance(values, np.ndarray):
        values = as_tensor(name, values)
    array = values.numpy(force=True) if isinstance(values, Tensor) else np.asarray(values)
    if array.ndim != 1 or rows not in (None, len(array)):
        raise InputError(f"{name} has shape {array.shape}, but must have shape ({'N' if rows is None else rows},)")
    if array.size and not np.can_cast(array.dtype, dtype, "same_kind"):
        raise InputError(f"{name} holds {array.dtype}; convert it to {dtype.__name__}")
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds NaN or infinity; drop those rows")
    return np.array(array, dtype=dtype, order="C")


def _indices(name: str, values: ArrayLike | Tensor, count: int, rows: int | None = None) -> np.ndarray:
    index = _column(name, values, np.int64, rows)
    if index.size and not 0 <= index.min() <= index.max() < count:
        raise InputError(f"{name} runs from {index.min()} to {index.max()}, but must lie in 0 to {count - 1}")
    return index


def _offsets(values: ArrayLike | Tensor, rows: int) -> np.ndarray:
    offsets = _column("frame_offsets", values, np.int64)
    if len(offsets) < 2 or offsets[0] != 0 or offsets[-1] != rows or (np.diff(offsets) < 0).any():
        raise InputError(f"frame_offsets must rise from 0 to the number of rows, {rows}, with one entry a frame more")
    return offsets


def _count(name: str, value: int) -> int:
    if not isinstance(value, int | np.integer) or value < 1:
        raise InputError(f"{name} must be a whole number of at least 1, not {value!r}")
    return int(value)


def _indexed(device: torch.device | str) -> torch.device:
    """The device as tensors report it: "cuda" becomes "cuda:0"."""
    return torch.empty(0, device=device).device


def plan_fourier(
    u_cycles_per_pixel: ArrayLike | Tensor,
    v_cycles_per_pixel: ArrayLike | Tensor,
    frame_offsets: ArrayLike | Tensor,
    npix: int,
    *,
    device: torch.device | str = "cpu",
) -> FourierPlan:
    """Plan a transform in which frame t owns rows frame_offsets[t] to frame_offsets[t + 1]. It may own none."""
    u = _column("u_cycles_per_pixel", u_cycles_per_pixel, np.float64)
    v = _column("v_cycles_per_pixel", v_cycles_per_pixel, np.float64, len(u))
    offsets = _offsets(frame_offsets, len(u))
    return FourierPlan(len(u), len(offsets) - 1, _indexed(device), u, v, offsets, _count("npix", npix))


def plan_samples(
    point_index: ArrayLike | Tensor,
    frame_index: ArrayLike | Tensor,
    points: int,
    frames: int,
    *,
    device: torch.device | str = "cpu",
) -> SamplePlan:
    """Plan the samples movie[frame_index, point_index]. They may come in any order, and repeat."""
    points, frames = _count("points", points), _count("frames", frames)
    point = _indices("point_index", point_index, points)
    frame = _indices("frame_index", frame_index, frames, len(point))
    return SamplePlan(len(point), frames, _indexed(device), point, frame, points)


def plan_gains(
    station1: ArrayLike | Tensor,
    station2: ArrayLike | Tensor,
    frame_offsets: ArrayLike | Tensor,
    stations: int,
    *,
    device: torch.device | str = "cpu",
) -> GainPlan:
    """Plan one gain for each station and frame. A baseline may repeat in a frame, in either direction."""
    stations = _count("stations", stations)
    first = _indices("station1", station1, stations)
    second = _indices("station2", station2, stations, len(first))
    if (first == second).any():
        raise InputError("station1 equals station2 in some rows; drop these autocorrelations")
    offsets = _offsets(frame_offsets, len(first))
    frames = len(offsets) - 1
    frame_index = torch.from_numpy(np.repeat(np.arange(frames), np.diff(offsets))).to(device)
    return GainPlan(len(first), frames, _indexed(device), first, second, offsets, stations, frame_index)
