"""One run of the sampler on one form of the model."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ndmd_fast.inference.annealing import anneal
from ndmd_fast.inference.langevin import Sampler
from ndmd_fast.sky.compact.draws import Draws
from ndmd_fast.sky.compact.model import Model, SourceLayout
from ndmd_fast.sky.compact.nights import Night
from ndmd_fast.sky.compact.settings import SETTINGS
from ndmd_fast.sky.imaging import Imaging
from ndmd_fast.training import Progress

_MOST_STEPS_AT_ONCE = 200  # between two looks at the chains, and at Ctrl-C
_SETTLING = 0.3  # share of the steps after the annealing, before the first draw


class RunPlan(NamedTuple):
    stage: str
    chains: int
    steps: int
    variance: float  # that is added at first, in typical amplitudes squared
    share: float  # of the steps, in which it falls to nothing
    kept: int  # draws of each chain


class Run(NamedTuple):
    draws: Draws
    position: Mapping[str, np.ndarray]  # where the chains ended

    @property
    def noise(self) -> float:
        """That it learnt, beyond the usual."""
        systematic = max(self.draws.median("systematic") - SETTINGS.usual_systematic, 0)
        return math.hypot(self.draws.median("floor"), systematic)

    @property
    def all_noise(self) -> float:
        """For setting two sources against each other, since a poor one may hide its misses in the usual error."""
        return math.hypot(self.draws.median("floor"), self.draws.median("systematic"))


@dataclass
class Runner:
    """Each run has its own random numbers, and is kept in the checkpoint. `offer` is shown the chains as they go."""

    imaging: Imaging
    progress: Progress
    offer: Callable[[Draws], None]
    count: int = 0

    def run(self, layout: SourceLayout, nights: list[Night], start: Mapping[str, np.ndarray], schedule: RunPlan) -> Run:
        self.count += 1
        arrays = self.progress.remember(f"run {self.count}", lambda: self._sample(layout, nights, start, schedule))
        values, position = (
            {name.removeprefix(part): each for name, each in arrays.items() if name.startswith(part)}
            for part in ("draws ", "position ")
        )
        return Run(Draws(layout, nights, values, schedule.chains), position)

    def _sample(
        self, layout: SourceLayout, nights: list[Night], start: Mapping[str, np.ndarray], schedule: RunPlan
    ) -> dict[str, np.ndarray]:
        options, model = self.imaging.options, Model(self.imaging, layout, nights)
        random = np.random.default_rng([options.seed, self.count])
        sampler = Sampler(model.graph, schedule.chains, random, options.backend, options.device, start)
        levels = max(min(SETTINGS.levels, schedule.steps), schedule.steps // _MOST_STEPS_AT_ONCE, 2 * schedule.kept)
        falling, least = int(schedule.share * levels), float(np.median([night.least_variance for night in nights]))
        variances = np.geomspace(schedule.variance, min(least, schedule.variance), falling)
        first = min(falling + _SETTLING * (levels - falling), levels - schedule.kept)
        marks, draws = np.linspace(levels - 1, first, schedule.kept).round(), list[dict[str, np.ndarray]]()
        variances, steps = np.pad(variances, (0, levels - falling)), max(schedule.steps // levels, 1)
        weighs = schedule.stage == "anneal" or not layout.motion  # a movie's last run has new harmonics to settle first

        self.progress.stage(schedule.stage, levels)
        for level, parents in enumerate(anneal(sampler, model.added, variances, steps, model.values, weighs)):
            draws = [{name: values[parents] for name, values in each.items()} for each in draws]
            if level in marks:
                sampler.evaluate()
                draws.append(sampler.read_all(model.recorded))
            # Otherwise the nodes are a step old, and still those of each chain's own place, not its parent's.
            rows = np.arange(schedule.chains) if level in marks else parents
            if level >= falling or schedule.stage == "sample":  # before that, the chains hardly know the data
                latest = draws[-1] if level in marks else sampler.read_all(model.recorded)
                self.offer(Draws(layout, nights, latest, schedule.chains).taken(rows))
            self.progress.advance(chi2=float(np.median(sampler.read(model.recorded["chi2"])[rows])))
        found = {f"draws {name}": np.concatenate([each[name] for each in draws]) for name in model.recorded}
        return found | {f"position {name}": each for name, each in sampler.read_all(model.graph.parameters).items()}
