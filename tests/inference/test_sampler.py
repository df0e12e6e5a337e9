"""The sampler on densities that are known exactly."""

import numpy as np
import pytest
import torch

from ndmd_fast import InputError
from ndmd_fast.inference.annealing import anneal
from ndmd_fast.inference.langevin import Sampler
from ndmd_fast.ops.graph import Graph

CPU = torch.device("cpu")


def linear_problem(size=300, rows=120):
    """Its posterior's standard deviations span a factor of 30."""
    rng, graph = np.random.default_rng(0), Graph()
    design = rng.normal(size=(rows, size)) * np.geomspace(3, 0.01, size)
    observed = design @ rng.normal(size=size) + rng.normal(size=rows)
    graph.add_potential(0.5 * (design @ graph.normal("x", size) - observed).square())
    covariance = np.linalg.inv(np.eye(size) + design.T @ design)
    return graph, covariance @ design.T @ observed, covariance


def test_draws_have_the_mean_and_the_variance_of_a_gaussian_posterior():
    graph, mean, covariance = linear_problem()
    sampler, draws = Sampler(graph, 32, np.random.default_rng(0), "cpu", CPU, {}), []
    for _ in range(40):
        sampler.advance(100)
        draws.append(sampler.read(graph.parameters["x"]))
    misses = (np.concatenate(draws[10:]) - mean) / np.sqrt(np.diag(covariance))
    assert abs(misses.mean(0)).max() < 0.25
    assert 0.93 < misses.std() < 1.07 and 0.85 < misses.std(0).min() < misses.std(0).max() < 1.2


def two_modes(second_datum):
    """x² is measured as 4, which leaves two modes, and x itself as `second_datum`."""
    graph = Graph()
    x, added = graph.normal("x", 200)[0], graph.allocate()
    for miss in (x.square() - 4, 0.1 * (x - second_datum)):
        variance = (added + 1e-4).stored()
        graph.add_potential(0.5 * (miss.square() * variance.reciprocal() + variance.log()))
    return graph, added.nodes


@pytest.mark.parametrize(("second_datum", "low", "high"), [(0.0, 0.25, 0.75), (2.0, 1.0, 1.0)])
def test_annealing_keeps_equal_modes_and_drops_a_poor_one(second_datum, low, high):
    graph, added = two_modes(second_datum)
    sampler = Sampler(graph, 64, np.random.default_rng(0), "cpu", CPU, {})
    list(anneal(sampler, added, np.r_[np.geomspace(10, 1e-4, 25), np.zeros(5)], 40, data=4, weighs=True))
    x = sampler.read(graph.parameters["x"])[:, 0]
    assert abs(abs(x) - 2).max() < 0.02 and low <= (x > 0).mean() <= high


def test_a_potential_that_is_not_finite_is_an_error():
    graph, added = two_modes(np.nan)
    with pytest.raises(InputError, match="broke down"):
        list(
            anneal(
                Sampler(graph, 8, np.random.default_rng(0), "cpu", CPU, {}), added, np.ones(3), 5, data=4, weighs=True
            )
        )
