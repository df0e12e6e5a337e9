"""How the finished model compares with the user's own rows, epoch by epoch."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple, cast

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from ndmd_fast.data import Visibilities
from ndmd_fast.data.checks import listed
from ndmd_fast.data.epochs import dates_of, epoch_hours, epoch_slices
from ndmd_fast.data.units import RADIANS_PER_UAS
from ndmd_fast.model import Domain
from ndmd_fast.model.bumps import BumpModes
from ndmd_fast.sky.advice import polarisation_doubts
from ndmd_fast.sky.assessment import with_cross_hands
from ndmd_fast.sky.gain_table import gain_table
from ndmd_fast.sky.imaging import Imaging
from ndmd_fast.sky.jets.ensemble import EpochImage
from ndmd_fast.sky.jets.epoch import Task
from ndmd_fast.sky.jets.handover import JetStart
from ndmd_fast.sky.jets.polarisation import LEAKAGE_DRAWS, EpochPolarisation
from ndmd_fast.sky.jets.tasks import tasks_of
from ndmd_fast.sky.learnt import Learnt, Solved, solve_gains
from ndmd_fast.sky.terms import TERM_NAMES, reduced_chi2
from ndmd_fast.subject import Assessment, Options
from ndmd_fast.training import Start

_MOST_CLOSURES = 200_000  # of each kind, over all epochs
_ROWS_AT_ONCE = 4096
_POOR_FRACTION = 0.06
_POOR_CHI2 = 2.0  # against the noise that the scatter between neighbouring rows shows
_POOR_EXCESS = 3.0
_MODEL_ERROR = 0.003  # to which the bumps and the series keep the visibilities of the components
_FEWEST_STATIONS, _FEWEST_ROWS = 4, 30
_UNDECIDED = 0.2
_UNEXPLAINED = 0.3  # of the polarised signal, which is too weak in a jet to judge by a share of Stokes I
_DETECTION_SNR = 10.0


class _Judged(NamedTuple):
    solved: Solved
    chi2_terms: dict[str, float]
    is_sparse: bool
    learnt_chi2: float  # against the noise that the fit learnt


def assess(data: Visibilities, options: Options, start: Start) -> Assessment:
    start, imaging = cast(JetStart, start), Imaging(data, options)
    domain, index, hours, tasks = start.domain, data.index, epoch_hours(data.index.times), tasks_of(imaging)
    dynamics = start.model.dynamics(torch.tensor(domain.scale_time(hours))).double()
    modes = [cast(BumpModes, model.modes) for model in (start.model, *(model for model, _ in start.channels))]
    weights = torch.stack([dynamics @ each.weights.double() for each in modes], 1)
    table, skies, judged = np.ones((len(index.times), len(index.stations)), complex), [], []
    leakage = np.zeros((LEAKAGE_DRAWS, len(tasks), len(index.stations), 2), complex) + complex(np.nan, np.nan)
    for number, (task, rows, frames) in enumerate(
        zip(tasks, *map(epoch_slices, (data.time, index.times)), strict=True)
    ):
        own = data._take(np.r_[rows], "one epoch") if domain.light_curve else task.data
        sky = np.transpose([_visibilities(modes[0], each, domain, own).numpy() for each in weights[number]])
        if domain.light_curve:
            sky *= (
                np.interp(own.time, *domain.light_curve)[:, None] / domain.value_scale / float(weights[number, 0].sum())
            )
        learnt = _learnt(start, number, task, own.sigma, abs(sky[:, 0]), imaging.solves_gains)
        judged.append(_judge(own, sky[:, 0], learnt, task.backend, _MOST_CLOSURES // len(tasks)))
        stations = np.searchsorted(index.stations, own.index.stations)
        table[frames, stations] = judged[-1].solved.gains
        if number < len(start.linear):
            leakage[:, number, stations] = start.linear[number].leakage
        skies.append(sky)

    # Each epoch counts by its rows, but in the visibilities' χ² by the freedom that its gains leave.
    counts, freedoms = [len(task.data) for task in tasks], [max(each.solved.freedom, 1) for each in judged]
    chi2_terms = {}
    for name in TERM_NAMES:
        terms = np.ma.masked_invalid([each.chi2_terms[name] for each in judged])
        chi2_terms[name] = float(
            np.ma.filled(np.ma.average(terms, 0, freedoms if name == "visibility" else counts), np.nan)
        )
    fitted = ["visibility"] if "visibility" in imaging.terms else list(imaging.terms)
    dates = dates_of(data.mjd, hours[: len(start.epochs)])
    assessment = Assessment(
        domain=domain,
        chi2=float(np.mean([chi2_terms[name] for name in fitted])),
        chi2_terms=chi2_terms,
        prediction=np.concatenate([each.solved.prediction for each in judged]),
        gains=partial(gain_table, data, domain, table) if imaging.solves_gains else None,
        noise=partial(_noise_table, start.epochs, dates, len(tasks) > 1),
        warnings=(*_advise(options, start.epochs, judged, dates), *_doubt_polarisation(start.linear, dates)),
        notes={
            "fov_uas": abs(domain.x_edges[0] - domain.x_edges[1]),
            "npix": domain.shape[0],
            "degrees_of_freedom": sum(each.solved.freedom for each in judged),
            "phases": "calibrated" if all(each.has_position for each in start.epochs) else "free",
        },
    )
    if not start.channels:
        return assessment
    # Receivers are changed over the years, so each epoch has its own leakage.
    learnt = replace(learnt, leakage=(leakage if len(tasks) > 1 else leakage[:, 0]) if imaging.solves_gains else None)
    return with_cross_hands(assessment, imaging, np.concatenate(skies), learnt)


def _visibilities(modes: BumpModes, weights: Tensor, domain: Domain, data: Visibilities) -> Tensor:
    """Of the bumps with `weights` (K,), in Jy. The sum over a lattice is separable."""
    half = (domain.x_edges[1] - domain.x_edges[0]) / 2
    u, v = (torch.tensor(2 * math.pi * RADIANS_PER_UAS * each) for each in (data.u, data.v))
    total = torch.zeros(len(data), dtype=torch.complex128)
    for width, across, down, (table,) in modes.lattices(weights[None]):
        seen = table.abs() > 1e-8 * weights.abs().max()
        across, down, table = across[seen.any(0)], down[seen.any(1)], table[seen.any(1)][:, seen.any(0)].float()
        taper = (-0.5 * (width * half) ** 2 * (u**2 + v**2)).exp()
        for rows in (taper > 1e-7).nonzero()[:, 0].split(_ROWS_AT_ONCE):
            east, north = ((half * k[rows, None]).float() * axis.float() for k, axis in ((u, across), (v, down)))
            real, imaginary, cos, sin = north.cos() @ table, north.sin() @ table, east.cos(), east.sin()
            sums = torch.complex((real * cos - imaginary * sin).sum(1), (real * sin + imaginary * cos).sum(1))
            total[rows] += taper[rows] * sums
    return domain.value_scale * total * (1j * (u * sum(domain.x_edges) + v * sum(domain.y_edges)) / 2).exp()


def _learnt(
    start: JetStart, number: int, task: Task, sigma: np.ndarray, amplitude_jy: np.ndarray, solves_gains: bool
) -> Learnt:
    """Of one epoch; what the user gave, if Ctrl-C came before it. The phases of an image that was moved are free."""
    slow, scatter, phase, is_moved = np.zeros(len(task.amplitude)), task.amplitude, task.phase, True
    if number < len(start.epochs):
        image, is_moved = start.epochs[number], bool(start.shifts_uas[number].any())
        slow, scatter, phase = image.offsets, image.amplitude, image.phase
        sigma = np.hypot(image.sigma_scale * sigma, image.fraction * amplitude_jy)
    return Learnt(
        slow=np.tile(slow * solves_gains, (len(task.data.index.times), 1)),
        scatter=scatter * task.amplitude.any(),
        phase=np.full_like(phase, np.inf) if is_moved and solves_gains else phase * task.phase.any(),
        sigma=sigma,
        resolved_jy=np.zeros((len(sigma), 1)),
    )


def _judge(data: Visibilities, sky: np.ndarray, learnt: Learnt, backend: str, most_closures: int) -> _Judged:
    solved = solve_gains(data, sky, learnt, backend)
    misses = abs(data.vis - solved.prediction) / np.hypot(learnt.sigma, _MODEL_ERROR * abs(sky))
    return _Judged(
        solved,
        reduced_chi2(data, solved.prediction, solved.freedom, most_closures),
        is_sparse=len(learnt.phase) < _FEWEST_STATIONS or len(data) < _FEWEST_ROWS,
        learnt_chi2=float(np.median(misses)) ** 2 / math.log(4) * 2 * len(data) / max(solved.freedom, 1),
    )


def _doubt_polarisation(epochs: list[EpochPolarisation], dates: np.ndarray) -> Iterator[str]:
    doubts: dict[str, list[str]] = {}
    for epoch, day in zip(epochs, np.datetime_as_string(dates, "D").tolist(), strict=False):
        misfits = epoch.spread <= 1 and epoch.unexplained > _UNEXPLAINED
        for text in polarisation_doubts(float(epoch.spread), math.inf if misfits else 0.0):
            doubts.setdefault(text, []).append(day)
    return (text + f" This concerns {listed(days)}." * (len(epochs) > 1) for text, days in doubts.items())


def _noise_table(epochs: list[EpochImage], dates: np.ndarray, is_series: bool) -> xr.Dataset:
    columns = {
        "sigma_scale": ([each.sigma_scale for each in epochs], {"long_name": "factor on the given sigma"}),
        "systematic_fraction": ([each.fraction for each in epochs], {"long_name": "error as a share of the amplitude"}),
        "resolved_flux_jy": ([0.0] * len(epochs), {"long_name": "flux outside the image", "units": "Jy"}),
    }
    table = xr.Dataset({name: ("epoch", np.array(values), attrs) for name, (values, attrs) in columns.items()})
    return table.assign_coords(epoch=dates.astype("datetime64[ns]")) if is_series else table.isel(epoch=0)


def _advise(options: Options, epochs: list[EpochImage], judged: list[_Judged], dates: np.ndarray) -> Iterator[str]:
    def which(flags: list[bool]) -> str:
        return f" of {listed(np.datetime_as_string(dates[flags], 'D').tolist())}" if len(judged) > 1 else ""

    if any(sparse := [each.is_sparse for each in judged[: len(epochs)]]):
        yield (
            f"The data{which(sparse)} have under {_FEWEST_STATIONS} stations or {_FEWEST_ROWS} rows, too few for an "
            "image, and the movie is little more than a guess around them. Leave them out."
        )
    faint = [bool(each.snr < _DETECTION_SNR) for each in epochs]
    if any(faint):
        yield (
            f"The data{which(faint)} hardly detect the source, so the image may be noise. If the phases or delays "
            "have not been calibrated, fringe-fit the data first."
        )
    undecided = [bool(each.doubt > _UNDECIDED) and not unseen for each, unseen in zip(epochs, faint, strict=True)]
    if any(undecided):
        yield (
            f"Independent fits match the data{which(undecided)} equally well, but differ by "
            f"{max(float(each.doubt) for each in epochs):.0%} at the array's resolution, so the structure is not "
            "settled. Calibrated phases, gains that are known (gains=0.05), or more baselines would settle it."
        )
    poor = [bool(each.fraction > _POOR_FRACTION or each.excess > _POOR_EXCESS) for each in epochs]
    if any(poor):
        remedies = ["flag bad stations or scans (select)", "check the calibration of the bandpass"]
        remedies += ["widen or leave out fov_uas="] * bool(options.fov_uas)
        remedies += ["pass modes= if the source moves within hours"] * (len(judged) == 1)
        remedies += ["solve for station gains (gains=True)"] * (options.gains is False)
        yield (
            f"The image leaves errors in the data{which(poor)} that are far above their noise and that station gains "
            f"do not explain, so its faint parts may be false. Try to {'; or '.join(remedies)}."
        )
    blurred = [each.learnt_chi2 > _POOR_CHI2 and not bad for each, bad in zip(judged, poor, strict=False)]
    if any(blurred):
        remedies = [f"allow more than modes={options.modes}"] * (options.modes is not None and len(judged) > 1)
        remedies += ["widen or leave out fov_uas="] * bool(options.fov_uas)
        remedies += ["fit epochs that lie close together by themselves"] * (len(judged) > 1)
        yield (
            f"The movie fits the data{which(blurred)} worse than their noise allows. "
            f"Try to {'; or '.join(remedies or ['look for channels or times that are badly calibrated'])}."
        )
