"""The mathematics of the gain-marginalised loss, on every back end that runs on the CPU."""

import itertools

import kernel_cases as cases
import numpy as np
import pytest
import torch
from scipy.special import logsumexp

from ndmd_fast import ops
from ndmd_fast.kernels.reference import gains as reference


def misfit(problem, log_gains):
    """Q of each frame, straight from its definition."""
    frame, plan = problem.plan.frame_index, problem.plan
    gains = torch.exp(log_gains[frame, plan.station1] + log_gains[frame, plan.station2].conj())
    rows = ((problem.observed - gains * problem.model).abs() / problem.sigma) ** 2
    prior = (log_gains.real / problem.amplitude_prior) ** 2 + (log_gains.imag / problem.phase_prior) ** 2
    return prior.sum(1).index_add(0, frame, rows)


def integrated_loss(problem, amplitude_axes, phase_axes):
    """−2 log ∫ exp(−χ²/2) p(gains) d gains for one frame, summed on a grid. A phase axis of one point is the gauge."""
    stations = problem.plan.stations
    grid = np.meshgrid(*amplitude_axes, *phase_axes, indexing="ij", sparse=True)
    priors = torch.cat([problem.amplitude_prior, problem.phase_prior]).tolist()
    log_density = 0.0
    for values, axis, prior in zip(grid, [*amplitude_axes, *phase_axes], priors, strict=True):
        if len(axis) > 1:
            log_prior = (
                -np.log(2 * np.pi) if prior == np.inf else -((values / prior) ** 2 + np.log(2 * np.pi * prior**2)) / 2
            )
            log_density = log_density + log_prior + np.log(axis[1] - axis[0])
    rows = zip(problem.plan.station1, problem.plan.station2, *(field.numpy() for field in problem[:3]), strict=True)
    for i, j, model, observed, sigma in rows:
        gains = np.exp(grid[i] + grid[j]) * np.exp(1j * (grid[stations + i] - grid[stations + j]))
        log_density = log_density - np.abs(observed - gains * model) ** 2 / (2 * sigma**2)
    return -2 * logsumexp(log_density)


def triangle(phase_prior, brightness):
    """Three stations with a signal-to-noise ratio near 20, and a model of the wrong brightness."""
    vis = torch.tensor([1.0 + 0.3j, -0.5 + 0.8j, 0.2 - 0.9j], dtype=torch.complex128)
    gains = torch.exp(torch.tensor([0.04, -0.03, 0.02]) + 1j * min(phase_prior, 3) * torch.tensor([0.0, 0.9, -0.7]))
    first, second = [0, 0, 1], [1, 2, 2]
    observed = gains[first] * gains[second].conj() * vis + torch.tensor([0.03 - 0.04j, 0.05j, -0.02 + 0.01j])
    sigma, amplitude_prior = torch.tensor([[0.05, 0.06, 0.04], [0.05, 0.03, 0.04]], dtype=torch.float64)
    plan = ops.plan_gains(first, second, [0, 3], 3)
    return cases.GainProblem(brightness * vis, observed, sigma, plan, amplitude_prior, torch.full((3,), phase_prior))


@pytest.mark.parametrize("brightness", [0.9, 1.0, 1.15])
@pytest.mark.parametrize("phase_prior", [0.04, np.inf])
@pytest.mark.parametrize("backend", ["reference", "cpu"])
def test_loss_is_the_brute_force_integral(backend, phase_prior, brightness):
    problem = triangle(phase_prior, brightness)
    solution = ops.gain_marginal(*problem, backend=backend)
    offsets, centre = np.linspace(-0.15, 0.15, 11), solution.log_gains[0].numpy()
    amplitude_axes = [value + offsets for value in centre.real]
    if phase_prior == np.inf:
        circle = np.linspace(-np.pi, np.pi, 110, endpoint=False)
        coarse = [value + np.linspace(-0.12, 0.12, 7) for value in centre.real]
        expected = integrated_loss(problem, coarse, [np.zeros(1), circle, circle]) + np.log(3)
    else:
        expected = integrated_loss(problem, amplitude_axes, [value + offsets for value in centre.imag])
    # The log-determinant is 5 to 20 here; what Laplace's approximation leaves out is under 0.15.
    assert float(solution.loss) == pytest.approx(expected, abs=0.15)


def test_gradient_is_exact_about_fixed_gains(backend):
    problem = cases.gain_problem(4, 3, keep=0.8, channels=2, phase_prior=0.5)
    start = 0.9 * ops.gain_marginal(*problem, backend=backend).log_gains

    def loss(model):
        return ops.gain_marginal(model, *problem[1:], start=start, iterations=0, backend=backend).loss

    assert torch.autograd.gradcheck(loss, problem.model.requires_grad_(), fast_mode=True)


@pytest.mark.parametrize("case", ["free_phases", "phase_priors", "single_baseline", "weights_span_1e8"])
def test_gradient_follows_the_solved_gains(case, backend):
    """Brightening the model is where the gains' response matters most: they take up nearly all of it."""
    model, *data = cases.gain_problem(**cases.GAIN_CASES[case] | {"frames": 20})

    def loss(brightness):
        return ops.gain_marginal(brightness * model, *data, iterations=100, backend=backend).loss.mean()

    brightness = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    (slope,) = torch.autograd.grad(loss(brightness), brightness)
    # With the gains held fixed the slope would be off by about 2 for each gain that the data fix: 4 to 30 here.
    assert float(slope) == pytest.approx(float(loss(1.001) - loss(0.999)) / 0.002, abs=0.3)


