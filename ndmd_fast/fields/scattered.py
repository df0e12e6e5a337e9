"""Fitting samples that form no table: grids, moving sensors, and stations that seldom report together."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ndmd_fast.errors import InputError
from ndmd_fast.fields.gaussian import Readings
from ndmd_fast.fields.layout import Layout
from ndmd_fast.fields.neural import first_model
from ndmd_fast.fields.outcome import FieldStart
from ndmd_fast.fields.sample_likelihood import SampleLikelihood
from ndmd_fast.fields.timeline import Timeline
from ndmd_fast.inference.line_search import Lines
from ndmd_fast.inference.matrix_free.problem import Problem
from ndmd_fast.model import Domain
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
    if effects.size:
        raise InputError("covariates need fixed stations that report together; leave them out")
    unit = domain.value_scale

    def setting(options: Options) -> tuple[Callable[[], Problem], SampleLikelihood]:
        device, backend = options.device, options.backend
        readings = Readings(
            times=timeline.times, values=anomalies, sigma=sigma, unit=unit, device=device, backend=backend
        )
        likelihood = SampleLikelihood(layout.points, layout.point_index, timeline.frame_index, readings)

        def problem() -> Problem:
            progress.stage("spatial functions", 1)
            weights = likelihood.weights.double().square().cpu().numpy().clip(min=1e-30)
            space = layout.space(anomalies / unit, weights, device)
            cells = timeline.frame_index * len(layout.points) + layout.point_index
            whole = layout.kind == "grid" and len(cells) == len(timeline.times) * len(layout.points)
            whole = whole and not np.ptp(weights) and bool(np.bincount(cells).max() == 1)
            problem = likelihood.problem(space, timeline.clock(size, weights), weight=float(weights.sum()))
            return replace(problem, whole_frames=whole)

        return problem, likelihood

    return first_model(setting, domain, options, progress, {"layout": layout.kind})
