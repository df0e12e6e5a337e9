"""Models of a compact source that are small enough for the plain-torch twin, and data from their own prior."""

import numpy as np
import torch

import ndmd_fast as nd
from ndmd_fast import simulate
from ndmd_fast.inference.langevin import GROUP, Sampler
from ndmd_fast.kernels.instructions import Misfit
from ndmd_fast.sky.compact.disc import Disc
from ndmd_fast.sky.compact.hyperpriors import LOG_NORMAL
from ndmd_fast.sky.compact.instrument import OFFSET_RANGE
from ndmd_fast.sky.compact.model import Model, SourceLayout
from ndmd_fast.sky.compact.observation import Observation
from ndmd_fast.sky.imaging import Imaging
from ndmd_fast.sky.instrument import OFFSET_TAIL
from ndmd_fast.subject import Options


def small_model(motion, nights=1, half=2, cadence_seconds=2400, stokes="I", **options):
    data = simulate.observe(simulate.polarise(simulate.ring_with_spot()), cadence_seconds=cadence_seconds, gains=True)
    if nights > 1:
        names = "u", "v", "vis", "sigma", "station1", "station2"
        rows = {name: np.tile(getattr(data, name), nights) for name in names}
        data = nd.Visibilities(time=(data.time + 24 * np.arange(nights)[:, None]).ravel(), **rows)
    seen = Observation(Imaging(data, Options(backend="cpu", stokes=stokes, **options)))
    pace = getattr(motion, "pace", 2)
    layout = SourceLayout(
        seen.fringe_uas, (0, 0), Disc(half, 3.0), seen.window_hours, pace, motion, motion, stokes != "I"
    )
    assert len(seen.moving) == nights
    return Model(seen.imaging, layout, seen.moving if motion else seen.still)


def observe_own_prior(model, rng):
    """Put data from a draw of the prior in the place of a one-night model's, and give that draw."""
    graph = model.graph
    start = {name: rng.normal(size=(GROUP, *nodes.shape)) for name, nodes in graph.parameters.items()}
    if "offsets 0" in start:  # their prior is a Student-t, over a normal that is nearly flat
        median, width = LOG_NORMAL["gain_offset"]
        scale = median * np.exp(width * start["gain_offset"][:, None]) / OFFSET_RANGE
        offsets = scale * rng.standard_t(OFFSET_TAIL, start["offsets 0"].shape)
        start |= {"offsets 0": offsets, "common 0": offsets.mean(1)}
    prior = Sampler(graph, GROUP, rng, "cpu", torch.device("cpu"), start)
    prior.evaluate()
    (misfit,) = (each for each in prior.program.instructions if isinstance(each, Misfit))
    rows = np.arange(len(misfit.observed))
    mean, weights = prior.read(misfit.model + 2 * rows[:, None] + [0, 1])[0], prior.read(misfit.weights + rows)[0]
    misfit.observed[:] = (mean + rng.normal(size=mean.shape) / np.sqrt(weights)[:, None]) @ [1, 1j]
    return {name: values[0] for name, values in prior.read_all(model.recorded).items()}
