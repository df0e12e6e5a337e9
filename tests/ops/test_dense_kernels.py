"""The dense search's kernels, against their definitions in float64."""

import kernel_cases as cases
import numpy as np
import pytest
import torch

from ndmd_fast import kernels


@pytest.fixture
def dense(backend):
    return kernels._load(f"{backend}.dense")


def positive_definite(size):
    rng = np.random.default_rng(size)
    design = cases.random_tensor(rng, size, size // 2 + 1) * torch.from_numpy(10 ** rng.uniform(-2, 1, (size, 1)))
    return design @ design.T + torch.eye(size)


def upper_only(matrix):
    return matrix + torch.full_like(matrix, torch.nan).tril(-1)


@pytest.mark.parametrize("size", [1, 2, 11, 12, 13, 24, 25, 64, 97, 230])
def test_the_factor_and_the_diagonal_of_the_inverse(size, dense):
    matrix = positive_definite(size)
    upper = dense.cholesky(upper_only(matrix))
    assert cases.relative_error(upper, torch.linalg.cholesky(matrix, upper=True)) < 1e-12
    assert not upper.tril(-1).any()
    torch.testing.assert_close(dense.inverse_diagonal(upper), matrix.inverse().diagonal(), rtol=1e-4, atol=0)


@pytest.mark.parametrize("row", [0, 17, 49])
@pytest.mark.parametrize("pivot", [0.0, -1.0, torch.nan])
def test_a_matrix_with_no_factor_is_left_as_it_was(row, pivot, dense):
    matrix = positive_definite(50)
    matrix[row, row] = pivot
    given = matrix.clone()
    assert dense.cholesky(given) is None
    torch.testing.assert_close(given, matrix, rtol=0, atol=0, equal_nan=True)


def test_threads_do_not_change_the_bits(compiled_backend, monkeypatch):
    dense, matrix, found = kernels._load("cpu.dense"), positive_definite(601), []
    for threads in (1, 3):
        monkeypatch.setattr(torch, "get_num_threads", lambda threads=threads: threads)
        upper = dense.cholesky(matrix.clone())
        found.append((upper, dense.inverse_diagonal(upper)))
    assert all(map(torch.equal, *found))


@pytest.mark.parametrize("paired_share", [0, 0.6])
def test_the_normal_matrix_is_that_of_the_full_design(paired_share, dense):
    rng, frames, size, count = np.random.default_rng(0), 9, 7, 150
    times, omega = torch.from_numpy(rng.random(frames)), torch.tensor([0.0, 5.0, -2.0, 3.0]).double()
    design = cases.random_tensor(rng, frames, 4, size)
    mode, columns = torch.from_numpy(rng.integers(4, size=count)), torch.from_numpy(rng.integers(size, size=(count, 2)))
    weights = cases.random_tensor(rng, count, 2)
    weights[:, 1] *= torch.from_numpy(rng.random(count) < paired_share)

    beats = torch.stack([omega - omega[:, None], omega + omega[:, None]])
    distinct, place = beats.abs().unique(return_inverse=True)
    row, column = torch.tril_indices(size, size)
    table = (design.mT @ design)[:, row, column].T.cdouble() @ torch.exp(1j * times[:, None] * distinct)
    found = dense.normal_matrix(table, 2 * place + (beats < 0), mode, columns, weights)

    functions = (design[..., columns] * weights * torch.tensor([1, 1j])).sum(-1)
    atoms = functions * torch.exp(1j * times[:, None, None] * omega[mode])
    full = torch.view_as_real(atoms.conj_physical()).reshape(-1, 2 * count)
    assert cases.relative_error(found.triu(), (full.T @ full + torch.eye(2 * count)).triu()) < 1e-13
