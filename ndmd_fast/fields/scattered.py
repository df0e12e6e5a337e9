"""Fitting samples that form no table: grids, moving sensors, and stations that seldom report together."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ndmd_fast.fields.gaussian import Readings
from ndmd_fast.fields.layout import Layout
from ndmd_fast.fields.neural import first_model
from ndmd_fast.fields.outcome import FieldStart
from ndmd_fast.fields.sample_likelihood import SampleLikelihood
from ndmd_fast.fields.timeline import Timeline
from ndmd_fast.inference.line_search import Lines
from ndmd_fast.inference.matrix_free.preconditioner import Gaps
from ndmd_fast.inference.matrix_free.problem import Problem
from ndmd_fast.model import Domain
from ndmd_fast.priors.clock import Clock
from ndmd_fast.subject import Options
from ndmd_fast.training import Progress


def fit_scattered(
    anomalies: np.ndarray,
    sigma: np.ndarray | None,
    effects: np.ndarray,
    layout: Layout,
    timeline: Timeline,
    size: int,
    domain: Domain,
    options: Options,
    progress: Progress,
    lines: Lines | None,
) -> FieldStart:
    """With `size` functions of time, and the covariates' `effects` (N, F). Any `lines` are taken as given."""
    unit = domain.value_scale

    def setting(options: Options) -> tuple[Callable[[], Problem], SampleLikelihood]:
        device, backend = options.device, options.backend
        readings = Readings(
            times=timeline.times, values=anomalies, sigma=sigma, unit=unit, device=device, backend=backend
        )
        likelihood = SampleLikelihood(layout.points, layout.point_index, timeline.frame_index, readings, effects)

        def problem() -> Problem:
            progress.stage("spatial functions", 1)
            weights = likelihood.weights.double().square().cpu().numpy().clip(min=1e-30)
            space = layout.space(len(likelihood.factors), device)
            cells = timeline.frame_index * len(layout.points) + layout.point_index
            whole = layout.kind == "grid" and len(cells) == len(timeline.times) * len(layout.points)
            whole = whole and not (np.ptp(weights) or effects.size) and bool(np.bincount(cells).max() == 1)
            frames = len(timeline.times) if size == len(timeline.times) else 1
            gaps = None if whole else Gaps(space, layout.density(space, weights, frames))
            # Weights would give the prior more variance in the frames that have fewer data.
            clock = timeline.clock(size, weights) if frames == 1 else Clock.of(timeline.times, cycles=timeline.cycles)
            problem = likelihood.problem(space, clock, weight=likelihood.factors**2 @ weights)
            return replace(problem, whole_frames=whole, gaps=gaps, effects=effects.shape[1])

        return problem, likelihood

    return first_model(setting, domain, options, progress, {"layout": layout.kind}, lines=lines)