@pytest.mark.parametrize("case", cases.GAIN_CASES)
def test_gains_fit_at_least_as_well_as_any_nearby(case, backend):
    problem = cases.gain_problem(**cases.GAIN_CASES[case])
    best = ops.gain_marginal(*problem, iterations=100, backend=backend).log_gains
    nudges = 1e-3 * cases.random_tensor(np.random.default_rng(0), 8, *best.shape, complex_values=True)
    assert all((misfit(problem, best + nudge) > misfit(problem, best) - 1e-4).all() for nudge in nudges)


def test_reduced_chi2_of_the_truth_is_one(backend):
    problem = cases.gain_problem(7, 400, keep=0.7, sigma_range=(1e-3, 0.1))
    solution = ops.gain_marginal(*problem, backend=backend)
    assert (solution.status == ops.GainStatus.CONVERGED).all()
    assert float(solution.chi2.sum() / (2 * problem.plan.rows - solution.dof.sum())) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("brightness", [1e-4, 1.0, 100.0])
def test_no_iteration_makes_a_wrong_model_worse(backend, brightness):
    problem = cases.gain_problem(6, 20, keep=0.8, phase_prior=2.0)
    problem = problem._replace(model=brightness * problem.model.flip(0))
    start = torch.zeros(20, 6, dtype=torch.complex128)
    solutions = [ops.gain_marginal(*problem, start=start, iterations=n, backend=backend) for n in (0, 1, 2, 5, 300)]
    for earlier, later in itertools.pairwise(misfit(problem, solution.log_gains) for solution in solutions):
        assert (later <= earlier * (1 + 1e-12)).all()
    assert (solutions[0].status == ops.GainStatus.UNCONVERGED).any()
    assert (solutions[-1].status == ops.GainStatus.CONVERGED).float().mean() >= 0.9


def test_arbitrary_phases_leave_no_trace_in_the_loss(backend):
    problem = cases.gain_problem(8, 9, groups=2)
    frame, plan = problem.plan.frame_index, problem.plan
    turn = torch.exp(1j * torch.from_numpy(np.random.default_rng(0).uniform(-np.pi, np.pi, (9, 8))))
    turned = problem._replace(observed=problem.observed * turn[frame, plan.station1] / turn[frame, plan.station2])
    losses = [ops.gain_marginal(*each, backend=backend).loss for each in (problem, turned)]
    torch.testing.assert_close(*losses, rtol=0, atol=1e-3)


def test_opposite_signs_are_found_as_phases_of_pi(backend):
    problem = cases.gain_problem(2, 1)
    solution = ops.gain_marginal(*problem._replace(observed=-problem.model), backend=backend)
    assert float(solution.chi2) < 1e-6


def test_absent_stations_and_empty_frames_keep_their_priors(backend):
    problem = cases.gain_problem(2, 2)
    prior = torch.tensor([0.1, 0.2, 0.3], dtype=torch.float64)
    plan = ops.plan_gains([0, 2], [2, 0], [0, 1, 1, 2], 3)
    start = torch.full((3, 3), 0.1 + 0.1j)
    solution = ops.gain_marginal(*problem[:3], plan, prior, prior * np.inf, start=start, backend=backend)
    assert (solution.log_gains[:, 1] == 0).all() and (solution.log_gains[1] == 0).all()
    torch.testing.assert_close(solution.amplitude_variance[1], prior**2)
    assert abs(solution.loss[1]) < 1e-12 and abs(solution.dof[1]) < 1e-12


def test_a_zero_model_and_known_gains_give_the_plain_chi2(backend):
    problem = cases.gain_problem()
    known = torch.zeros(6, dtype=torch.float64)
    for each in problem._replace(model=0 * problem.model), problem._replace(amplitude_prior=known, phase_prior=known):
        loss = ops.gain_marginal(*each, backend=backend).loss.sum()
        torch.testing.assert_close(loss, ((each.observed - each.model).abs() / each.sigma).square().sum())


def test_a_frame_that_is_not_finite_fails_alone(backend):
    problem = cases.gain_problem()
    clean = ops.gain_marginal(*problem, backend=backend)
    problem.model[0] = torch.nan
    spoilt = ops.gain_marginal(*problem, backend=backend)
    assert spoilt.status.tolist() == [ops.GainStatus.FAILED] + [ops.GainStatus.CONVERGED] * 4
    assert torch.equal(spoilt.loss[1:], clean.loss[1:])


def test_converged_frames_leave_the_references_batch(monkeypatch):
    problem, batches, linearise = cases.gain_problem(frames=20), [], reference._linearise
    start = ops.gain_marginal(*problem, iterations=60).log_gains
    start[7] += 0.3 * torch.arange(6) / 6
    monkeypatch.setattr(reference, "_linearise", lambda *given: batches.append(len(given[1])) or linearise(*given))
    found = ops.gain_marginal(*problem, start=start, iterations=60, backend="reference")
    first, *descent, last = batches
    assert first == last == 20 and set(descent) == {1} and len(descent) < 15
    assert cases.relative_error(found.loss, ops.gain_marginal(*problem, start=start, backend="cpu").loss) < 1e-7


def test_the_loss_can_be_differentiated_again_and_again_but_not_twice(backend):
    problem = cases.gain_problem()
    loss = ops.gain_marginal(problem.model.requires_grad_(), *problem[1:], backend=backend).loss
    weights = torch.ones_like(loss, requires_grad=True)
    (first,), (second,) = (torch.autograd.grad(loss, problem.model, weights, create_graph=True) for _ in range(2))
    assert torch.equal(first, second) and weights.eq(1).all()
    with pytest.raises(RuntimeError, match="differentiate twice"):
        first.abs().sum().backward()
