"""Fitting point samples."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np
import xarray as xr

from ndmd_fast.data import Samples
from ndmd_fast.fields.gaussian import Readings
from ndmd_fast.fields.interpolators import interpolate
from ndmd_fast.fields.layout import Layout
from ndmd_fast.fields.neural import first_model
from ndmd_fast.fields.outcome import FieldStart, chi2_warnings, choose_left_out, fit_quietly, rms, with_holdout
from ndmd_fast.fields.sample_likelihood import SampleLikelihood
from ndmd_fast.fields.stations import fit_stations
from ndmd_fast.fields.tabulation import find_stations, tabulate
from ndmd_fast.fields.timeline import Timeline
from ndmd_fast.fields.transforms import choose_transform, transform_advice
from ndmd_fast.inference.matrix_free.problem import Problem
from ndmd_fast.model import Domain
from ndmd_fast.model.transform import Transform
from ndmd_fast.priors.covariance import embed
from ndmd_fast.result.pointwise import PointSet, evaluate
from ndmd_fast.result.prediction import COVERAGE, Predictor
from ndmd_fast.subject import Assessment, Options
from ndmd_fast.training import Progress, Start
from ndmd_fast.training.neural import without_prior


def begin(data: Samples, options: Options, progress: Progress) -> Start:
    """Fit all the data. With `holdout`, fit them a second time without some stations, and score that fit there."""
    if not options.holdout:
        return _start(data, options, progress)
    first, station = find_stations(data.x, data.y, data.geographic)
    stations_out = choose_left_out(len(first), options, "stations")
    out = stations_out[station]
    start = _start(data, options, progress)
    progress.offer(lambda: start)

    def predict() -> dict[str, np.ndarray]:
        kept = data._take(~out, "left stations out")
        rest = cast(FieldStart, fit_quietly(partial(_start, kept), options, progress))
        judged = assess(kept, options, rest)
        predictor = Predictor(rest.model.cpu(), rest.domain, rest.posterior, kept, judged.prediction, judged.notes)
        found = predictor.at(data.x[out], data.y[out], data.time[out], COVERAGE)
        places, frame = embed(data.x, data.y, data.geographic), np.unique(data.time, return_inverse=True)[1]
        ours = {"prediction": found["value"], "low": found["low"], "high": found["high"]}
        return ours | interpolate(places, frame, data.value, out)

    columns = {name: getattr(data, name)[out] for name in ("x", "y", "time", "value")}
    columns |= progress.remember("holdout", predict)
    table = xr.Dataset({name: ("sample", values) for name, values in columns.items()})
    table.attrs = {"stations": int(stations_out.sum())} | _comparison(columns)
    errors = columns["prediction"] - data.value[out]
    return with_holdout(start, table, errors, (_frame_means(data, ~out) - data.value)[out])


def assess(data: Samples, options: Options, start: Start) -> Assessment:
    start, domain = cast(FieldStart, without_prior(start)), start.domain
    if start.noise is None:
        likelihood = cast(SampleLikelihood, start.likelihood)
        field = likelihood.predict(likelihood.locate(start.model.modes), start.model.dynamics(likelihood.times))
        scaled, variance, trusted = field.double().cpu().numpy(), likelihood.learned_variance, np.ones(len(data), bool)
    else:
        points = PointSet(domain.scale_x(data.x), domain.scale_y(data.y), domain.scale_time(data.time))
        scaled, variance, trusted = evaluate(start.model, points), start.noise.variance, ~start.noise.wild
    transform = domain.value_transform
    prediction, notes = transform.inverse(domain.value_offset + domain.value_scale * scaled), {}
    if data.sigma is None:
        misses = (transform.forward(data.value) - domain.value_offset) / domain.value_scale - scaled
        misfit = rms(misses[trusted]) ** 2
        variance = variance if start.noise else max(variance, misfit)
        chi2, notes["estimated_sigma"] = min(misfit / variance, 1.0), domain.value_scale * variance**0.5
    else:
        chi2 = rms((data.value - prediction) / data.sigma) ** 2
    return Assessment(
        domain=domain,
        chi2=chi2,
        prediction=prediction,
        holdout=start.holdout,
        noise=start.noise.table if start.noise else None,
        warnings=chi2_warnings(chi2) + (transform_advice(data.value) if options.transform is None else ()),
        notes=notes | ({"transform": transform.name} if options.transform else {}),
    )


def _start(data: Samples, options: Options, progress: Progress) -> FieldStart:
    """Stations that report together are fitted as a table. All else goes to the matrix-free search."""
    transform, timeline = choose_transform(data.value, options.transform), Timeline.of(data.time)
    values = transform.forward(data.value)
    sigma = None if data.sigma is None else transform.forward_spread(data.value, data.sigma)
    places = len(find_stations(data.x, data.y, data.geographic)[0])
    size = 1 if options.modes == 0 or np.ptp(values) == 0 else timeline.functions(len(data), places)
    layout = Layout(data, timeline.frame_index, rows=1 + max(3 * size // 2, 2 * (options.modes or 0)))
    domain = _domain(data, values, sigma, transform, layout, timeline)
    anomalies, unit = values - domain.value_offset, domain.value_scale

    recipe = options.recipe
    free = recipe.start == "search" and not recipe.steps and np.ptp(values) > 0
    if free and (layout.has_stations or 1 < size < len(timeline.times)):
        times, scaled_sigma = domain.scale_time(data.time), None if sigma is None else sigma / unit
        if tabulation := tabulate(
            data.x, data.y, times, anomalies / unit, scaled_sigma, data.geographic, timeline.cycles
        ):
            shape, view = layout.view(rows=2 * len(tabulation.table.clock.times))
            return fit_stations(tabulation, replace(domain, shape=shape, view=view), options, progress)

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


def _domain(
    data: Samples,
    values: np.ndarray,
    sigma: np.ndarray | None,
    transform: Transform,
    layout: Layout,
    timeline: Timeline,
) -> Domain:
    offset, size = float(np.median(values)), float(np.ptp(values))
    if size:  # in units of the range first, since squares of very small or very large values leave float64
        relative = (values - offset) / size
        reach = 10 * np.quantile(np.abs(relative[relative != 0]), 0.9)  # wild readings must not set the scale
        relative = relative.clip(-reach, reach)
        offset, scale = offset + size * float(relative.mean()), size * float(relative.std())
    else:
        scale = (abs(offset) or 1.0) * 1e-6 if sigma is None else float(np.median(sigma))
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
        transform=transform.name,
        transform_shift=transform.shift,
        name=data.name,
        units=data.units,
        x_name=data.x_name,
        y_name=data.y_name,
    )


def _comparison(columns: dict[str, np.ndarray]) -> dict[str, float]:
    """The coverage of the intervals; and the errors of the other methods, if nearly all the samples have them."""
    value, scores = columns["value"], {}
    if np.isfinite(columns["low"]).all():
        scores["coverage"] = float(np.mean((columns["low"] <= value) & (value <= columns["high"])))
    if (shared := np.isfinite(columns["kriging"])).mean() > 0.95:
        for method in ("inverse_distance", "kriging"):
            errors = (columns[method] - value)[shared]
            scores |= {f"{method}_rmse": rms(errors), f"{method}_mae": float(np.abs(errors).mean())}
    return scores


def _frame_means(data: Samples, kept: np.ndarray) -> np.ndarray:
    """For each sample, the mean of the kept ones at its time, or of them all if none shares it."""
    _, frame = np.unique(data.time, return_inverse=True)
    counts = np.bincount(frame, kept)
    return np.where(counts > 0, np.bincount(frame, kept * data.value) / counts.clip(min=1), data.value[kept].mean())[
        frame
    ]
