"""Fitting point samples."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from ndmd_fast.data import Samples
from ndmd_fast.errors import InputError
from ndmd_fast.fields.channels import fit_channels, merged_assessment
from ndmd_fast.fields.holdout import hidden_samples, holdout_table
from ndmd_fast.fields.layout import Layout
from ndmd_fast.fields.outcome import FieldStart, chi2_warnings, fit_quietly, rms
from ndmd_fast.fields.sample_likelihood import SampleLikelihood
from ndmd_fast.fields.scattered import fit_scattered
from ndmd_fast.fields.stations import fit_stations
from ndmd_fast.fields.tabulation import find_stations, tabulate
from ndmd_fast.fields.timeline import Timeline
from ndmd_fast.fields.transforms import choose_transform, transform_advice
from ndmd_fast.inference.line_search import Lines
from ndmd_fast.model import Domain
from ndmd_fast.model.covariates import Covariate
from ndmd_fast.model.transform import Transform
from ndmd_fast.result.pointwise import PointSet, evaluate
from ndmd_fast.result.prediction import COVERAGE, Predictor
from ndmd_fast.subject import Assessment, Options
from ndmd_fast.training import Progress, Start
from ndmd_fast.training.neural import without_prior


def begin(data: Samples, options: Options, progress: Progress) -> Start:
    """Fit all the data. With `holdout`, fit them a second time without some, and score that fit there."""
    if not options.holdout:
        return _start(data, options, progress)
    out, start = hidden_samples(data, options), _start(data, options, progress)
    progress.offer(lambda: start)

    def predict() -> dict[str, np.ndarray]:
        kept, found = data._take(~out, "left some out"), []
        covariates = {name: values[out] for name, values in data.covariates.items()}
        rest = cast(FieldStart, fit_quietly(partial(_start, kept), options, progress))
        for name, part in zip(kept.channel_names or [""], rest.parts or [rest], strict=True):
            judged = assess(own := kept.channel(name) if name else kept, options, part)
            predictor = Predictor(part.model.cpu(), part.domain, part.posterior, own, judged.prediction, judged.notes)
            at = predictor.at(data.x[out], data.y[out], data.time[out], covariates, COVERAGE)
            found.append([at["value"], at["low"], at["high"]])
        return {"predictions": np.array(found)}

    return replace(start, holdout=holdout_table(data, out, progress.remember("holdout", predict)["predictions"]))


def assess(data: Samples, options: Options, start: Start) -> Assessment:
    start, domain = cast(FieldStart, without_prior(start)), start.domain
    if start.parts:
        parts = zip(data.channel_names, start.parts, strict=True)
        return merged_assessment(data, start, [assess(data.channel(name), options, part) for name, part in parts])
    likelihood, noise = cast(SampleLikelihood, start.likelihood), start.noise
    if noise is None and likelihood.points.grid:
        field = likelihood.predict(likelihood.locate(start.model.modes), start.model.dynamics(likelihood.times))
        scaled = field.double().cpu().numpy()
    else:
        points = PointSet(domain.points(data.x, data.y, data.covariates), domain.scale_time(data.time))
        scaled = evaluate(start.model, points)
    variance, trusted = (noise.variance, ~noise.outliers) if noise else (likelihood.learned_variance, slice(None))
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
    timeline, names = Timeline.of(data.time), list(data.covariates)
    for name, values in data.covariates.items():
        if not np.ptp(values):
            raise InputError(
                f"the covariate {name!r} is {values[0]:g} in every row that is fitted, so its effect cannot be learnt; "
                "leave it out"
            )
    ignored = names if options.recipe.name != "fast" else []
    covariates = tuple(Covariate.of(name, data.covariates[name]) for name in names if not ignored)

    def one(name: str, options: Options, progress: Progress, lines: Lines | None = None) -> FieldStart:
        own = timeline.take(~np.isnan(data.in_channel(name, data.value))) if name else timeline
        return _one_channel(data.channel(name) if name else data, own, covariates, options, progress, lines)

    start = fit_channels(data, one, options, progress) if data.channel_names else one("", options, progress)
    told = (f"The networks take no covariates, so {name!r} was left out. recipe='fast' uses it." for name in ignored)
    return replace(start, warnings=(*start.warnings, *told))


def _one_channel(
    data: Samples,
    timeline: Timeline,
    covariates: tuple[Covariate, ...],
    options: Options,
    progress: Progress,
    lines: Lines | None,
) -> FieldStart:
    """Stations that report together are fitted as a table. All else goes to the matrix-free search."""
    transform = choose_transform(data.value, options.transform)
    values = transform.forward(data.value)
    sigma = None if data.sigma is None else transform.forward_spread(data.value, data.sigma)
    places = len(find_stations(data.x, data.y, data.geographic)[0])
    size = 1 if options.modes == 0 or np.ptp(values) == 0 else timeline.functions(len(data), places)
    rows = 1 + max(3 * size // 2, 2 * (options.modes or 0))
    layout = Layout(data, timeline.frame_index, rows, effects=sum(len(each.heights) for each in covariates))
    domain = replace(_domain(data, values, sigma, transform, layout, timeline), covariates=covariates)
    anomalies, unit = values - domain.value_offset, domain.value_scale
    effects = domain.points(data.x, data.y, data.covariates)[:, 2:]

    recipe = options.recipe
    free = recipe.start == "search" and not recipe.steps and np.ptp(values) > 0
    if free and (layout.has_stations or 1 < size < len(timeline.times)):
        times, scaled_sigma = domain.scale_time(data.time), None if sigma is None else sigma / unit
        if tabulation := tabulate(
            data.x,
            data.y,
            times,
            anomalies / unit,
            scaled_sigma,
            data.geographic,
            timeline,
            effects,
            layout.has_stations,
        ):
            shape, view = layout.view(rows=2 * len(tabulation.table.clock.times))
            return fit_stations(tabulation, replace(domain, shape=shape, view=view), options, progress, lines)
    return fit_scattered(anomalies, sigma, effects, layout, timeline, size, domain, options, progress, lines)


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
        reach = 10 * np.quantile(np.abs(relative[relative != 0]), 0.9)  # outliers must not set the scale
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
