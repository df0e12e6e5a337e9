"""The dense search's kernels, against their definitions in float64."""

import itertools

import kernel_cases as cases
import numpy as np
import pytest
import torch

from ndmd_fast import kernels
from ndmd_fast.kernels.reference import dense as reference_dense
from ndmd_fast.kernels.reference.dense import packed
from ndmd_fast.kernels.reference.grams import StationTerms, TurnedRows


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


@pytest.mark.parametrize(("size", "batch"), [(1, ()), (3, (2,)), (4, (1,)), (13, (2, 3)), (230, (37,))])
@pytest.mark.parametrize("transposed", [False, True])
def test_substitution_undoes_the_factor(size, batch, transposed, dense):
    upper = torch.linalg.cholesky(positive_definite(size), upper=True)
    expected = cases.random_tensor(np.random.default_rng(size), *batch, size)
    found = dense.substitute(upper, expected @ (upper if transposed else upper.T), transposed)
    assert found.shape == expected.shape and cases.relative_error(found, expected) < 1e-11


@pytest.mark.parametrize("size", [1, 13, 38])
def test_a_bounded_step_goes_downhill_and_is_newtons_where_it_may_be(size, dense):
    hessian, gradient = positive_definite(size).numpy(), 30 * np.random.default_rng(size).normal(size=size)
    newton = -np.linalg.solve(hessian, gradient)
    np.testing.assert_allclose(dense.bounded_step(gradient, hessian, 2 * abs(newton)), newton, rtol=1e-9)
    bound = np.full(size, 0.3 * abs(newton).max())
    step = dense.bounded_step(gradient, hessian, bound)
    assert 0.5 * bound[0] < abs(step).max() <= bound[0] and gradient @ step + step @ hessian @ step / 2 < 0
    np.testing.assert_allclose(step, reference_dense.bounded_step(gradient, hessian, bound), rtol=1e-8)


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
    table = dense.beat_sums(packed(design.mT @ design), times + 0.5, distinct.numpy())
    found = dense.normal_matrix(table, 2 * place + (beats < 0), mode, columns, weights)

    functions = (design[..., columns] * weights * torch.tensor([1, 1j])).sum(-1)
    atoms = functions * torch.exp(1j * times[:, None, None] * omega[mode])
    full = torch.view_as_real(atoms.conj_physical()).reshape(-1, 2 * count)
    assert cases.relative_error(found.triu(), (full.T @ full + torch.eye(2 * count)).triu()) < 1e-13


@pytest.mark.parametrize(("frames", "size", "count"), [(1, 1, 1), (5, 19, 3), (300, 23, 11)])
def test_packed_matrices_act_as_whole_ones(frames, size, count, dense):
    rng = np.random.default_rng(size)
    halves, vectors = cases.random_tensor(rng, frames, size, size), cases.random_tensor(rng, frames, count, size)
    matrices, times, beats = halves + halves.mT, torch.from_numpy(rng.random(frames)), 100 * rng.random(count)
    waves = torch.exp(1j * torch.outer(times - 0.5, torch.from_numpy(beats)))
    assert cases.relative_error(dense.gram_products(packed(matrices), vectors), vectors @ matrices) < 1e-13
    table = dense.beat_sums(packed(matrices), times, beats)[:, :count]
    assert cases.relative_error(table, packed(matrices).T.cdouble() @ waves) < 1e-13


