"""The dense search's normal equations, in float64. Symmetric matrices are held in their upper triangle.

Two atoms (see `atoms`) meet only at the difference and the sum of their frequencies, their two *beats*.
"""

from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from ndmd_fast.kernels.reference.atoms import Vector, atom_projection, atom_trajectories, strongest_atoms  # noqa: F401
from ndmd_fast.kernels.reference.grams import frame_grams, power_left, weighted_sums  # noqa: F401
from ndmd_fast.kernels.reference.orbits import unexplained_power  # noqa: F401
from ndmd_fast.kernels.reference.rings import azimuthal_mean  # noqa: F401
from ndmd_fast.kernels.reference.rows import misfit, turned_rows, with_gains  # noqa: F401

_ATOMS_AT_ONCE = 64  # keeps the gathers in cache
_SMALLEST_HALF = 192
STEP_TRIES = 60


def packed(matrices: Tensor) -> Tensor:
    """(..., C, C) -> the rows of their lower triangles, end to end."""
    row, column = torch.tril_indices(*matrices.shape[-2:], device=matrices.device)
    return matrices.flatten(-2).gather(-1, (row * matrices.shape[-1] + column).expand(*matrices.shape[:-2], -1))


def unpacked(triangles: Tensor, size: int) -> Tensor:
    places = torch.from_numpy(_packed_places(size)).to(triangles.device)
    return triangles.gather(-1, places.expand(*triangles.shape[:-1], -1)).unflatten(-1, (size, size))


@lru_cache(maxsize=8)
def _packed_places(size: int) -> np.ndarray:
    high, low = (extreme.outer(np.arange(size), np.arange(size)) for extreme in (np.maximum, np.minimum))
    return (high * (high + 1) // 2 + low).ravel()


def gram_products(triangles: Tensor, vectors: Tensor) -> Tensor:
    """Each frame's packed matrix (T, pairs) times its vectors (T, B, C)."""
    return vectors @ unpacked(triangles, vectors.shape[-1])


def beat_sums(triangles: Tensor, times: Tensor, beats: Vector) -> Tensor:
    """(T, pairs) -> the table of `normal_matrix`. A twin may add columns."""
    phase = torch.outer(times - 0.5, torch.from_numpy(beats).to(times))
    waves = torch.stack([phase.cos(), phase.sin()], 2)
    return torch.view_as_complex((triangles.T @ waves.flatten(1)).unflatten(1, (-1, 2)))


def normal_matrix(
    table: Tensor,  # (pairs, beats) complex: Σ_t exp(iν(t − ½)) gram_t[i, j] for the pairs j ≤ i, at each beat ν ≥ 0
    slots: Tensor,  # (2, J, J): for ω_b − ω_a, then ω_b + ω_a, twice its place in the table, plus 1 if it is negative
    mode: Tensor,  # (A,)
    columns: Tensor,  # (A, 2): p and q
    weights: Tensor,  # (A, 2): w₀ and w₁
) -> Tensor:
    """The identity plus the atoms' Gram matrix, (2A, 2A). What lies below the diagonal is undefined."""
    count, parts = len(mode), 2 if weights[:, 1].any() else 1
    factors = torch.stack([weights[:, 0] + 0j, weights[:, 1] * 1j], 1)
    matrix = weights.new_zeros(count, 2, count, 2)
    for first in range(0, count, _ATOMS_AT_ONCE):
        a, b = slice(first, first + _ATOMS_AT_ONCE), slice(first, None)
        slot = slots[:, mode[a, None], mode[b]]
        place, sign, sums = slot >> 1, 1 - 2 * (slot & 1), table.new_zeros(slot.shape)
        for part_a in range(parts):
            left = torch.stack([factors[a, part_a].conj_physical(), factors[a, part_a]])[..., None]
            for part_b in range(parts):
                i, j = columns[a, part_a, None], columns[b, part_b]
                high = i.maximum(j)
                entries = table.take((high * (high + 1) // 2 + i.minimum(j)) * table.shape[1] + place)
                entries.imag.mul_(sign)
                sums.addcmul_(entries, left * factors[b, part_b], value=0.5)
        matrix[a, 0, b] = torch.view_as_real((sums[0] + sums[1]).conj_physical_())
        matrix[a, 1, b] = torch.view_as_real(sums[0] - sums[1]).flip(-1)
    matrix = matrix.view(2 * count, -1)
    matrix.diagonal().add_(1)
    return matrix


def cholesky(matrix: Tensor) -> Tensor | None:
    """U with UᵀU = matrix, which it may overwrite; or None, and the matrix as it was, if there is no such U."""
    lower, failed = torch.linalg.cholesky_ex(matrix.T)
    return None if failed else lower.T.contiguous()


def substitute(upper: Tensor, vectors: Tensor, transposed: bool = False) -> Tensor:
    """The x of Ux = b, or of Uᵀx = b, for each vector b (..., size)."""
    columns = vectors.reshape(-1, len(upper)).T
    solved = torch.linalg.solve_triangular(upper.T if transposed else upper, columns, upper=not transposed)
    return solved.T.reshape(vectors.shape)


def bounded_step(gradient: Vector, hessian: Vector, bound: Vector) -> Vector:
    """The Newton step, with damping raised on each value that would move past its bound."""
    damping = np.zeros_like(gradient)
    for _ in range(STEP_TRIES):
        step = -np.linalg.solve(hessian + np.diag(damping), gradient)
        beyond = np.abs(step) > bound
        if not beyond.any():
            break
        damping[beyond] = 1.5 * damping[beyond] + 0.1
    return step.clip(-bound, bound)


def inverse_diagonal(upper: Tensor) -> Tensor:
    """The diagonal of (UᵀU)⁻¹, to single precision."""
    return _triangular_inverse(upper.float()).square_().sum(1).double()


def _triangular_inverse(upper: Tensor) -> Tensor:
    """By halves, which skips the zeros that a solve against the identity would work through."""
    size = len(upper)
    if size <= _SMALLEST_HALF:
        return torch.linalg.solve_triangular(upper, torch.eye(size, dtype=upper.dtype, device=upper.device), upper=True)
    half, inverse = size // 2, torch.zeros_like(upper)
    inverse[:half, :half] = _triangular_inverse(upper[:half, :half])
    inverse[half:, half:] = _triangular_inverse(upper[half:, half:])
    inverse[:half, half:] = -inverse[:half, :half] @ (upper[:half, half:] @ inverse[half:, half:])
    return inverse
