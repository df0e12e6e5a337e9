"""The sampler's GPU kernels against float64: on a GPU, or in Triton's audited interpreter and on host threads."""

import cuda_on_host
import kernel_cases as cases
import numpy as np
import pytest
import simulated_gpu
import torch
from small_models import small_model

from ndmd_fast import kernels
from ndmd_fast.fitting import workloads
from ndmd_fast.inference.langevin import Sampler
from ndmd_fast.kernels import instructions, selftest
from ndmd_fast.kernels.cuda import launchers
from ndmd_fast.kernels.graphs import EAGER_STEPS
from ndmd_fast.kernels.reference.chains import ReferenceChains as Twin
from ndmd_fast.ops.graph import Graph
from ndmd_fast.sky.compact.motion import Continuum, Periodic

gpu_chains = pytest.importorskip("ndmd_fast.kernels.cuda.chains", exc_type=ImportError)

CPU = torch.device("cpu")
SMALL = selftest.Size(npix=6, components=2, frames=2, stations=4)


def evaluated(program, count, device):
    """Ours and the float64 twin's nodes (chains, nodes). Scratch nodes begin as NaN, so none may be read too soon."""
    ours, twin = gpu_chains.CudaChains(program, count, device), Twin(program, count, CPU, torch.float64)
    start = torch.tensor(np.random.default_rng(0).normal(0, 0.5, (count, len(program.parameters))), dtype=torch.float32)
    ours.values[:, 2 * program.adjoints :] = torch.nan
    ours.values[:, program.parameters, 0], twin.values[0, program.parameters] = start.to(device), start.T.double()
    ours.evaluate(), twin.evaluate()
    return ours.values[:, : 2 * program.adjoints, 0].cpu(), twin.values[0].T


def assert_same_slope(program, count, device, tolerance=1e-5):
    ours, exact = evaluated(program, count, device)
    for nodes in ([program.potential], program.parameters + program.adjoints):
        assert ((ours[:, nodes] - exact[:, nodes]).norm(dim=1) < tolerance * exact[:, nodes].norm(dim=1)).all()


MODELS = {
    "two_nights": {"motion": Continuum(2, 1.5, 2), "nights": 2},
    "periodic_and_polarised": {"motion": Periodic(2, 5.0), "stokes": "IQU", "cadence_seconds": 3000},
    "still_with_priors_on_phases": {"motion": None, "gains": (0.1, 0.3)},
}


@pytest.mark.parametrize("name", MODELS)
def test_the_slope_of_a_compact_source(name, cuda_device):
    assert_same_slope(small_model(**MODELS[name]).graph.compiled(), 2, cuda_device)


def test_every_node_past_the_edge_of_every_tile(cuda_device):
    program = workloads.every_instruction(selftest.Size(npix=15, components=17, frames=2, stations=7))
    assert cases.relative_error(*evaluated(program, 33, cuda_device)) < 1e-5


def test_steps_follow_the_twin(cuda_device):
    found = selftest._call(workloads.sampler, SMALL, "cuda", cuda_device)()
    assert selftest._error(found, workloads.sampler, SMALL) < 1e-5


def misfit_program(stations, spread=0.0):
    """Groups of all these sizes, each with a baseline that repeats and, if it can, one that is missing."""
    rng, graph = np.random.default_rng(0), Graph()
    pairs = [np.transpose(np.tril_indices(max(count, 2), -1)) for count in stations]
    pairs = [np.r_[each[:1], each[: max(len(each) - 1, 1)]] for each in pairs]
    baselines, row_ends = np.concatenate(pairs), np.cumsum(list(map(len, pairs)))
    rows, phases = len(baselines), rng.uniform(-3, 3, max(stations))
    model = 0.1 * graph.normal("model", rows, 2) + [1, 0]
    weights = (0.1 * graph.normal("weights", rows)).exp() * 10 ** rng.uniform(0, spread, rows)
    observed = np.exp(1j * (phases[baselines[:, 0]] - phases[baselines[:, 1]] + rng.normal(0, 0.3, rows)))
    graph.add_misfit(model, weights, row_ends, np.array(stations), baselines, observed)
    graph.add_potential((rng.normal(size=(5, rows)) @ graph.normal("more", rows, 3)).square() * 1e-3)
    return graph.compiled()


@pytest.mark.parametrize(("stations", "spread", "tolerance"), [([2, 0, 7, 3], 0, 1e-5), ([70, 9], 8, 1e-4)])
def test_phases_of_ragged_groups_and_of_weights_that_span_1e8(stations, spread, tolerance, cuda_device):
    assert_same_slope(misfit_program(stations, spread), 2, cuda_device, tolerance)


