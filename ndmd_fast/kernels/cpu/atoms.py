"""The compiled twins of `kernels.reference.atoms`."""

import math
from collections.abc import Callable

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ndmd_fast.kernels import cpu
from ndmd_fast.kernels.reference.atoms import Spectra, Vector, WaveAtoms
from ndmd_fast.kernels.threads import kernel_threads


def strongest_atoms(
    spectra: Spectra, curvature: Vector, power: Vector, faintest: float, most: int
) -> tuple[NDArray[np.int64], Vector]:
    places, variances = np.empty(most, np.int64), np.empty(most)
    tables = [np.ascontiguousarray(each, np.float64) for each in (*spectra, curvature, power)]
    *prior, curvature_at, power_at, places_at, variances_at = map(cpu.address, (*tables, places, variances))
    sizes = len(spectra.omega), len(spectra.static)
    count = cpu.level.strongest_atoms((*prior, *sizes), curvature_at, power_at, faintest, most, places_at, variances_at)
    return places[:count], variances[:count]


def atom_trajectories(atoms: WaveAtoms, times: Tensor, unknowns: Tensor, columns: int) -> Tensor:
    trajectories = torch.empty(*unknowns.shape[:-1], len(times), columns, dtype=torch.float64)
    _apply(cpu.level.atom_trajectories, atoms, times, trajectories.shape, unknowns, trajectories)
    return trajectories


def atom_projection(atoms: WaveAtoms, times: Tensor, per_frame: Tensor) -> Tensor:
    unknowns = torch.empty(*per_frame.shape[:-2], 2 * len(atoms.mode), dtype=torch.float64)
    _apply(cpu.level.atom_projection, atoms, times, per_frame.shape, per_frame, unknowns)
    return unknowns


def _apply(
    kernel: Callable[..., None], atoms: WaveAtoms, times: Tensor, shape: torch.Size, given: Tensor, out: Tensor
) -> None:
    """`shape` is that of the frames, (..., T, columns)."""
    tables = [cpu.doubles(each) for each in (given, times)] + [each.contiguous() for each in atoms]
    given_at, times_at, omega_at, *atoms_at = map(Tensor.data_ptr, tables)
    movie = *atoms_at, len(atoms.mode), omega_at, times_at, *shape[-2:]
    kernel(movie, given_at, math.prod(shape[:-2]), out.data_ptr(), kernel_threads())
