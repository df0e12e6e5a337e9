"""The dense search's atoms: which to solve for, and the movie that they make. All is float64.

An atom is a wave exp(iω(t − ½)) times a complex function w₀ψ_p + i w₁ψ_q. Its two real unknowns are the parts of its
complex weight, and the movie is the real part of the sum.
"""

from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

Vector = NDArray[np.float64]
TAIL = 4.0  # degrees of freedom of the Student-t spectrum; the compiled twin knows no other


class Spectra(NamedTuple):
    """The prior variance of J modes on K functions. The first mode is static, and the others sample a Student-t."""

    static: Vector  # (K,)
    peak: Vector  # (K,)
    centre: Vector  # (K,)
    width: Vector  # (K,)
    omega: Vector  # (J,)
    level: Vector  # (J,) multiplies the variances of a moving mode

    def variances(self) -> Vector:
        miss = (self.omega[:, None] - self.centre) / self.width
        table = self.level[:, None] * self.peak * (1 + miss**2 / TAIL) ** (-0.5 * (TAIL + 1))
        table[0] = self.static
        return table


class WaveAtoms(NamedTuple):
    omega: Tensor  # (J,)
    mode: Tensor  # (A,) sorted
    columns: Tensor  # (A, 2): p and q
    weights: Tensor  # (A, 2): w₀ and w₁


def strongest_atoms(
    spectra: Spectra, curvature: Vector, power: Vector, faintest: float, most: int
) -> tuple[NDArray[np.int64], Vector]:
    """Places in the flat table of variances, in order, and the variances there.

    They are the first, and of those whose variance × curvature exceeds `faintest`, the largest in that × variance ×
    power. Of equals, the earlier is taken.
    """
    variance = spectra.variances()
    visibility = variance * curvature
    rank = np.where(visibility > faintest, visibility * variance * power, 0).ravel()
    rank[0] = np.inf
    seen = np.flatnonzero(rank > 0)
    chosen = np.sort(seen[np.argsort(-rank[seen], kind="stable")[:most]])
    return chosen, variance.ravel()[chosen]


def mode_weights(atoms: WaveAtoms, unknowns: Tensor, columns: int) -> Tensor:
    """(..., 2A) -> complex weights (..., J, columns) of the real functions. It is differentiable."""
    place, weights = _placed(atoms, columns)
    parts = torch.view_as_complex(unknowns.unflatten(-1, (-1, 1, 2)).contiguous()) * weights
    table = parts.new_zeros(*unknowns.shape[:-1], len(atoms.omega) * columns)
    return table.index_add_(-1, place, parts.flatten(-2)).unflatten(-1, (-1, columns))


def atom_trajectories(atoms: WaveAtoms, times: Tensor, unknowns: Tensor, columns: int) -> Tensor:
    """(..., 2A) -> each frame's weights of the real functions, (..., T, columns)."""
    weights = mode_weights(atoms, unknowns, columns)
    return _real_waves(atoms, times) @ torch.cat([weights.real, weights.imag], -2)


def atom_projection(atoms: WaveAtoms, times: Tensor, per_frame: Tensor) -> Tensor:
    """The adjoint of `atom_trajectories`."""
    place, weights = _placed(atoms, per_frame.shape[-1])
    table = torch.complex(*(_real_waves(atoms, times).T @ per_frame).flatten(-2).chunk(2, -1))
    parts = table.index_select(-1, place).unflatten(-1, (-1, 2)) * weights.conj()
    return torch.view_as_real(parts.sum(-1)).flatten(-2)


def _real_waves(atoms: WaveAtoms, times: Tensor) -> Tensor:
    """(T, 2J): what multiplies the real parts of the modes' weights, then their imaginary parts."""
    phase = torch.outer(times - 0.5, atoms.omega)
    return torch.cat([phase.cos(), -phase.sin()], 1)


def _placed(atoms: WaveAtoms, columns: int) -> tuple[Tensor, Tensor]:
    """Where each atom's two real functions lie in a flat table of (J, columns), (2A,); and (w₀, i w₁)."""
    turned = torch.view_as_complex(torch.diag_embed(atoms.weights))
    return atoms.columns.add(atoms.mode[:, None], alpha=columns).flatten(), turned
