"""How the finished model compares with the user's own rows, epoch by epoch."""

import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple, cast

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from ndmd_fast import ops
from ndmd_fast.data import Visibilities
from ndmd_fast.data.checks import listed
from ndmd_fast.data.epochs import dates_of, epoch_hours, epoch_slices
from ndmd_fast.model import Domain
from ndmd_fast.model.bumps import BumpModes
from ndmd_fast.sky.gain_table import gain_table
from ndmd_fast.sky.imaging import Imaging
from ndmd_fast.sky.jets.ensemble import EpochImage
from ndmd_fast.sky.jets.handover import JetStart
from ndmd_fast.sky.jets.tasks import tasks_of
from ndmd_fast.sky.likelihood import RADIANS_PER_UAS
from ndmd_fast.sky.rows import Rows
from ndmd_fast.sky.terms import TERM_NAMES, plain_term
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
_DETECTION_SNR = 10.0


class _Judged(NamedTuple):
    prediction: np.ndarray
    gains: np.ndarray  # (T, S) of the epoch's own times and stations
    freedom: float
    chi2_terms: list[float]
    is_sparse: bool
    learnt_chi2: float  # against the noise that the fit learnt


def assess(data: Visibilities, options: Options, start: Start) -> Assessment:
    start, imaging = cast(JetStart, start), Imaging(data, options)
    modes, domain, index = cast(BumpModes, start.model.modes), start.domain, data._index
    hours, tasks = epoch_hours(index.times), tasks_of(imaging)
    weights = start.model.dynamics(torch.tensor(domain.scale_time(hours))).double() @ modes.weights.double()
    table, judged = np.ones((len(index.times), len(index.stations)), complex), []
    for number, (task, rows, frames) in enumerate(
        zip(tasks, *map(epoch_slices, (data.time, index.times)), strict=True)
    ):
        own = data._take(np.r_[rows], "one epoch") if domain.light_curve else task.data
        sky = _visibilities(modes, weights[number], domain, own)
        if domain.light_curve:
            sky *= torch.tensor(np.interp(own.time, *domain.light_curve)) / domain.value_scale / weights[number].sum()
        image = start.epochs[number] if number < len(start.epochs) else None
        is_moved = image is None or bool(start.shifts_uas[number].any())
        phase = task.phase if image is None else image.phase
        phase = np.full_like(phase, np.inf) if is_moved and imaging.solves_gains else phase
        judged.append(_judge(own, sky, image, task.amplitude, phase, task.backend, _MOST_CLOSURES // len(tasks)))
        table[frames, np.searchsorted(index.stations, own._index.stations)] = judged[-1].gains

    counts, freedom = np.array([len(task.data) for task in tasks]), sum(each.freedom for each in judged)
    terms = np.ma.masked_invalid([each.chi2_terms for each in judged])
    chi2_terms = dict(zip(TERM_NAMES, np.ma.filled(np.ma.average(terms, 0, counts), np.nan).tolist(), strict=True))
    chi2_terms["visibility"] *= 2 * len(data) / max(freedom, 1)
    fitted = ["visibility"] if "visibility" in imaging.terms else list(imaging.terms)
    dates = dates_of(data.mjd, hours[: len(start.epochs)])
    return Assessment(
        domain=domain,
        chi2=float(np.mean([chi2_terms[name] for name in fitted])),
        chi2_terms=chi2_terms,
        prediction=np.concatenate([each.prediction for each in judged]),
        gains=partial(gain_table, data, domain, table) if imaging.solves_gains else None,
        noise=partial(_noise_table, start.epochs, dates, len(tasks) > 1),
        warnings=tuple(_advise(options, start.epochs, judged, dates)),
        notes={
            "fov_uas": abs(domain.x_edges[0] - domain.x_edges[1]),
            "npix": domain.shape[0],
            "degrees_of_freedom": freedom,
            "phases": "calibrated" if all(each.has_position for each in start.epochs) else "free",
        },
    )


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


def _judge(
    data: Visibilities,
    sky: Tensor,
    image: EpochImage | None,
    amplitude: np.ndarray,
    phase: np.ndarray,
    backend: str,
    most_closures: int,
) -> _Judged:
    """Solve for the gains at each of the user's time stamps, with what the fit learnt of them."""
    rows, observed, sigma = Rows.of(data), torch.tensor(data.vis), torch.tensor(data.sigma)
    noise = sigma if image is None else torch.hypot(float(image.sigma_scale) * sigma, float(image.fraction) * sky.abs())
    gains, freedom = torch.ones(len(data._index.times), len(amplitude), dtype=torch.complex128), 2.0 * len(data)
    frame, first, second = map(torch.tensor, rows[:3])
    if amplitude.any() or phase.any():
        offsets = torch.zeros(len(amplitude), dtype=torch.float32) if image is None else torch.tensor(image.offsets)
        widths = torch.tensor(amplitude if image is None else image.amplitude), torch.tensor(phase)
        plan = ops.plan_gains(rows.station1, rows.station2, rows.frame_offsets, len(amplitude))
        model = sky * (offsets[first] + offsets[second]).exp()
        solution = ops.gain_marginal(model, observed, noise, plan, *widths, iterations=50, backend=backend)
        gains, freedom = (solution.log_gains + offsets).exp(), freedom - float(solution.dof.sum())
    prediction = sky * gains[frame, first] * gains[frame, second].conj()
    terms = [plain_term(name, rows, sigma.device, most_closures=most_closures) for name in TERM_NAMES]
    chi2_terms = [float(term(prediction, sigma)[1]) for term in terms]
    typical = float(((observed - prediction).abs() / noise.hypot(_MODEL_ERROR * sky.abs())).median()) ** 2 / math.log(4)
    is_sparse = len(amplitude) < _FEWEST_STATIONS or len(data) < _FEWEST_ROWS
    learnt_chi2 = typical * 2 * len(data) / max(freedom, 1)
    return _Judged(prediction.numpy(), gains.numpy(), freedom, chi2_terms, is_sparse, learnt_chi2)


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
