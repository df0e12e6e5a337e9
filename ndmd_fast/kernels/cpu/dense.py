"""The compiled twins of `kernels.reference.dense`."""

import torch
from torch import Tensor

from ndmd_fast.kernels import cpu


def normal_matrix(table: Tensor, slots: Tensor, mode: Tensor, columns: Tensor, weights: Tensor) -> Tensor:
    table, slots, mode, columns, weights = map(Tensor.contiguous, (table, slots, mode, columns, weights))
    matrix = weights.new_empty(2 * len(mode), 2 * len(mode))
    sums = table.data_ptr(), slots.data_ptr(), table.shape[1], slots.shape[1]
    atoms = mode.data_ptr(), columns.data_ptr(), weights.data_ptr(), len(mode)
    cpu.level.normal_matrix(sums, atoms, matrix.data_ptr(), torch.get_num_threads())
    return matrix


def cholesky(matrix: Tensor) -> Tensor | None:
    matrix = matrix.contiguous()
    return matrix if cpu.level.cholesky(matrix.data_ptr(), len(matrix), torch.get_num_threads()) else None


def inverse_diagonal(upper: Tensor) -> Tensor:
    upper, diagonal = upper.contiguous(), upper.new_empty(len(upper))
    cpu.level.inverse_diagonal(upper.data_ptr(), len(upper), diagonal.data_ptr(), torch.get_num_threads())
    return diagonal
