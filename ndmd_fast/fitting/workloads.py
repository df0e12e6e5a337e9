"""Seeded problems for `kernels.selftest`, for the kernels that only a whole fit reaches."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ndmd_fast.kernels import BACKENDS, chains_of
from ndmd_fast.kernels.graphs import EAGER_STEPS
from ndmd_fast.kernels.instructions import Program
from ndmd_fast.kernels.selftest import Call, Size
from ndmd_fast.model import ModeNetwork, NeuralDMD, SpectrumNetworks, pixel_centres
from ndmd_fast.ops.graph import Array, Graph
from ndmd_fast.ops.networks import fusing
from ndmd_fast.training.optimisers import Adam
from ndmd_fast.training.recipes import Schedule

_CHAINS, _STEPS = 8, EAGER_STEPS + 2
_STILL_POINTS = 70  # enough for the wide kernel


def every_instruction(size: Size) -> Program:
    """A moving source that is seen through unknown phases, and a still, polarised one that is calibrated."""
    rng, graph, half = np.random.default_rng(0), Graph(), size.npix // 3
    line_ends = (np.hypot(*np.mgrid[:half, :half] + 0.5) < half).sum(1).cumsum()
    pixels, frames, pairs = line_ends[-1], size.frames // 4 * 2 + 2, np.transpose(np.tril_indices(size.stations, -1))

    def add_night(name: str, weights: Array, function_ends: np.ndarray, points: int, stations: int) -> None:
        frames, channels, functions = weights.shape
        table, cycles = rng.normal(0, 0.1, (pixels, functions)), rng.uniform(-0.3, 0.3, (frames, points, 2)) / half
        still, counts = 0.3 * graph.normal(name, channels, 4, pixels), np.full(frames, points)
        model = graph.visibilities(still, weights, line_ends, function_ends, table, cycles, counts).reshape(-1, 2)
        variance = (0.2 * graph.normal(f"{name} noise", len(model))).exp() + 0.1 * graph.normal(f"{name} turn").cos()
        graph.add_potential(variance.log())
        observed = np.exp(1j * rng.normal(0, 0.3, len(model)))
        groups = points * np.arange(1, frames * channels + 1), np.full(frames * channels, stations)
        baselines = np.resize(pairs, (len(model), 2))
        graph.add_misfit(model * (0.25 / pixels), variance.reciprocal(), *groups, baselines, observed)

    ends = np.cumsum([size.components + 1, size.components, 1, 2 * size.components])
    weights = rng.normal(0, 0.3, (frames, 5)) @ (graph.normal("left", 5, 3) @ graph.normal("right", 3, ends[-1]))
    add_night("moving", 0.3 * weights.reshape(frames, 1, -1), ends, len(pairs), size.stations)
    add_night("still", graph.allocate(2, 3, 0), 0 * ends, _STILL_POINTS, 0)
    return graph.compiled()


def sampler(size: Size, backend: str, device: torch.device, dtype: torch.dtype) -> Call:
    """Enough steps that a GPU replays the last from a graph."""
    program, rng = every_instruction(size), np.random.default_rng(1)
    chains = chains_of(backend)(program, _CHAINS, device, *[dtype] * (dtype != torch.float32))

    def grouped(values: np.ndarray, dtype: torch.dtype = dtype) -> Tensor:
        by_group = np.moveaxis(values.reshape(-1, chains.lanes, *values.shape[1:]), 1, -1)
        return torch.tensor(by_group.copy(), dtype=dtype, device=device)

    start, velocity, spread = map(grouped, rng.standard_normal((3, _CHAINS, len(program.parameters)), np.float32))
    step, keys = grouped(np.full(_CHAINS, 2**-6)), grouped(rng.integers(2**31, size=_CHAINS), torch.int32)
    places, watched = (torch.tensor(each, device=device) for each in (program.parameters, [program.potential]))

    def call() -> Sequence[Tensor]:
        state = velocity.clone(), 0 * start, spread.sigmoid(), step.clone(), keys, 0 * step[:, None], watched
        chains.values.index_copy_(1, places, start)
        chains.advance(state, _STEPS, 0.1, 0.8, 0.05)
        found = *(state[k] for k in (0, 1, 3, 5)), chains.values.index_select(1, places) - start
        return [each.movedim(-1, 1).flatten(0, 1) for each in found]

    return call


def networks(size: Size, backend: str, device: torch.device, dtype: torch.dtype) -> Call:
    """The model and its gradient, and steps of Adam. The model's own twin has float32 modes, whatever the `dtype`."""
    generator, count = torch.Generator().manual_seed(0), size.components
    modes, spectrum = (
        ModeNetwork(1 + 2 * count, width=16 * (size.npix // 4), blocks=1),
        SpectrumNetworks(count, max_rate=7),
    )
    model = NeuralDMD(modes, spectrum, torch.rand(count, generator=generator, dtype=torch.float64)).to(device)
    axis, times = pixel_centres(size.npix, device), pixel_centres(2 * size.frames, device) + 0.5
    shapes = (1 + 2 * count, size.npix, size.npix), (len(times), 1 + 2 * count), (4, 4 * size.npix**2)
    *grads, gradients = (torch.randn(each, generator=generator, dtype=torch.float32).to(device) for each in shapes)
    schedule = Schedule(steps=4, warmup_steps=2, cooling_steps=2, plateau_steps=2)

    def call() -> Sequence[Tensor]:
        with fusing(None if backend == "reference" else device, BACKENDS[backend].linear), torch.enable_grad():
            outputs, adam = (
                (modes.on_grid(axis, axis), model.dynamics(times)),
                Adam(0 * gradients[0].double(), schedule),
            )
            for gradient in gradients.double():
                adam.advance(gradient.new_ones(()), gradient, gradient)
            found = *outputs, *torch.autograd.grad(outputs, list(model.parameters()), grads), adam.position
        return [each.detach() for each in found]

    return call


WORKLOADS = (sampler, networks)
