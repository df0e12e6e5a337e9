"""The visibilities of many still images at the same rows. They share one gridding, so a row costs 49 look-ups."""

import math

import numpy as np
import torch
from torch import Tensor

# An "exponential of a semicircle" of this many cells, on a grid twice as fine as the image needs, errs by 10⁻⁶.
_SUPPORT, _OVERSAMPLING = 7, 2
_STEEPNESS = 2.3 * _SUPPORT
_MOST_CELLS = 1 << 20  # of all the images that are gridded at once


class Responder:
    """For rows at `u` and `v` in cycles per pixel, with the signs and the pixel order of `ops.nudft`."""

    def __init__(self, u: np.ndarray, v: np.ndarray, npix: int, device: torch.device):
        (across, x_cells, x_weights), (down, y_cells, y_weights) = (_axis(each, npix) for each in (u, v))
        self._across = torch.view_as_real(torch.tensor(across.T.copy(), device=device)).flatten(1)
        self._down = torch.tensor(down, device=device)
        self._cells, self._weights = (
            torch.tensor(table.reshape(len(u), -1), device=device)
            for table in (
                y_cells[..., None] * len(across) + x_cells[:, None],
                y_weights[..., None] * x_weights[:, None],
            )
        )
        self._cell_count = len(across) * len(down)

    def __call__(self, images: Tensor) -> Tensor:
        """(K, n, n) -> complex (N, K)"""
        parts = [self._gridded(part) for part in images.split(max(_MOST_CELLS // self._cell_count, 1))]
        return parts[0] if len(parts) == 1 else torch.cat(parts, 1)

    def _gridded(self, images: Tensor) -> Tensor:
        by_row = torch.view_as_complex((images @ self._across).unflatten(2, (-1, 2))).permute(1, 2, 0).flatten(1)
        grid = torch.view_as_real(self._down @ by_row).view(self._cell_count, -1)
        rows = torch.nn.functional.embedding_bag(self._cells, grid, per_sample_weights=self._weights, mode="sum")
        return torch.view_as_complex(rows.unflatten(1, (-1, 2)))


def _axis(cycles: np.ndarray, npix: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The transform (cells, n) onto the part of the grid that is in use, and each row's cells and weights (N, 7)."""
    size, turns = _OVERSAMPLING * npix, np.round(cycles)
    place = (cycles - turns) * size
    cells = np.ceil(place - _SUPPORT / 2)[:, None] + np.arange(_SUPPORT)
    sign = np.where(turns * (npix - 1) % 2, -1, 1)  # an even grid's pixels lie at half integers
    weights = sign[:, None] * _kernel(cells - place[:, None])
    position = ((npix - 1) / 2 - np.arange(npix)) / size
    nodes, shares = (_SUPPORT / 2 * each for each in np.polynomial.legendre.leggauss(4 * _SUPPORT))
    taper = np.cos(2 * math.pi * position[:, None] * nodes) @ (shares * _kernel(nodes))
    transform = np.exp(2j * math.pi * np.arange(cells.min(), cells.max() + 1)[:, None] * position) / taper
    return transform.astype(np.complex64), (cells - cells.min()).astype(np.int32), weights.astype(np.float32)


def _kernel(cells: np.ndarray) -> np.ndarray:
    return np.exp(_STEEPNESS * (np.sqrt(np.maximum(1 - (2 * cells / _SUPPORT) ** 2, 0)) - 1))
