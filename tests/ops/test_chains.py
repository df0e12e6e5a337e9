"""The sampler's C++ kernels against the float64 twin, and the twin's gradient against finite differences."""

import numpy as np
import pytest
import torch
from small_models import small_model

from ndmd_fast.inference.langevin import Sampler
from ndmd_fast.kernels.reference.chains import ReferenceChains as Twin
from ndmd_fast.ops.graph import Graph
from ndmd_fast.sky.compact.motion import Continuum, Periodic

CPU, CHAINS = torch.device("cpu"), 16
MODELS = {
    "moving": {"motion": Continuum(7, 2, 4), "half": 9, "cadence_seconds": 500},
    "two nights": {"motion": Continuum(2, 2, 2), "nights": 2, "half": 3},
    "periodic and polarised": {"motion": Periodic(3, 5.0), "stokes": "IQU", "half": 5, "cadence_seconds": 900},
    "still, with priors on phases": {"motion": None, "gains": (0.1, 0.3), "half": 6},
    "still and calibrated": {"motion": None, "gains": False, "half": 14, "cadence_seconds": 300},
}


def exact_slope(program, position):
    twin = Twin(program, len(position), CPU, torch.float64)
    twin.values[0, program.parameters] = torch.tensor(position.T)
    twin.evaluate()
    return twin.values[0, program.potential].numpy(), twin.values[0, program.parameters + program.adjoints].T.numpy()


def started(graph, backend):
    sampler = Sampler(graph, CHAINS, np.random.default_rng(0), backend, CPU, {})
    position = 0.5 * sampler.read(sampler.program.parameters)
    sampler.write(sampler.program.parameters, position)
    return sampler, position.astype(float)


@pytest.mark.parametrize("name", MODELS)
def test_the_potential_and_its_gradient(name, compiled_backend):
    sampler, position = started(small_model(**MODELS[name]).graph, compiled_backend)
    program = sampler.program
    sampler.evaluate()
    potential, gradient = exact_slope(program, position)
    np.testing.assert_allclose(sampler.read(np.array(program.potential)), potential, rtol=2e-5)
    miss = np.linalg.norm(sampler.read(program.parameters + program.adjoints) - gradient, axis=1)
    assert np.median(miss / np.linalg.norm(gradient, axis=1)) < 2e-5


@pytest.mark.parametrize("name", ["two nights", "periodic and polarised", "still and calibrated"])
def test_the_gradient_is_the_potentials_slope(name):
    """Near the data, where the phases' solver has converged."""
    sampler, _ = started((model := small_model(**MODELS[name])).graph, "cpu")
    sampler.write(model.added, 0.01)
    for _ in range(10):
        sampler.advance(40)
    position = sampler.read(sampler.program.parameters).astype(float)
    nudge = 1e-6 * np.random.default_rng(1).normal(size=position.shape)
    (above, gradient), (below, _) = (exact_slope(sampler.program, position + each) for each in (nudge, -nudge))
    assert np.median(abs((above - below) / (2 * (gradient * nudge).sum(1)) - 1)) < 1e-2


def test_steps_follow_the_twin(compiled_backend):
    ends = []
    for backend in (compiled_backend, "reference"):
        sampler, position = started(small_model(**MODELS["two nights"], gains=False).graph, backend)
        sampler.advance(6)
        ends.append(sampler.read(sampler.program.parameters) - position)
    assert np.linalg.norm(ends[0] - ends[1]) < 1e-3 * np.linalg.norm(ends[1])


def test_an_input_of_a_product_cannot_be_used_after_it():
    graph = Graph()
    weights = graph.normal("weights", 3)
    graph.add_potential(np.eye(3) @ weights)
    graph.add_potential(weights.exp())
    with pytest.raises(ValueError, match="use a copy"):
        graph.compiled()
