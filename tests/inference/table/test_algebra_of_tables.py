"""The tabular search against dense float64 algebra."""

from dataclasses import replace

import numpy as np
import pytest

from ndmd_fast.inference.table import hyperparameters as priors
from ndmd_fast.inference.table.basis import Basis
from ndmd_fast.inference.table.completion import Completion
from ndmd_fast.inference.table.table import Table
from ndmd_fast.priors.clock import Clock

LINES = np.array([11j, -0.5 + 23j])
STATIONS = np.arange(7)


def random_table(count, even):
    rng = np.random.default_rng(count)
    times = np.linspace(0, 1, count) if even else np.sort(rng.random(count))
    values = np.where(rng.random((count, 7)) < 0.3, np.nan, rng.normal(size=(count, 7)))
    extra = rng.random(values.shape) * (rng.random(values.shape) < 0.3)
    places = np.c_[np.zeros(7), rng.random((7, 2))]
    return Table(Clock.of(times), times < 0, values, np.full(7, 0.01), extra, places, True)


def random_problem(even=True, draws=400):
    basis, rng = Basis(random_table(16, even), LINES), np.random.default_rng(1)
    part = Completion(basis, STATIONS, draws, 0)
    prior = priors.first_prior(basis, STATIONS, part.filled)
    step = np.r_[rng.normal(size=len(prior.numbers) - 2), 0, 0]
    return basis, part, replace(prior.moved(step), log_levels=0.5 * rng.normal(size=(2, 7)))


@pytest.mark.parametrize("even", [True, False])
def test_the_filled_table_and_its_errors_are_those_of_the_dense_posterior(even):
    basis, part, prior = random_problem(even)
    part.solve(prior, 300, tolerance=1e-8)
    functions, matrices = basis.synthesise(np.eye(16)), prior.covariance(basis).matrices()
    bands = zip(basis.bands, matrices, strict=True)
    covariance = sum(np.kron(functions[:, band] @ functions[:, band].T, matrix) for band, matrix in bands)
    seen = part.seen.ravel()
    gain = np.linalg.solve(covariance[seen][:, seen] + np.diag(basis.table.extra.ravel()[seen]), covariance[seen]).T
    np.testing.assert_allclose(part.filled.ravel(), gain @ part.readings.ravel()[seen], atol=1e-4)
    variance = np.diag(covariance - gain @ covariance[seen])
    np.testing.assert_allclose(np.mean(part.errors**2, axis=1).ravel(), variance, rtol=0.25, atol=1e-4)


def test_the_score_is_the_gradient_of_the_likelihood():
    basis, part, prior = random_problem(draws=2)
    part.solve(prior, 50)
    evidence, count = part.evidence(), len(prior.numbers)
    gradient, information = np.zeros(count), np.zeros((count, count))
    prior._add_score(basis, evidence, gradient, information)
    differences = [
        np.subtract(*(prior.moved(sign * step)._log_likelihood(basis, evidence) for sign in (1, -1))) / 2e-5
        for step in 1e-5 * np.eye(count)
    ]
    np.testing.assert_allclose(gradient, differences, rtol=1e-4, atol=1e-5)
    assert np.linalg.eigvalsh(information).min() > -1e-9
    assert prior.improved(basis, [evidence])[1] > 0
