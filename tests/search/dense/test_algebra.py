"""The search's linear algebra, against the same quantities written out in full in float64."""

import dataclasses

import numpy as np
import pytest
import torch
from small_fits import imaging_likelihood, observation

from ndmd_fast.kernels import resolve_backend
from ndmd_fast.kernels.reference.dense import packed
from ndmd_fast.search.dense.basis import ROUGH_KERNEL, plain_basis, polar_basis, polar_coordinates
from ndmd_fast.search.dense.envelope import learn_envelope
from ndmd_fast.search.dense.evidence import _variance_slopes, derivatives, frequency_changes
from ndmd_fast.search.dense.handover import hand_over
from ndmd_fast.search.dense.hypothesis import Hypothesis
from ndmd_fast.search.dense.lines import strongest_frequency
from ndmd_fast.search.dense.motion import _is_credible
from ndmd_fast.search.dense.packing import frequency_part, hyperprior, omega_slopes, pack, unpack
from ndmd_fast.search.dense.problem import FrameGrams
from ndmd_fast.search.dense.solve import solve
from ndmd_fast.sky.linearised import VisibilityProblem

NPIX, LENGTH, CENTRE = 16, 2.5, (7.2, 7.9)


def crescent(npix=NPIX, centre=CENTRE, radius=4.0):
    distance, angle = map(torch.from_numpy, polar_coordinates(npix, centre))
    return (torch.exp(-0.5 * ((distance - radius) / 1.5) ** 2) * (1 + 0.5 * angle.cos()) + 0.01).float()


def make_basis(polar, size=12):
    if polar:
        return polar_basis(crescent(), LENGTH, ROUGH_KERNEL, size, CENTRE)
    return plain_basis(crescent(), LENGTH, ROUGH_KERNEL, size)


def random_problem(columns, seed, frames=24, rows=5, signal=None):
    rng = np.random.default_rng(seed)
    times, design = (
        torch.tensor(np.sort(rng.random(frames))),
        torch.tensor(30 * rng.normal(size=(frames, rows, columns))),
    )
    data = torch.tensor(rng.normal(size=(frames, rows, 1)))
    data += 5 * data if signal is None else design @ signal(times)[..., None]
    return (
        design,
        data,
        FrameGrams(
            times,
            packed(design.mT @ design),
            (design.mT @ data)[..., 0],
            float(data.square().sum()),
            resolve_backend("auto", "cpu"),
        ),
    )


MOVING_START = Hypothesis(spin=5.0).at_level(-1.0)
HYPOTHESES = {
    "still": Hypothesis(),
    "broadband": MOVING_START.broadband(20.0, 1.7),
    "periodic": MOVING_START.periodic(5.3, 3),
    "lines": MOVING_START.lines(np.array([11.0, 4.0, 7.5]), np.array([0.0, 1.0, -1.0])),
}


def nudged(hypothesis, amount):
    values = pack(hypothesis)
    return [unpack(row, hypothesis) for row in values + amount * np.eye(len(values))]


@pytest.mark.parametrize("polar", [False, True])
def test_a_large_basis_gives_back_the_prior_covariance(polar):
    envelope, functions = crescent().flatten().double(), make_basis(polar, 100).functions.flatten(1).double()
    pixels = torch.cartesian_prod(*[torch.arange(NPIX).double()] * 2)
    kernel = sum(w * torch.exp(-0.5 * (torch.cdist(pixels, pixels) / (s * LENGTH)) ** 2) for s, w in ROUGH_KERNEL)
    covariance = envelope[:, None] * kernel * envelope
    assert (functions.T @ functions - covariance).norm() < 0.03 * covariance.norm()


@pytest.mark.parametrize("polar", [False, True])
@pytest.mark.parametrize("kind", HYPOTHESES)
@pytest.mark.parametrize("most_atoms", [20, 1000])
def test_the_solve_equals_gaussian_regression_on_the_full_design(polar, kind, most_atoms):
    basis, hypothesis = make_basis(polar), HYPOTHESES[kind]
    design, data, grams = random_problem(len(basis) + 2, seed=1)  # two columns are the likelihood's own
    solution = solve(grams, basis, hypothesis, most_atoms)

    atoms, unknowns = solution.atoms, torch.eye(len(solution.whitened), dtype=torch.float64)
    full = torch.einsum("trk,atk->tra", design, atoms.trajectories(unknowns, grams.times))
    full, data = full.flatten(0, 1), data.flatten()
    covariance = full @ full.T + torch.eye(len(data))
    mean, precision = hyperprior(hypothesis)
    cost = (
        data @ torch.linalg.solve(covariance, data) + covariance.logdet() + precision @ (pack(hypothesis) - mean) ** 2
    )
    assert solution.cost == pytest.approx(float(cost), rel=1e-7)
    torch.testing.assert_close(solution.whitened, full.T @ torch.linalg.solve(covariance, data), rtol=1e-5, atol=1e-6)
    determined = (full * torch.linalg.solve(covariance, full)).sum(0).view(-1, 2).sum(1)
    torch.testing.assert_close(solution.determined, determined, rtol=0, atol=2e-3)


