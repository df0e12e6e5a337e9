"""The compiled twins of `kernels.reference.dense`."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ndmd_fast.kernels import cpu
from ndmd_fast.kernels.cpu.atoms import atom_projection, atom_trajectories, strongest_atoms  # noqa: F401
from ndmd_fast.kernels.cpu.rows import misfit, turned_rows, with_gains  # noqa: F401
from ndmd_fast.kernels.reference.atoms import Vector
from ndmd_fast.kernels.reference.dense import STEP_TRIES
from ndmd_fast.kernels.reference.grams import StationTerms, TurnedRows, column_count
from ndmd_fast.kernels.reference.orbits import Curves
from ndmd_fast.kernels.reference.rings import RINGS_PER_PIXEL
from ndmd_fast.kernels.threads import kernel_threads

_WIDEST_VECTOR = 8  # of doubles


def _call_on_rows(kernel: Callable[..., None], rows: TurnedRows, terms: StationTerms | None, out: object) -> None:
    responses = rows.responses if rows.responses.stride(1) == 1 else rows.responses.contiguous()
    tables = [
        None if each is None else (each.resolve_conj() if each.is_conj() else each).contiguous()
        for each in (*rows[1:], *(terms or [None] * 4))
    ]
    addresses = [0 if each is None else each.data_ptr() for each in tables]
    kernel(
        (responses.data_ptr(), responses.stride(0), responses.shape[1], *addresses[:5], len(rows.bin_offsets) - 1),
        (*addresses[5:], *(terms.slow.shape[1:] if terms else (0, 0))),
        out,
        kernel_threads(),
    )


def frame_grams(rows: TurnedRows, terms: StationTerms | None) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    bins, columns = len(rows.bin_offsets) - 1, column_count(rows, terms)
    shapes = (bins, columns * (columns + 1) // 2), (bins, columns), (bins,), (bins,)
    triangles, projection, energy, volume = grams = [torch.empty(shape, dtype=torch.float64) for shape in shapes]
    _call_on_rows(cpu.level.frame_grams, rows, terms, tuple(map(Tensor.data_ptr, grams)))
    return triangles, projection, energy, volume


def power_left(moves: Tensor, frame_offsets: Tensor, terms: StationTerms) -> Tensor:
    ones, power = torch.ones(len(moves), dtype=torch.complex128), torch.empty(len(moves), dtype=torch.float64)
    rows = TurnedRows(moves.to(torch.complex64), None, ones, ones, frame_offsets, torch.tensor([0, len(terms.slow)]))
    _call_on_rows(cpu.level.power_left, rows, terms._replace(slow=terms.slow[..., :0]), power.data_ptr())
    return power


def weighted_sums(responses: Tensor, row_offsets: Tensor, weights: Tensor) -> Tensor:
    responses, row_offsets = responses.to(torch.complex64).resolve_conj().contiguous(), row_offsets.contiguous()
    weights = weights.float().contiguous()
    (bins, count, images), sums = weights.shape, responses.new_empty(len(responses), weights.shape[1])
    buffers = responses.data_ptr(), images, row_offsets.data_ptr(), bins, weights.data_ptr(), count, sums.data_ptr()
    cpu.level.weighted_sums(*buffers, kernel_threads())
    return sums


def azimuthal_mean(image: Tensor, centres: Tensor) -> Tensor:
    values, centres = image.float().contiguous(), centres.float().contiguous()
    means = values.new_empty(len(centres), *image.shape)
    buffers = values.data_ptr(), len(image), centres.data_ptr(), len(centres), RINGS_PER_PIXEL, means.data_ptr()
    cpu.level.azimuthal_mean(*buffers, kernel_threads())
    return means.to(image)


def unexplained_power(curves: Curves, orbits: Tensor, drifting: bool, ridge: float) -> Tensor:
    *tables, orbits = (each.float().contiguous() for each in (*curves, orbits))
    scores, curves_at = orbits.new_empty(len(orbits)), (*map(Tensor.data_ptr, tables), *curves.time.shape)
    buffers = orbits.data_ptr(), len(orbits), drifting, ridge, scores.data_ptr()
    cpu.level.unexplained_power(curves_at, *buffers, kernel_threads())
    return scores


def gram_products(triangles: Tensor, vectors: Tensor) -> Tensor:
    triangles, vectors = triangles.contiguous(), vectors.contiguous()
    (frames, count, columns), products = vectors.shape, torch.empty_like(vectors)
    buffers = triangles.data_ptr(), frames, columns, vectors.data_ptr(), count, products.data_ptr()
    cpu.level.gram_products(*buffers, kernel_threads())
    return products


def beat_sums(triangles: Tensor, times: Tensor, beats: Vector) -> Tensor:
    triangles, times = triangles.contiguous(), cpu.doubles(times)
    padded = np.append(beats, np.zeros(-len(beats) % _WIDEST_VECTOR))
    table = torch.empty(triangles.shape[1], len(padded), dtype=torch.complex128)
    buffers = triangles.data_ptr(), times.data_ptr(), *triangles.shape, cpu.address(padded), len(padded)
    cpu.level.beat_sums(*buffers, table.data_ptr(), kernel_threads())
    return table


def normal_matrix(table: Tensor, slots: Tensor, mode: Tensor, columns: Tensor, weights: Tensor) -> Tensor:
    table, slots, mode, columns, weights = map(Tensor.contiguous, (table, slots, mode, columns, weights))
    matrix = weights.new_empty(2 * len(mode), 2 * len(mode))
    sums = table.data_ptr(), slots.data_ptr(), table.shape[1], slots.shape[1]
    atoms = mode.data_ptr(), columns.data_ptr(), weights.data_ptr(), len(mode)
    cpu.level.normal_matrix(sums, atoms, matrix.data_ptr(), kernel_threads())
    return matrix


def cholesky(matrix: Tensor) -> Tensor | None:
    matrix = matrix.contiguous()
    return matrix if cpu.level.cholesky(matrix.data_ptr(), len(matrix), kernel_threads()) else None


def substitute(upper: Tensor, vectors: Tensor, transposed: bool = False) -> Tensor:
    upper, vectors = upper.contiguous(), cpu.doubles(vectors)
    solved, count = torch.empty_like(vectors), math.prod(vectors.shape[:-1])
    buffers = upper.data_ptr(), len(upper), transposed, vectors.data_ptr(), count, solved.data_ptr()
    cpu.level.substitute(*buffers, kernel_threads())
    return solved


def bounded_step(gradient: Vector, hessian: Vector, bound: Vector) -> Vector:
    tables = [np.ascontiguousarray(each, np.float64) for each in (gradient, hessian, bound)]
    step = np.empty(len(gradient))
    cpu.level.bounded_step(*map(cpu.address, tables), len(step), STEP_TRIES, cpu.address(step))
    return step


def inverse_diagonal(upper: Tensor) -> Tensor:
    upper, diagonal = upper.contiguous(), upper.new_empty(len(upper))
    cpu.level.inverse_diagonal(upper.data_ptr(), len(upper), diagonal.data_ptr(), kernel_threads())
    return diagonal
