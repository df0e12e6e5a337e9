"""Several variables, or the parts of a complex field: each has its own prior and noise, and they share their lines."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np
import torch
import xarray as xr

from ndmd_fast.data import Samples
from ndmd_fast.fields.layout import Layout
from ndmd_fast.fields.outcome import FieldStart, finished
from ndmd_fast.fields.timeline import Timeline
from ndmd_fast.inference.line_search import Lines
from ndmd_fast.model import Channel
from ndmd_fast.result.channels import stacked_rows
from ndmd_fast.result.map_grid import MapGrid
from ndmd_fast.result.spectrum import SharedSpectrum
from ndmd_fast.subject import Assessment, Options
from ndmd_fast.training import Progress

_SAME_LINE = 4.0  # standard errors
_CLOSEST = 0.1  # per record; closer eigenvalues would make the basis in time singular

FitChannel = Callable[[str, Options, Progress, Lines | None], FieldStart]


def fit_channels(data: Samples, fit: FitChannel, options: Options, progress: Progress) -> FieldStart:
    """Fit each channel alone, and again with the lines of them all if it lacks any."""
    names = data.channel_names

    def one(number: int, lines: Lines | None = None) -> FieldStart:
        # Seeds of their own, or the channels' posterior draws would go together.
        own = replace(options, seed=options.seed + number)
        label = names[number] + " again" * (lines is not None)
        return cast(FieldStart, finished(lambda bar: fit(names[number], own, bar, lines), progress.part(label)))

    parts = [one(number) for number in range(len(names))]
    progress.offer(lambda: _together(data, parts, options))
    if options.recipe.name == "fast":
        lines = shared_lines([part.lines for part in parts], options.modes)
        for number, part in enumerate(parts):
            if not np.array_equal(part.lines.rates, lines.rates):
                parts[number] = one(number, lines)
    return _together(data, parts, options)


def shared_lines(found: Sequence[Lines], most: int | None) -> Lines:
    """Each line once, as the channel that measures it best has it. The best measured come first."""
    rates, errors = (np.concatenate(each) for each in zip(*found, strict=True))
    owner = np.repeat(np.arange(len(found)), [len(each.rates) for each in found])
    kept: list[int] = []
    for line in np.argsort(np.abs(errors), kind="stable"):
        reach = np.maximum(_SAME_LINE * np.hypot(abs(errors[line]), abs(errors[kept])), _CLOSEST)
        if not ((abs(rates[kept] - rates[line]) < reach) & (owner[kept] != owner[line])).any():
            kept.append(line)
    chosen = np.sort(np.array(kept[:most], int))
    return Lines(rates[chosen], errors[chosen])


def _together(data: Samples, parts: list[FieldStart], options: Options) -> FieldStart:
    """On one grid, which covers the places of them all."""
    if len({part.domain.view for part in parts}) > 1:
        frame = Timeline.of(data.time).frame_index
        shape, view = Layout(data, frame, rows=1).view(rows=1 + 2 * max(len(part.model.fade) for part in parts))
        parts = [replace(part, domain=replace(part.domain, shape=shape, view=view)) for part in parts]
    if options.modes is not None and options.recipe.name == "fast":
        channels = [Channel(part.model, part.domain, None) for part in parts]
        numbers = SharedSpectrum(channels, MapGrid(parts[0].domain, data)).numbers[:, options.modes :]
        for part, weaker in zip(parts, numbers, strict=True):  # the continuum's strongest modes differ between them
            part.model.get_parameter("spectrum.modulus").data[torch.tensor(weaker[weaker >= 0])] = 0
    warnings = _named(data, [part.warnings for part in parts])
    if options.recipe.name != "fast":
        warnings += ("Each variable has networks and a spectrum of its own. With recipe='fast' they share one.",)
    notes = {**parts[0].notes} | {
        "channels": {name: part.notes for name, part in zip(data.channel_names, parts, strict=True)}
    }
    further = tuple((part.model, part.posterior) for part in parts[1:])
    return replace(parts[0], likelihood=None, channels=further, parts=tuple(parts), warnings=warnings, notes=notes)


def merged_assessment(data: Samples, start: FieldStart, judged: Sequence[Assessment]) -> Assessment:
    names = data.channel_names
    by_name, prediction = dict(zip(names, judged, strict=True)), np.full_like(data.value, np.nan)
    for name, each in by_name.items():
        data.in_channel(name, prediction)[~np.isnan(data.in_channel(name, data.value))] = each.prediction
    tables = {name: cast(Callable[[], xr.Dataset], each.noise) for name, each in by_name.items() if each.noise}
    return Assessment(
        domain=judged[0].domain,
        channels={name: by_name[name].domain for name in names[1:]},
        chi2=np.average([each.chi2 for each in judged], weights=[len(each.prediction) for each in judged]),
        chi2_terms={name: each.chi2 for name, each in by_name.items()},
        prediction=prediction,
        holdout=start.holdout,
        noise=partial(_noise_table, tables) if tables else None,
        warnings=_named(data, [each.warnings for each in judged]),
        notes={"channels": {name: {**start.notes["channels"][name], **each.notes} for name, each in by_name.items()}},
    )


def _noise_table(makers: dict[str, Callable[[], xr.Dataset]]) -> xr.Dataset:
    return stacked_rows({name: make() for name, make in makers.items()})


def _named(data: Samples, warnings: Sequence[Sequence[str]]) -> tuple[str, ...]:
    return tuple(f"{name}: {text}" for name, own in zip(data.channel_names, warnings, strict=True) for text in own)