def test_a_broken_chain_shows_and_spoils_no_other(cuda_device):
    program = workloads.every_instruction(SMALL)
    chains = gpu_chains.CudaChains(program, 3, cuda_device)
    chains.values[1, program.parameters[0]] = torch.nan
    chains.evaluate()
    potential = chains.values[:, program.potential, 0]
    assert potential[1].isnan() and potential[0] == potential[2]


def stepped(program, steps=2):
    chains, shape = gpu_chains.CudaChains(program, 2, CPU), (2, len(program.parameters), 1)
    state = *torch.ones(3, *shape), torch.full((2, 1), 0.01), torch.ones(2, 1, dtype=torch.int32), torch.zeros(2, 1, 1)
    chains.advance((*state, torch.tensor(program.parameters[:1])), steps, 0.1, 0.8, 0.05)
    return chains.values[:, program.parameters]


@pytest.mark.usefixtures("host_cuda")
def test_a_whole_block_of_threads_gives_what_a_few_give(monkeypatch):
    few = stepped(program := misfit_program([4, 3]))
    monkeypatch.setattr(gpu_chains, "THREADS", 1024)
    assert cases.relative_error(stepped(program), few) < 1e-6


@pytest.mark.parametrize("sanitized", ["thread_sanitized", "address_sanitized"])
@pytest.mark.usefixtures("host_cuda")
def test_clean_under_sanitizers(sanitized, request, monkeypatch):
    monkeypatch.setattr(launchers, "launch", cuda_on_host.launch_through(request.getfixturevalue(sanitized)))
    monkeypatch.setattr(gpu_chains, "THREADS", 37)  # more than a warp, and in step with no table
    assert_same_slope(small_model(**MODELS["two_nights"]).graph.compiled(), 1, CPU)
    assert stepped(misfit_program([2, 0, 7, 3])).isfinite().all()


@pytest.mark.parametrize("header", ["program.cuh", "misfit.cuh"])
@pytest.mark.usefixtures("host_cuda")
def test_the_thread_sanitizer_notices_a_missing_barrier(header, thread_sanitized, monkeypatch):
    lines = (cuda_on_host.SOURCES / header).read_text().splitlines()
    first = next(number for number, line in enumerate(lines, 1) if "__syncthreads()" in line)
    monkeypatch.setattr(
        launchers, "launch", cuda_on_host.launch_through(thread_sanitized, SKIP_BARRIER_ON_LINE=str(first))
    )
    with pytest.raises(RuntimeError, match="data race"):
        stepped(misfit_program([4, 3]))


def test_constants_are_those_of_the_instructions():
    expected = {name: value for name, value in vars(instructions).items() if name.isupper()}
    assert expected.items() <= cuda_on_host.constants("run_chains").items()


@pytest.mark.parametrize(
    ("name", "launches"), [("two_nights", 6), ("periodic_and_polarised", 6), ("still_with_priors_on_phases", 5)]
)
def test_a_step_is_a_few_launches_in_a_graph_and_never_waits(name, launches, monkeypatch):
    gpu, graph = simulated_gpu.install(monkeypatch), small_model(**MODELS[name] | {"half": 14}).graph
    gpu.take_launches(monkeypatch, run=False)
    with gpu:
        sampler = Sampler(graph, 8, np.random.default_rng(0), "cuda", simulated_gpu.GPU, {})
        sampler.write(sampler.program.parameters + sampler.program.adjoints, 1.0)  # as no kernel runs here
        sampler.advance(EAGER_STEPS + 1)
        crossings = []
        for steps in (1, 50):
            gpu.crossings = gpu.replays = gpu.launches = 0
            sampler.advance(steps)
            assert (gpu.replays, gpu.launches) == (steps, 0)
            crossings.append(gpu.crossings)
    assert not gpu.faults
    assert [len(each.operators) for each in gpu.graphs] == [launches]
    assert crossings[0] == crossings[1] > 0, "the host and the GPU meet between calls, and never between steps"


@pytest.mark.parametrize(("multiprocessors", "chains"), [(132, 128), (108, 96), (12, 16)])
def test_the_number_of_chains_follows_the_gpu(multiprocessors, chains, monkeypatch):
    simulated_gpu.install(monkeypatch).multi_processor_count = multiprocessors
    assert kernels.chain_count("cuda", simulated_gpu.GPU, 16) == chains
    assert kernels.chain_count("reference", simulated_gpu.GPU, 16) == kernels.chain_count("cpu", CPU, 16) == 16