@pytest.mark.parametrize("kind", HYPOTHESES)
def test_the_slopes_of_the_variances_are_those_of_the_hypothesis(kind):
    basis, hypothesis = make_basis(True), HYPOTHESES[kind]
    solution = solve(random_problem(len(basis), seed=1)[2], basis, hypothesis, 1000)
    atoms = solution.atoms.mode.numpy(), solution.atoms.column.numpy()
    above, below = (
        np.log([each.spectra(basis).variances()[atoms] for each in nudged(hypothesis, step)]) for step in (1e-5, -1e-5)
    )
    np.testing.assert_allclose(_variance_slopes(solution), (above - below) / 2e-5, atol=1e-8)


@pytest.mark.parametrize("kind", ["periodic", "lines"])
def test_a_change_of_frequency_moves_the_trajectories_as_predicted(kind):
    basis, hypothesis = make_basis(True, 7), HYPOTHESES[kind]
    solution = solve(random_problem(len(basis), seed=2)[2], basis, hypothesis, 1000)
    atoms, predicted = solution.atoms, frequency_changes(solution, omega_slopes(hypothesis))
    for change, moved in zip(predicted, nudged(hypothesis, 1e-7)[frequency_part(hypothesis)], strict=True):
        there = dataclasses.replace(atoms, waves=atoms.waves._replace(omega=torch.tensor(moved.omega)))
        found = (there.trajectories(solution.whitened, solution.grams.times) - solution.trajectories) / 1e-7
        torch.testing.assert_close(change, found, rtol=0, atol=1e-5 * float(found.abs().max()))


def test_the_gradient_of_the_evidence_matches_finite_differences():
    basis, hypothesis = make_basis(True, 7), HYPOTHESES["periodic"]
    grams = random_problem(len(basis), seed=2)[2]
    gradient, information = derivatives(solve(grams, basis, hypothesis, 1000))
    pairs = zip(nudged(hypothesis, 1e-4), nudged(hypothesis, -1e-4), strict=True)
    for index, (above, below) in enumerate(list(pairs)[:-1]):  # the last is the frequency
        slope = (solve(grams, basis, above, 1000).cost - solve(grams, basis, below, 1000).cost) / 2e-4
        assert gradient[index] == pytest.approx(slope, rel=1e-3, abs=5e-3)
    assert np.linalg.eigvalsh(information).min() > 0


def test_the_information_is_that_of_the_full_design():
    basis, hypothesis = make_basis(True, 7), HYPOTHESES["lines"]
    design, _, grams = random_problem(len(basis), seed=2)
    solution = solve(grams, basis, hypothesis, 1000)
    atoms, unknowns = solution.atoms, torch.eye(len(solution.whitened), dtype=torch.float64)
    full = torch.einsum("trk,atk->tra", design, atoms.trajectories(unknowns, grams.times))
    by_omega = torch.einsum("trk,ptk->trp", design, frequency_changes(solution, omega_slopes(hypothesis)))
    changes = full @ (torch.tensor(_variance_slopes(solution)).repeat_interleave(2, 1) * solution.whitened).T
    changes[..., frequency_part(hypothesis)] += 2**0.5 * by_omega
    full, changes = full.flatten(0, 1), changes.flatten(0, 1)
    expected = changes.T @ torch.linalg.solve(full @ full.T + torch.eye(len(full)), changes)
    found = derivatives(solution)[1] - np.diag(2 * hyperprior(hypothesis)[1] + 1e-6)
    np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("omega", [9.0, 47.0, 170.0])
def test_the_scan_finds_a_line_anywhere_in_the_band(omega):
    basis = make_basis(False)
    grams = random_problem(len(basis), 3, frames=100, signal=lambda t: torch.outer((omega * t).cos(), t.new_ones(12)))[
        2
    ]
    assert strongest_frequency(solve(grams, basis, Hypothesis(), 100), 300.0) == pytest.approx(omega, abs=1.0)


