"""The matrix-free solver and its bases, against dense float64 algebra."""

import numpy as np
import pytest
import torch

from ndmd_fast.fields.gaussian import Readings
from ndmd_fast.fields.sample_likelihood import Points, SampleLikelihood
from ndmd_fast.inference.matrix_free.preconditioner import Gaps
from ndmd_fast.inference.matrix_free.problem import Problem
from ndmd_fast.inference.matrix_free.solver import Solver
from ndmd_fast.priors.clock import Clock
from ndmd_fast.priors.separable import Axis, SeparableSpace
from ndmd_fast.priors.time_basis import TimeBasis

CPU = torch.device("cpu")
NODES = np.linspace(-0.8, 0.8, 7)


def test_mean_and_draws_match_the_dense_posterior():
    rng, clock = np.random.default_rng(0), Clock.of(np.linspace(0, 1, 6))
    frame, point = np.nonzero(rng.random((6, 49)) < 0.4)
    values = rng.normal(size=len(frame))
    readings = Readings(times=clock.times, values=values, sigma=None, unit=1.0, device=CPU, backend="auto")
    data = SampleLikelihood(Points(NODES, NODES, grid=True), point, frame, readings)
    axis = Axis.build(NODES, 7)
    space = SeparableSpace((axis, axis), NODES, NODES, (7, 7), CPU)
    basis, gaps = TimeBasis(clock), Gaps(space, np.bincount(49 * frame + point, minlength=294).reshape(6, 7, 7))
    problem = Problem(data, space, clock, 1e-7, False, np.array([len(values)]), len(values), CPU, gaps=gaps)
    solver = Solver(problem, basis, torch.ones(len(values)), seed=0)
    solver.start_at(solver.mean, solver.variance, noise=0.05)
    solver.solve(200, tolerance=1e-9)

    design = np.einsum("nj,nk->njk", solver.functions[frame], np.kron(axis.at(NODES), axis.at(NODES))[point])
    design = design.reshape(len(values), -1)
    covariance = np.linalg.inv(design.T @ design / 0.05 + np.diag(solver.prior_scale().numpy().ravel() ** -2.0))
    assert solver.mean.numpy().ravel() == pytest.approx(covariance @ design.T @ values / 0.05, abs=1e-4)
    draws = np.array([solver.draw(40).numpy().ravel() for _ in range(60)])
    assert np.mean(draws**2 / covariance.diagonal()) == pytest.approx(1, abs=0.06)


def test_scattered_points_see_the_same_functions_as_a_grid_and_have_the_right_adjoint():
    y, x = np.random.default_rng(0).uniform(-0.8, 0.8, (2, 300))
    axis = Axis.build(np.linspace(-0.8, 0.8, 96), 24)
    space = SeparableSpace((axis, axis), y, x, (8, 8), CPU, scattered=True)
    coefficients = torch.zeros(2, *space.shape)
    coefficients[:, 0, :5, :5] = torch.randn(2, 5, 5, generator=torch.Generator().manual_seed(0))
    values = space.expand(coefficients.requires_grad_())
    exact = np.einsum("jkl,nk,nl->jn", coefficients.detach()[:, 0], axis.at(y), axis.at(x))
    assert np.linalg.norm(values.detach().numpy() - exact) < 2e-3 * np.linalg.norm(exact)
    (gradient,) = torch.autograd.grad(values, coefficients, values.detach())
    assert (gradient * coefficients).sum().item() == pytest.approx(values.square().sum().item(), rel=1e-5)
