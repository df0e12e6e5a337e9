"""Spatial functions that are products of one function of x and one of y."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy import sparse

from ndmd_fast.host import silenced
from ndmd_fast.model import pixel_centres


@dataclass(frozen=True)
class Axis:
    """Smooth functions of one coordinate, orthonormal over some nodes, from coarse to fine.

    They are the eigenfunctions of a Matérn-5/2 process. Unlike cosines, they impose nothing at the data's edges.
    """

    wavenumbers: np.ndarray
    mixing: np.ndarray  # (2Q, K), on cosines and sines
    nodes: np.ndarray
    spacing: float
    periodic: bool

    @classmethod
    def build(cls, nodes: np.ndarray, count: int, spacing: float | None = None, period: float | None = None) -> Axis:
        """`count` functions over sorted `nodes`, with no detail finer than `spacing`. `period` closes the axis."""
        span = float(nodes[-1] - nodes[0])
        if count == 1 or span == 0:
            return cls(np.zeros(1), np.array([[1.0], [0.0]]), nodes, 1.0, False)
        spacing, length = spacing or span / (count - 1), period or 2 * span
        wavenumbers = 2 * np.pi / length * np.arange(int(0.5 * length / spacing) + 2)
        spread = np.repeat((1 + (0.15 * span * wavenumbers) ** 2) ** -1.5, 2)
        features = _waves(nodes, wavenumbers) * spread / len(nodes) ** 0.5
        _, strength, vectors = np.linalg.svd(features, full_matrices=False)
        count = min(count, int((strength > 1e-13 * strength[0]).sum()))
        mixing = spread[:, None] * vectors[:count].T / strength[:count]
        return cls(wavenumbers, mixing, nodes, spacing, period is not None)

    def __len__(self) -> int:
        return self.mixing.shape[1]

    def at(self, positions: np.ndarray) -> np.ndarray:
        """(n, K) values. Past the data they level off within a step, where the fine functions would shoot away."""
        if not self.periodic:
            inside = positions.clip(self.nodes[0], self.nodes[-1])
            positions = inside + self.spacing * np.tanh((positions - inside) / self.spacing)
        return _waves(positions, self.wavenumbers) @ self.mixing

    def bumps(self, count: int) -> np.ndarray:
        """(count, k) coefficients of evenly spaced bumps of unit norm, much like quadratic B-splines."""
        orders = np.arange(min(len(self), round(1.5 * count)))
        centres = np.linspace(self.nodes[0], self.nodes[-1], 2 * count + 1)[1::2]
        bumps = self.at(centres)[:, orders] * np.sinc(orders / (2 * count)) ** 3
        return bumps / np.linalg.norm(bumps, axis=1, keepdims=True)

    def spline(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Cubic B-spline coefficients (n, K) of the functions, and the four knots and weights of each position."""
        step = self.spacing / 1.5
        place = (positions - positions.min()) / step + 1
        first = np.floor(place).astype(np.int64)
        knots = positions.min() + step * (np.arange(first.max() + 3) - 1)
        response = np.repeat(np.sinc(self.wavenumbers * step / (2 * np.pi)) ** 4, 2)
        f = (place - first)[:, None]
        weights = np.concatenate([(1 - f) ** 3, 3 * f**3 - 6 * f**2 + 4, 3 * (f + f**2 - f**3) + 1, f**3], axis=1) / 6
        return _waves(knots, self.wavenumbers) / response @ self.mixing, first[:, None] + np.arange(-1, 3), weights


class SeparableSpace:
    """Products of the functions of two axes, in each of some channels: coefficients have the `shape` (C, Ky, Kx).

    The observed points are the grid `y` × `x`, row by row, or with `scattered` the pairs (x[i], y[i]).
    """

    def __init__(
        self,
        axes: tuple[Axis, Axis],
        y: np.ndarray,
        x: np.ndarray,
        lattice: tuple[int, int],
        device: torch.device,
        *,
        scattered: bool = False,
        channels: int = 1,
    ) -> None:
        self.axes, self.lattice, self.device = axes, lattice, device
        self.shape = (channels, len(axes[0]), len(axes[1]))
        self._interpolation = None
        if scattered:
            (rows, row_knots, row_weights), (columns, knots, weights) = axes[0].spline(y), axes[1].spline(x)
            matrix = sparse.csr_matrix(
                (
                    (row_weights[:, :, None] * weights[:, None]).ravel(),
                    (row_knots[:, :, None] * len(columns) + knots[:, None]).ravel(),
                    16 * np.arange(len(x) + 1),
                ),
                shape=(len(x), len(rows) * len(columns)),
            )
            self._interpolation = (_sparse_tensor(matrix, device), _sparse_tensor(matrix.T.tocsr(), device))
        else:
            rows, columns = axes[0].at(y), axes[1].at(x)
        self._rows, self._columns = self.tensor(rows), self.tensor(columns)

    def expand(self, coefficients: torch.Tensor) -> torch.Tensor:
        """(J, C, Ky, Kx) -> (J, C × P) values at the observed points; differentiable."""
        values = (self._rows @ (coefficients @ self._columns.T)).flatten(2).flatten(0, 1)
        if self._interpolation is not None:
            values = _SparseProduct.apply(values.T, *self._interpolation).T
        return values.reshape(len(coefficients), -1)

    def analyse(self, images: torch.Tensor) -> torch.Tensor:
        """The coefficients of images (..., ny, nx) on the grid that the axes were built for."""
        return self._rows.T @ (images @ self._columns) / (len(self._rows) * len(self._columns))

    def on_lattice(self, coefficients: torch.Tensor, shape: tuple[int, int]) -> torch.Tensor:
        """(..., Ky, Kx) -> (..., *shape) values at the pixel centres of a lattice on [-1, 1]²."""
        rows, columns = (self.tensor(axis.at(lattice_axis(n))) for axis, n in zip(self.axes, shape, strict=True))
        return rows @ (coefficients @ columns.T)

    def tensor(self, values: np.ndarray) -> torch.Tensor:
        return torch.as_tensor(np.ascontiguousarray(values), dtype=torch.float32, device=self.device)


class _SparseProduct(torch.autograd.Function):
    """A sparse product whose transpose is made once. Torch would sort it again in every backward pass."""

    @staticmethod
    def forward(ctx: Any, values: torch.Tensor, matrix: torch.Tensor, transpose: torch.Tensor) -> torch.Tensor:
        ctx.transpose = transpose
        return matrix @ values.contiguous()

    @staticmethod
    def backward(ctx: Any, gradient: torch.Tensor) -> tuple[torch.Tensor, None, None]:
        return ctx.transpose @ gradient.contiguous(), None, None


def _sparse_tensor(matrix: sparse.csr_matrix, device: torch.device) -> torch.Tensor:
    with silenced(UserWarning):  # that sparse tensors are in beta
        return torch.sparse_csr_tensor(
            torch.as_tensor(matrix.indptr),
            torch.as_tensor(matrix.indices),
            torch.as_tensor(matrix.data, dtype=torch.float32),
            matrix.shape,
            device=device,
            check_invariants=False,
        )


def lattice_axis(count: int) -> np.ndarray:
    return pixel_centres(count).numpy()


def _waves(positions: np.ndarray, wavenumbers: np.ndarray) -> np.ndarray:
    return np.exp(1j * np.outer(positions, wavenumbers)).view(float)
