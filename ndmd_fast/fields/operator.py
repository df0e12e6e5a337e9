"""Fitting measurements made through a user's operator."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np
import torch
import xarray as xr

from ndmd_fast.data.measurements import Measurements
from ndmd_fast.errors import InputError
from ndmd_fast.fields.gaussian import Readings
from ndmd_fast.fields.neural import first_model
from ndmd_fast.fields.operator_checks import compare_adjoint, live_entries, phase_warnings, zero_warnings
from ndmd_fast.fields.operator_likelihood import OperatorLikelihood
from ndmd_fast.fields.operator_probe import Instrument, as_real, find_scales, runs_on
from ndmd_fast.fields.outcome import FieldStart, chi2_warnings, choose_left_out, fit_quietly, holdout_scores, rms
from ndmd_fast.fields.timeline import Timeline
from ndmd_fast.inference.matrix_free.problem import Problem
from ndmd_fast.model import Domain, pixel_centres
from ndmd_fast.priors.separable import Axis, SeparableSpace, lattice_axis
from ndmd_fast.subject import Assessment, Options
from ndmd_fast.training import Progress, Start


def begin(data: Measurements, options: Options, progress: Progress) -> Start:
    """Fit all the values. With `holdout`, fit a second time without some of them, and score that fit on those."""
    if data.channel_names and (options.recipe.name != "fast" or options.recipe.steps):
        raise InputError("the networks and steps= take only real frames; leave out the recipe, or dtype=complex")
    measured = live_entries(data, options.device)
    if not options.holdout:
        return _start(data, measured, options, progress)
    out = np.zeros_like(measured)
    out[measured] = choose_left_out(int(measured.sum()), options, "values")
    start = _start(data, measured, options, progress)
    progress.offer(lambda: start)
    prediction = _predict(data, fit_quietly(partial(_start, data, measured & ~out), options, progress), options.device)[
        out
    ]
    values = data.value[out]
    columns = {"index": np.flatnonzero(out), "value": values.real, "prediction": prediction.real}
    if np.iscomplexobj(values):
        columns |= {"value_imag": values.imag, "prediction_imag": prediction.imag}
    table = xr.Dataset({name: ("sample", column) for name, column in columns.items()})
    scores = holdout_scores(prediction - values, values - data.value[measured & ~out].mean())
    return replace(start, holdout=table.assign_attrs(scores))


def assess(data: Measurements, options: Options, start: Start) -> Assessment:
    live, prediction, notes = live_entries(data, options.device), _predict(data, start, options.device), {}
    instrument, residuals = Instrument(data, live, options.device), (data.value - prediction)[live]
    if instrument.sigma is None:
        notes["estimated_sigma"] = max(start.notes.get("estimated_sigma", 1e-300), rms(as_real(residuals)))
    chi2 = rms(as_real(residuals) / notes.get("estimated_sigma", instrument.sigma)) ** 2
    warnings = chi2_warnings(chi2) + zero_warnings(data, live)
    if start.notes["operator"] == "linear":
        instrument.gradient_factor = start.notes.get("gradient_factor", 1.0)
        warnings += phase_warnings(instrument, residuals)
    return Assessment(
        domain=start.domain,
        channels=dict.fromkeys(data.channel_names[1:], start.domain),
        chi2=chi2,
        prediction=prediction,
        holdout=cast(FieldStart, start).holdout,
        warnings=warnings,
        notes=notes,
    )


def _start(data: Measurements, measured: np.ndarray, options: Options, progress: Progress) -> FieldStart:
    instrument, timeline = Instrument(data, measured, options.device), Timeline.of(data.time)
    scales = find_scales(instrument)
    instrument.gradient_factor, warnings = compare_adjoint(instrument, scales)
    if instrument.gradient_factor != 1:
        scales = find_scales(instrument)
    domain = Domain(
        kind="plane",
        x_edges=(-0.5, data.shape[1] - 0.5),
        y_edges=(-0.5, data.shape[0] - 0.5),
        shape=data.shape,
        time_start=timeline.start,
        time_span=timeline.span,
        epoch=timeline.epoch,
        value_scale=scales.scale,
        value_offset=scales.offset,
        name=data.name,
        units=data.units,
    )

    in_order = np.array_equal(timeline.frame_index, np.arange(len(data.time)))

    def setting(options: Options) -> tuple[Callable[[], Problem], OperatorLikelihood]:
        own, device = Instrument(data, measured, options.device), options.device
        own.gradient_factor, order = instrument.gradient_factor, torch.tensor(timeline.frame_index, device=device)

        def measure(movie: torch.Tensor) -> torch.Tensor:
            frames = scales.scale * (movie if in_order else movie.index_select(0, order))
            return own(frames.add_(scales.offset) if scales.offset else frames) / scales.unit

        readings = Readings(
            times=timeline.times,
            values=own.values,
            sigma=own.sigma,
            unit=scales.unit,
            device=device,
            backend=options.backend,
        )
        likelihood = OperatorLikelihood(measure, scales.linear, data.shape, readings)

        def problem() -> Problem:
            y, x = (lattice_axis(count) for count in data.shape)
            rows, columns = (Axis.build(nodes, len(nodes)) for nodes in (y, x))
            pixels = len(y) * len(x)
            size = 1 if options.modes == 0 else timeline.functions(len(data.time) * pixels, pixels)
            space = SeparableSpace((rows, columns), y, x, data.shape, device, channels=len(data.channel_names) or 1)
            initial = None if scales.initial is None else space.tensor(scales.initial).view(-1, *data.shape)
            return likelihood.problem(space, timeline.clock(size), initial=initial)

        return problem, likelihood

    notes = {"operator": "linear" if scales.linear else "nonlinear"}
    start = first_model(setting, domain, options, progress, notes, partial(runs_on, data))
    mended = {} if instrument.gradient_factor == 1 else {"gradient_factor": instrument.gradient_factor}
    if ignored := len(data) - int(measured.sum()):
        mended["ignored_values"] = ignored
    return replace(start, warnings=warnings + start.warnings, notes={**start.notes, **mended})


@torch.no_grad()
def _predict(data: Measurements, start: Start, device: torch.device) -> np.ndarray:
    """What the operator gives for the fitted movie, shaped like the values."""
    domain, (y, x) = start.domain, (pixel_centres(count, device) for count in data.shape)
    dynamics = start.model.dynamics(torch.tensor(domain.scale_time(data.time), device=device))
    modes = torch.cat([model.modes.on_grid(x, y) for model, _ in ((start.model, None), *start.channels)], dim=1)
    movie = domain.value_offset + domain.value_scale * torch.tensordot(dynamics, modes, 1)
    output = Instrument(data, ~np.isnan(data.value), device).raw(movie)
    return output.numpy(force=True).astype(data.value.dtype).reshape(data.value.shape)
