"""The Fourier kernels for crowded frames, on ducc's non-uniform FFT, with the signatures of `kernels.reference`.

Each transform takes one thread, so its sums have one order, and ducc starts no threads to compete with torch's.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.weak import WeakTensorKeyDictionary

from ndmd_fast.kernels.cpu.sharing import share_out
from ndmd_fast.kernels.reference import grid_backward, grid_forward

_ACCURACY = 5e-6
# ducc's single precision rounds u and v too. It is used only if that moves the phase of a corner pixel by less than
# this, in radians RMS.
_ROUNDING_ALLOWED = 5e-6
# The time that ducc takes for a frame, a complex pixel and a point, in multiply-adds of the direct AVX2 kernel.
# Fitted to frames of 32² to 1024² pixels with 1,000 to 100,000 rows.
_FRAME_COST, _PIXEL_COST, _POINT_COST = 800_000, 750, 2_700
# Frames up to this size always get single precision, where a point costs less.
_SMALL_NPIX, _SMALL_POINT_SHARE = 128, 0.63
_MOVIE_BATCH_FRAMES = 8

# For each plan's table of points, and each frame, the ducc plans that no thread is using.
_IDLE_PLANS = WeakTensorKeyDictionary()


def _cost(frame_offsets: np.ndarray, npix: int, sides: int) -> float:
    frames, rows = np.count_nonzero(np.diff(frame_offsets)), int(frame_offsets[-1])
    point_cost = _POINT_COST * (_SMALL_POINT_SHARE if npix <= _SMALL_NPIX else 1)
    return float(frames * (_FRAME_COST + _PIXEL_COST * npix**2 / sides) + point_cost * rows * sides)


def cost(frame_offsets: np.ndarray, npix: int) -> float:
    """The time of a transform, in multiply-adds of the direct kernel."""
    return min(_cost(frame_offsets, npix, sides) for sides in (1, 2))


def prepare_fourier(
    u: np.ndarray, v: np.ndarray, frame_offsets: np.ndarray, npix: int, dtype: torch.dtype, device: torch.device
) -> list[Tensor]:
    """-> ducc's points (N, sides, 2), the factors (N, sides) that turn its values into visibilities, and the offsets.

    A real image wastes half of a complex FFT. Where the FFT leads the cost, its odd columns become the imaginary part
    of the even ones, and the transform Z of that half-size grid is read on two sides: V = a Z(k) + b conj Z(−k).
    """
    sides = min((1, 2), key=lambda sides: _cost(frame_offsets, npix, sides))
    # ducc's origin is the pixel at half of each length, rounded down.
    centre, columns = (npix - 1) / 2, -(-npix // sides)
    factors = np.exp(2j * np.pi * (u * (centre - columns // 2 * sides) + v * (centre - npix // 2)))[:, None]
    points = np.stack([v, sides * u], 1)[:, None]
    if sides == 2:
        factors = factors * (1 + np.exp(-2j * np.pi * u)[:, None] * [-1j, 1j]) / 2
        points = points * [[1], [-1]]
    points -= np.round(points)
    corner_phase_errors = np.pi * (points.astype(np.float32) - points) @ [npix, columns]
    if np.square(corner_phase_errors).sum() < _ROUNDING_ALLOWED**2 * corner_phase_errors.size:
        points, factors = points.astype(np.float32), factors.astype(np.complex64)
    return [torch.from_numpy(table) for table in (points, factors, frame_offsets.copy())]


def made(tables: list[Tensor]) -> bool:
    """Whether these tables are this module's, and not the direct kernels'."""
    return tables[1].is_complex()


class _Frames:
    """Transforms one frame at a time, on NumPy arrays."""

    def __init__(self, tables: list[Tensor], npix: int) -> None:
        self._points, self._factors, self._offsets = (table.numpy() for table in tables)
        self._idle = _IDLE_PLANS.setdefault(tables[0], {})
        self._npix, self._sides = npix, self._factors.shape[1]
        self._grid_shape = npix, -(-npix // self._sides)

    def _rows(self, frame: int) -> slice:
        return slice(self._offsets[frame], self._offsets[frame + 1])

    @contextmanager
    def _plan(self, frame: int) -> Iterator[Any]:
        """A ducc plan keeps state while it runs, so threads that meet on one frame get one each."""
        idle = self._idle.setdefault(frame, [])
        try:
            plan = idle.pop()
        except IndexError:
            import ducc0

            points = self._points[self._rows(frame)].reshape(-1, 2)
            plan = ducc0.nufft.plan(
                nu2u=False, coord=points, grid_shape=self._grid_shape, epsilon=_ACCURACY, nthreads=1, periodicity=1.0
            )
        yield plan
        idle.append(plan)

    def _image(self, grid: np.ndarray) -> np.ndarray:
        return grid.real if self._sides == 1 else grid.view(self._points.dtype)[:, : self._npix]

    def forward(self, frame: int, image: np.ndarray, vis: np.ndarray) -> None:
        rows = self._rows(frame)
        if rows.start == rows.stop:
            return
        grid, factors = np.zeros(self._grid_shape, self._factors.dtype), self._factors[rows]
        self._image(grid)[:] = image
        with self._plan(frame) as plan:
            values = plan.u2nu(forward=True, grid=grid).reshape(factors.shape)
        if self._sides == 1:
            np.multiply(values[:, 0], factors[:, 0], out=vis[rows])
        else:
            np.add(values[:, 0] * factors[:, 0], values[:, 1].conj() * factors[:, 1], out=vis[rows])

    def adjoint(self, frame: int, vis: np.ndarray, image: np.ndarray) -> None:
        rows = self._rows(frame)
        if rows.start == rows.stop:
            image[:] = 0
            return
        values = self._factors[rows].conj()
        for side in values.T:
            side *= vis[rows]
        np.conjugate(values[:, 1:], out=values[:, 1:])
        with self._plan(frame) as plan:
            image[:] = self._image(plan.nu2u(forward=False, points=values.reshape(-1)))


def _forward(transform: _Frames, first: int, frames: Tensor, vis: Tensor) -> None:
    images, rows = frames.detach().numpy(), vis.numpy()
    share_out(lambda index: transform.forward(first + index, images[index], rows), len(images))


def _adjoint(transform: _Frames, first: int, vis: Tensor, frames: Tensor) -> None:
    images, rows = frames.numpy(), vis.detach().numpy()
    share_out(lambda index: transform.adjoint(first + index, rows, images[index]), len(images))


def nudft_forward(frames: Tensor, tables: list[Tensor], rows: int) -> Tensor:
    vis = frames.new_empty(rows, dtype=torch.complex64)
    _forward(_Frames(tables, frames.shape[1]), 0, frames, vis)
    return vis


def nudft_backward(grad_vis: Tensor, tables: list[Tensor], frames: int, npix: int) -> Tensor:
    grad_frames = grad_vis.new_empty((frames, npix, npix), dtype=torch.float32)
    _adjoint(_Frames(tables, npix), 0, grad_vis, grad_frames)
    return grad_frames


def _movie_batches(modes: Tensor, dynamics: Tensor) -> Iterator[tuple[slice, Tensor]]:
    for first in range(0, len(dynamics), _MOVIE_BATCH_FRAMES):
        batch = slice(first, first + _MOVIE_BATCH_FRAMES)
        yield batch, grid_forward(modes.flatten(1), dynamics[batch]).unflatten(1, modes.shape[1:])


def modal_forward(modes: Tensor, dynamics: Tensor, tables: list[Tensor], rows: int) -> tuple[Tensor, Tensor]:
    transform = _Frames(tables, modes.shape[1])
    vis, negativity = modes.new_empty(rows, dtype=torch.complex64), modes.new_zeros(())
    for batch, movie in _movie_batches(modes, dynamics):
        _forward(transform, batch.start, movie, vis)
        negativity += movie.clamp_(max=0).square_().sum()
    return vis, negativity


def modal_backward(
    grad_vis: Tensor, grad_negativity: Tensor, modes: Tensor, dynamics: Tensor, tables: list[Tensor]
) -> tuple[Tensor, Tensor]:
    transform = _Frames(tables, modes.shape[1])
    grad_modes, grad_dynamics = modes.new_zeros(modes.shape), dynamics.new_empty(dynamics.shape)
    for batch, movie in _movie_batches(modes, dynamics):
        grad_movie = torch.empty_like(movie)
        _adjoint(transform, batch.start, grad_vis, grad_movie)
        grad_movie.addcmul_(movie.clamp_(max=0), 2 * grad_negativity)
        share, grad_dynamics[batch] = grid_backward(grad_movie.flatten(1), modes.flatten(1), dynamics[batch])
        grad_modes += share.view(modes.shape)
    return grad_modes, grad_dynamics
