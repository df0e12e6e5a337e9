"""The kernels of the search's atoms, of gains on rows and of the orbit scan, against their definitions in float64."""

import kernel_cases as cases
import numpy as np
import pytest
import torch

from ndmd_fast.kernels.reference.atoms import Spectra, WaveAtoms
from ndmd_fast.kernels.reference.orbits import Curves
from ndmd_fast.kernels.reference.rows import RowGains


def random_complex(rng, *shape):
    return torch.complex(*cases.random_tensor(rng, 2, *shape))


@pytest.mark.parametrize("seed", range(12))
def test_the_atoms_that_are_chosen_outrank_all_others(seed, dense):
    rng = np.random.default_rng(seed)
    modes, functions, most = rng.integers(1, [30, 40, 300])
    static, peak, width, curvature, power = np.exp(2 * rng.normal(size=(5, functions)))
    omega, centre, level = 20 * rng.normal(size=modes), 20 * rng.normal(size=functions), rng.uniform(0, 9, modes)
    if seed % 2:  # many equals, as in a plain basis
        omega, centre, level = omega.round(-1), 0 * centre, np.ones(modes)
    variance = level[:, None] * peak * (1 + ((omega[:, None] - centre) / width) ** 2 / 4) ** -2.5
    variance[0] = static
    rank = np.where(variance * curvature > 0.1, variance**2 * curvature * power, 0).ravel()
    rank[0] = np.inf

    spectra = Spectra(static, peak, centre, width, omega, level)
    chosen, found = dense.strongest_atoms(spectra, curvature, power, 0.1, int(most))
    assert len(chosen) == min(most, np.count_nonzero(rank)) and chosen[0] == 0 and (np.diff(chosen) > 0).all()
    assert rank[chosen].min() >= (1 - 1e-12) * np.delete(rank, chosen).max(initial=0)
    np.testing.assert_allclose(found, variance.ravel()[chosen], rtol=1e-13)


@pytest.mark.parametrize(
    ("frames", "columns", "count", "batch"), [(1, 1, 1, ()), (9, 8, 20, (3,)), (70, 37, 300, (2, 2))]
)
def test_trajectories_are_the_sum_of_the_atoms_and_projection_is_their_adjoint(frames, columns, count, batch, dense):
    rng = np.random.default_rng(count)
    times, omega = torch.from_numpy(rng.uniform(-1, 2, frames)), 300 * cases.random_tensor(rng, 14)
    mode, pairs = np.sort(rng.integers(12, size=count)), rng.integers(columns, size=(count, 2))
    atoms = WaveAtoms(omega, torch.from_numpy(mode), torch.from_numpy(pairs), cases.random_tensor(rng, count, 2))
    functions = (torch.eye(columns)[pairs] * (atoms.weights * torch.tensor([1, 1j]))[..., None]).sum(1)
    movies = torch.exp(1j * torch.outer(times - 0.5, omega[mode]))[:, None] * functions.T
    design = torch.view_as_real(movies.conj_physical()).flatten(2)

    unknowns, per_frame = (cases.random_tensor(rng, *batch, *shape) for shape in ([2 * count], [frames, columns]))
    expected = torch.einsum("tca,...a->...tc", design, unknowns), torch.einsum("tca,...tc->...a", design, per_frame)
    found = dense.atom_trajectories(atoms, times, unknowns, columns), dense.atom_projection(atoms, times, per_frame)
    for ours, true in zip(found, expected, strict=True):
        assert ours.shape == true.shape and cases.relative_error(ours, true) < 1e-12


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
@pytest.mark.parametrize("stations", [2, 8, 19])
def test_rows_are_turned_about_their_gains(stations, dtype, dense):
    rng, offsets = np.random.default_rng(stations), torch.tensor([0, 1, 8, 70])
    ends = torch.tensor(np.array([rng.choice(stations, 2, replace=False) for _ in range(70)]))
    logs = random_complex(rng, 3, stations) * torch.tensor(0.1 + 1j)
    model, observed = random_complex(rng, 70).to(dtype).conj(), random_complex(rng, 70)
    errors, bound = cases.random_tensor(rng, 70).exp(), torch.from_numpy(rng.random(stations) < 0.5)
    model[5] = 0
    first, second = logs[torch.repeat_interleave(offsets.diff()), ends.T]
    gain, gains, exact = (first + second.conj()).exp(), RowGains(logs, ends, offsets), model.cdouble()

    assert cases.relative_error(dense.with_gains(model, gains), gain * exact) < 1e-13
    chi2 = ((exact - observed).abs() ** 2 / (errors**2 + 0.09)).sum()
    assert dense.misfit(model, observed, errors, 0.3) == pytest.approx(float(chi2), rel=1e-13)

    turn, target, strength = dense.turned_rows(model, observed, errors, gains, bound)
    assert cases.relative_error(turn.abs(), gain.abs() / errors) < 1e-13
    assert cases.relative_error(turn * exact, strength + 0j) < 1e-13 and (strength >= 0).all()
    pull = torch.complex(first.real + second.real, first.imag * bound[ends[:, 0]] - second.imag * bound[ends[:, 1]])
    assert cases.relative_error(target, turn * observed / gain + strength * pull) < 1e-13


@pytest.mark.parametrize("drifting", [False, True])
@pytest.mark.parametrize("count", [1, 21])
def test_an_orbit_leaves_what_a_regression_on_its_beat_leaves(count, drifting, dense):
    rng, table, expected = np.random.default_rng(count), np.zeros((3, 20, 8)), np.zeros(count)
    orbits = rng.normal(size=(count, 5)) * [1, 1, 1, 1, 9]
    for curve, samples in zip(table, (20, 11, 17), strict=True):
        time, rate = rng.uniform(-0.5, 0.5, samples), 3 * rng.normal(size=(samples, 2))
        trends = np.linalg.qr(np.vander(time, 3))[0]
        detrended = np.eye(samples) - trends @ trends.T
        varying = detrended @ (5 * rng.normal(size=samples))
        curve[:samples] = np.c_[time, rate, np.ones(samples), varying, trends]
        for number, orbit in enumerate(orbits):
            phase = rate @ orbit[:2] * np.cos(orbit[4] * time) + rate @ orbit[2:4] * np.sin(orbit[4] * time)
            waves = np.c_[np.cos(phase), np.sin(phase)]
            waves = detrended @ (np.c_[waves, waves * time[:, None]] if drifting else waves)
            left = varying @ np.linalg.solve(np.eye(samples) + waves @ waves.T / (0.01 * samples), varying)
            expected[number] += np.log((left + 1) / (varying @ varying + 1)) / 3

    table = torch.tensor(table).float()
    curves = Curves(table[..., 0], table[..., 1:3], table[..., 3], table[..., 4], table[..., 5:])
    found = dense.unexplained_power(curves, torch.tensor(orbits).float(), drifting, 0.01)
    np.testing.assert_allclose(found, expected, atol=2e-5)
