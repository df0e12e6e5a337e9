"""Fitting point samples."""

from __future__ import annotations

from functools import partial
from typing import cast

import numpy as np
import torch
import xarray as xr

from ndmd_fast import ops
from ndmd_fast.data import Samples
from ndmd_fast.fields.gaussian import Readings
from ndmd_fast.fields.layout import Layout
from ndmd_fast.fields.outcome import assess_gaussian, choose_left_out, fit_quietly, with_holdout
from ndmd_fast.fields.sample_likelihood import SampleLikelihood
from ndmd_fast.fields.search import first_model
from ndmd_fast.fields.timeline import Timeline
from ndmd_fast.model import Domain
from ndmd_fast.search.matrix_free.problem import Problem
from ndmd_fast.subject import Assessment, Options
from ndmd_fast.training import Progress, Start


def begin(data: Samples, options: Options, progress: Progress) -> Start:
    """Fit all the data. With `holdout`, fit them a second time without some stations, and score that fit there."""
    if not options.holdout:
        return _start(data, options, progress)
    places, station = np.unique((data.x % 360 if data.geographic else data.x) + 1j * data.y, return_inverse=True)
    stations_out = choose_left_out(len(places), options, "stations")
    out = stations_out[station]
    start = _start(data, options, progress)
    progress.offer(lambda: start)

    def predict() -> dict[str, np.ndarray]:
        rest = fit_quietly(partial(_start, data._take(~out, "left stations out")), options, progress)
        return {"prediction": _evaluate(rest, data.x[out], data.y[out], data.time[out])}

    prediction = progress.remember("holdout", predict)["prediction"]
    columns = {name: getattr(data, name)[out] for name in ("x", "y", "time", "value")} | {"prediction": prediction}
    table = xr.Dataset(
        {name: ("sample", values) for name, values in columns.items()}, attrs={"stations": int(stations_out.sum())}
    )
    return with_holdout(start, table, prediction - data.value[out], (_frame_means(data, ~out) - data.value)[out])


def assess(data: Samples, options: Options, start: Start) -> Assessment:
    likelihood, domain = cast(SampleLikelihood, start.likelihood), start.domain
    scaled = likelihood.predict(likelihood.locate(start.model.modes), start.model.dynamics(likelihood.times))
    return assess_gaussian(start, domain.value_offset + domain.value_scale * scaled.double().cpu().numpy())


def _start(data: Samples, options: Options, progress: Progress) -> Start:
    timeline = Timeline.of(data.time)
    still = options.modes == 0 or np.ptp(data.value) == 0
    bank_modes = 0 if still else timeline.bank_modes(len(data), len(np.unique(data.x + 1j * data.y)))
    layout = Layout(data, timeline.frame_index, rows=1 + 2 * max(bank_modes, options.modes or 0))
    domain = _domain(data, layout, timeline)
    anomalies = data.value - domain.value_offset
    readings = Readings(
        times=timeline.times,
        values=anomalies,
        sigma=data.sigma,
        unit=domain.value_scale,
        device=options.device,
        backend=options.backend,
    )
    likelihood = SampleLikelihood(layout.points, layout.point_index, timeline.frame_index, readings)

    def problem() -> Problem:
        progress.stage("spatial functions", 1)
        weights = likelihood.weights.double().square().cpu().numpy().clip(min=1e-30)
        space = layout.space(anomalies / domain.value_scale, weights, options.device)
        return likelihood.problem(space, timeline.clock(weights), bank_modes, weight=float(weights.sum()))

    return first_model(problem, likelihood, domain, options, progress, {"layout": layout.kind})


def _domain(data: Samples, layout: Layout, timeline: Timeline) -> Domain:
    offset, size = float(np.median(data.value)), float(np.ptp(data.value))
    if size:  # in units of the range first, since squares of very small or very large values leave float64
        relative = (data.value - offset) / size
        offset, scale = offset + size * float(relative.mean()), size * float(relative.std())
    else:
        scale = (abs(offset) or 1.0) * 1e-6 if data.sigma is None else float(np.median(data.sigma))
    shape, view = layout.view()
    return Domain(
        kind="geographic" if data.geographic else "plane",
        y_edges=layout.sides[0].edges,
        x_edges=layout.sides[1].edges,
        shape=shape,
        view=view,
        time_start=timeline.start,
        time_span=timeline.span,
        epoch=timeline.epoch,
        value_scale=scale,
        value_offset=offset,
        name=data.name,
        units=data.units,
        x_name=data.x_name,
        y_name=data.y_name,
    )


@torch.no_grad()
def _evaluate(start: Start, x: np.ndarray, y: np.ndarray, time: np.ndarray) -> np.ndarray:
    """A fit at any samples, in the user's units."""
    domain, device = start.domain, start.likelihood.times.device
    places, point = np.unique(domain.scale_x(x) + 1j * domain.scale_y(y), return_inverse=True)
    times, frame = np.unique(domain.scale_time(time), return_inverse=True)
    plan = ops.plan_samples(point, frame, len(places), len(times), device=device)
    modes = start.model.modes(torch.tensor(np.c_[places.real, places.imag], device=device))
    scaled = ops.synthesis(
        modes,
        start.model.dynamics(torch.tensor(times, device=device)),
        plan,
        backend=cast(SampleLikelihood, start.likelihood).backend,
    )
    return domain.value_offset + domain.value_scale * scaled.double().cpu().numpy()


def _frame_means(data: Samples, kept: np.ndarray) -> np.ndarray:
    """For each sample, the mean of the kept ones at its time, or of them all if none shares it."""
    _, frame = np.unique(data.time, return_inverse=True)
    counts = np.bincount(frame, kept)
    return np.where(counts > 0, np.bincount(frame, kept * data.value) / counts.clip(min=1), data.value[kept].mean())[
        frame
    ]