@pytest.mark.parametrize("bins", [[0, 1, 2, 3, 4], [0, 3, 4], [0, 4]])
@pytest.mark.parametrize(("images", "stations", "extra"), [(1, 0, False), (13, 0, True), (22, 5, True), (8, 3, False)])
def test_frame_grams_are_those_of_the_full_covariance(images, stations, extra, bins, dense):
    rng, offsets, slow_columns = np.random.default_rng(images), torch.tensor([0, 1, 8, 150, 161]), 2 * stations

    def normal(*shape):
        return torch.complex(cases.random_tensor(rng, *shape), cases.random_tensor(rng, *shape))

    more = normal(161).real if extra else None
    rows = TurnedRows(
        normal(161, images + 1).cfloat()[:, 1:], more, normal(161), normal(161), offsets, torch.tensor(bins)
    )
    terms = None
    columns = torch.cat([rows.responses, more[:, None]], 1) if extra else rows.responses
    real, imaginary = torch.view_as_real(columns * rows.turn[:, None]).unbind(-1)
    frame, covariances = torch.repeat_interleave(offsets.diff()), [torch.eye(161).double()] * 2
    if stations:
        ends = torch.tensor(np.array([rng.choice(stations, 2, replace=False) for _ in range(161)]))
        slow = normal(4, stations, slow_columns).real
        terms = StationTerms(ends, normal(161).abs(), normal(2, stations).abs(), slow)
        drift = terms.strength[:, None] * slow[frame[:, None], ends].sum(1)
        real, imaginary = torch.cat([real, drift], 1), torch.cat([imaginary, 0 * drift], 1)
        first, second = torch.eye(stations)[ends.T] * terms.strength[:, None]
        moves = (first + second) * terms.widths[0], (first - second) * terms.widths[1]
        covariances = [torch.eye(161) + move @ move.T * (frame[:, None] == frame) for move in moves]

    triangles, projection, energy, volume = dense.frame_grams(rows, terms)
    for number, (first, last) in enumerate(itertools.pairwise(offsets[bins].tolist())):
        own, sums, logs = slice(first, last), 0, 0
        for part, target, covariance in zip(
            (real, imaginary), torch.view_as_real(rows.target).T, covariances, strict=True
        ):
            table = torch.cat([part, target[:, None]], 1)[own]
            sums, logs = (
                sums + table.T @ torch.linalg.solve(covariance[own, own], table),
                logs + covariance[own, own].logdet(),
            )
        found = torch.cat([triangles[number], projection[number], energy[number, None]])
        assert cases.relative_error(found, packed(sums)) < 1e-10
        assert float(volume[number]) == pytest.approx(float(logs), abs=1e-9)


@pytest.mark.parametrize(("stations", "count"), [(2, 1), (7, 4), (12, 19)])
def test_what_gains_leave_is_the_residual_under_the_full_covariance(stations, count, dense):
    rng, offsets = np.random.default_rng(stations), torch.tensor([0, 1, 8, 70])
    ends = torch.tensor(np.array([rng.choice(stations, 2, replace=False) for _ in range(70)]))
    strength, widths = cases.random_tensor(rng, 70).abs(), cases.random_tensor(rng, 2, stations).abs()
    parts, frame = cases.random_tensor(rng, 2, 70, count), torch.repeat_interleave(offsets.diff())
    first, second = torch.eye(stations)[ends.T] * strength[:, None]
    expected = sum(
        torch.linalg.solve(torch.eye(70) + move @ move.T * (frame[:, None] == frame), part).square().sum(1)
        for move, part in zip(((first + second) * widths[0], (first - second) * widths[1]), parts, strict=True)
    )
    terms = StationTerms(ends, strength, widths, cases.random_tensor(rng, 3, stations, 2))
    assert cases.relative_error(dense.power_left(torch.complex(*parts), offsets, terms), expected) < 1e-6


@pytest.mark.parametrize(("offsets", "images", "count"), [([0, 5], 1, 1), ([0, 1, 9, 40], 8, 5), ([0, 3, 900], 131, 2)])
def test_each_row_is_weighted_by_its_own_bin(offsets, images, count, dense):
    rng, offsets = np.random.default_rng(images), torch.tensor(offsets)
    responses = torch.complex(*cases.random_tensor(rng, 2, int(offsets[-1]), images))
    weights = cases.random_tensor(rng, len(offsets) - 1, count, images)
    expected = (weights.repeat_interleave(offsets.diff(), 0) * responses[:, None]).sum(2)
    assert cases.relative_error(dense.weighted_sums(responses, offsets, weights), expected) < 1e-6


@pytest.mark.parametrize("npix", [1, 9, 40])
def test_the_azimuthal_mean_shares_each_pixel_between_two_rings(npix, dense):
    image = cases.random_tensor(np.random.default_rng(npix), npix, npix) + 1
    centres = torch.tensor([[0.0, 0.0], [0.43 * npix, 0.61 * npix], [-7.5, 2.2 * npix]])
    pixels = torch.cartesian_prod(*[torch.arange(npix).double()] * 2)
    for centre, found in zip(centres, dense.azimuthal_mean(image.float(), centres), strict=True):
        radius = 1.5 * (pixels - centre).norm(dim=1)
        shares = (1 - (radius[:, None] - torch.arange(6 * npix + 20)).abs()).clamp(min=0)
        expected = shares @ (image.flatten() @ shares / shares.sum(0).clamp(min=1e-6))
        assert cases.relative_error(found.flatten(), expected) < 1e-4