@pytest.mark.parametrize("kind", HYPOTHESES)
def test_the_hand_over_keeps_the_movie(kind):
    basis = make_basis(True)
    solution = solve(random_problem(len(basis) + 1, seed=4)[2], basis, HYPOTHESES[kind], 1000)
    model = hand_over(solution, 3.0, HYPOTHESES[kind].modes, (0.0, 0.0))
    end, tolerance = (1, 1e-3) if kind == "broadband" else (2, 1e-5)  # a bank gives up its mean: see below
    times, axis = torch.linspace(0, end, 9, dtype=torch.float64), (2 * torch.arange(NPIX) + 1) / NPIX - 1
    movie = torch.tensordot(model.dynamics(times), model.modes.freeze().on_grid(axis, axis), 1)
    assert (movie - 3 * solution.movie(times)).norm() < tolerance * movie.norm()


def test_a_bank_hands_its_steady_light_to_the_static_mode():
    basis, bank = make_basis(True), MOVING_START.broadband(70.0, 1.5)
    bank = dataclasses.replace(bank, static=bank.static._replace(level=-12.0))
    grams = random_problem(len(basis), 5, frames=80, signal=lambda t: torch.ones(len(t), len(basis)).double())[2]
    solution = solve(grams, basis, bank, 1000)
    model, axis = hand_over(solution, 1.0, bank.modes, (2.0, 2.0)), (2 * torch.arange(NPIX) + 1) / NPIX - 1
    times = torch.cat([grams.times, torch.tensor([9.0])])
    movie = torch.tensordot(model.dynamics(times), model.modes.freeze().on_grid(axis, axis), 1)
    assert solution.mode_weights[0].abs().max() < 0.5  # the search left it in the bank
    assert (movie[:-1] - solution.movie(grams.times)).norm() < 1e-3 * movie.norm()
    assert (movie[-1] - solution.mean_image()).norm() < 1e-3 * movie[-1].norm()


@pytest.mark.parametrize(("count", "gap", "credible"), [(11, 6.0, False), (11, 14.0, True), (3, 6.0, True)])
def test_lines_as_close_as_a_fourier_series_are_not_forecast_for_ever(count, gap, credible):
    lines = MOVING_START.lines(1.5 + gap * np.arange(count, 0, -1), np.zeros(count))
    assert _is_credible(lines) == credible


def test_the_centre_of_a_crescent_is_found_although_its_centroid_leans():
    assert learn_envelope(crescent(32, (14.3, 17.6), 7.0), 1.8, 0.0, "reference").centre == pytest.approx(
        (14.3, 17.6), abs=0.4
    )


@pytest.mark.parametrize("gains", [False, True])
def test_the_quadratic_form_follows_the_true_likelihood(gains):
    """With gains it is exact only near the point of linearisation, and leaves out the log-determinant's change."""
    basis, likelihood = make_basis(False), imaging_likelihood(observation(), gains=gains)
    images = torch.cat([crescent()[None] / crescent().sum(), basis.functions / 50])
    truth = VisibilityProblem(likelihood).transform(images[0]).numpy() * likelihood.flux.mean_jy
    likelihood.rows = likelihood.rows._replace(vis=truth.astype(complex))
    problem = VisibilityProblem(likelihood, likelihood.priors, np.ones(len(observation()._index.stations), bool))
    about = problem.about(problem.transform(images[0]), problem.first_noise)
    grams, by_frame = (about.grams(problem.respond(images), pooled=pooled) for pooled in (True, False))
    torch.testing.assert_close(by_frame.total, grams.total)

    def both(weights):
        padded = torch.nn.functional.pad(weights, (0, grams.columns - len(weights)))
        form = grams.energy - 2 * grams.projection[0] @ padded + padded @ grams.total @ padded
        there = problem.about(problem.transform(torch.tensordot(weights.float(), images, 1)), about.noise)
        return np.array([float(form), float(there.gains.loss.sum()) if gains else there.chi2(0) * there.freedom])

    centre = torch.eye(len(images), dtype=torch.float64)[0]
    step = 0.02 * torch.tensor(np.random.default_rng(5).normal(size=len(images)))
    form, true = both(centre + step) + both(centre - step) - 2 * both(centre)
    assert true > 5
    assert form == pytest.approx(true, rel=0.1 if gains else 1e-3)


def test_a_hypothesis_keeps_its_power_when_the_bank_gets_finer():
    basis, coarse = make_basis(False), dataclasses.replace(MOVING_START, period=1.5).broadband(300.0, 1.5)
    powers = [bank.spectra(basis).variances()[1:].sum() for bank in (coarse, coarse.broadband(300.0, 2.5))]
    assert powers[1] == pytest.approx(powers[0], rel=0.02)
