"""Observing a scene with an interferometer."""

import math
import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ndmd_fast.data import Visibilities
from ndmd_fast.data.cross_hands import CROSS_COLUMNS
from ndmd_fast.errors import InputError
from ndmd_fast.simulate.arrays import (
    ARRAYS,
    BEST_DURATION_HOURS,
    BEST_START_HOURS,
    EHT_CODES,
    SGR_A,
    STATIONS,
    Station,
    Target,
    named_array,
)
from ndmd_fast.simulate.checks import require_finite, require_non_negative, require_positive
from ndmd_fast.simulate.coverage import copy_window, schedule, synthesise
from ndmd_fast.simulate.flaws import Flaws, baseline_errors, halo, leaked_shares, without_missing
from ndmd_fast.simulate.gains import GainErrors
from ndmd_fast.simulate.scene import Scene


def observe(
    scene: Scene,
    *,
    array: str | os.PathLike[str] | Sequence[Station] | Visibilities = "eht2017",
    start_hours: float | None = None,
    duration_hours: float | None = None,
    cadence_seconds: float = 60.0,
    scan_minutes: float | None = None,
    gap_minutes: float = 0.0,
    target: Target | None = None,
    bandwidth_hz: float = 2e9,
    elevation_deg: tuple[float, float] = (10.0, 85.0),
    fractional_noise: float = 0.02,
    noise: bool = True,
    gains: bool | GainErrors = False,
    flaws: Flaws | None = None,
    seed: int = 0,
) -> Visibilities:
    """Simulate the visibilities of `scene`, with the cross hands if it is polarised.

    array: "eht2017", "ngeht", "ngeht+" or a list of `Station`; or data (a file or `Visibilities`) whose times,
        baselines, sigmas and target are copied. A copy ignores the options from `cadence_seconds` to `elevation_deg`.
    start_hours, duration_hours: the window, in UT. By default that of copied data or of a loaded movie, and
        otherwise the 1.6 h in which the 2017 array sees Sgr A* best.
    cadence_seconds: the spacing of time stamps, and the integration time of each.
    scan_minutes, gap_minutes: observe in scans with gaps between them.
    fractional_noise: this share of each amplitude is added to the thermal sigma in quadrature.
    noise: False leaves the noise out and keeps the sigmas.
    gains: True for the default `GainErrors`. A seed draws the same noise with and without gains.
    flaws: wrong sigmas, errors that do not close, resolved-out flux, missing stations and leakage.
    """
    if not isinstance(scene, Scene):
        raise InputError(f"cannot observe a {type(scene).__name__}; make a scene of it with simulate.load_movie")
    require_finite(start_hours=start_hours)
    require_positive(cadence_seconds=cadence_seconds, scan_minutes=scan_minutes, bandwidth_hz=bandwidth_hz)
    require_non_negative(
        duration_hours=duration_hours, gap_minutes=gap_minutes, fractional_noise=fractional_noise, seed=seed
    )
    if not isinstance(flaws, Flaws | None):
        raise InputError(f"flaws must be a simulate.Flaws, not {flaws!r}")
    if gap_minutes and scan_minutes is None:
        raise InputError("gap_minutes needs scan_minutes, the length of the scans between the gaps")

    source = _resolve(array)
    if isinstance(source, Visibilities):
        rows, coverage = copy_window(source, start_hours, duration_hours), "copied coverage"
    else:
        hours = schedule(*_window(scene, start_hours, duration_hours), cadence_seconds, scan_minutes, gap_minutes)
        rows = synthesise(
            source,
            target or scene.target or SGR_A,
            hours,
            integration_seconds=cadence_seconds,
            bandwidth_hz=bandwidth_hz,
            elevation_deg=elevation_deg,
        )
        coverage = array if isinstance(array, str) else f"{len(source)} stations"

    errors = gains if isinstance(gains, GainErrors) else GainErrors() if gains else None
    note = (
        f"simulated: {scene.name} on {coverage}, "
        f"noise={noise}, fractional_noise={fractional_noise:g}, gains={errors or False}, seed={seed}"
    ) + (f", flaws={flaws}" if flaws else "")
    flaws = flaws or Flaws()
    rows = without_missing(rows, flaws, seed)
    products = _products(scene, rows, flaws, seed) * baseline_errors(rows, flaws, seed)
    if errors:
        products *= rows.index.on_baselines(errors.draw(rows.index.times, rows.index.stations, seed))
    thermal = [rows.sigma, *_cross_sigmas(rows)][: len(products)]
    sigmas = np.hypot(thermal, fractional_noise * abs(products[0]))
    if noise:
        draws = np.random.default_rng(seed).normal(size=(len(products), 2, len(rows)))
        products += np.where(np.isfinite(sigmas), sigmas, 0) * (draws[:, 0] + 1j * draws[:, 1])
    columns: dict[str, Any] = dict.fromkeys(CROSS_COLUMNS)  # those of copied data measured another sky
    columns.update(zip(("vis", "rl", "lr"), products, strict=False))
    columns.update(zip(("sigma", "rl_sigma", "lr_sigma"), sigmas / flaws.sigma_scale, strict=False))
    return replace(rows, **columns, inflated=False, deblurred=False, simulated=True, history=(note,))


def _products(scene: Scene, rows: Visibilities, flaws: Flaws, seed: int) -> np.ndarray:
    """Stokes I, and then RL and LR if the scene is polarised: (1 or 3, N)."""
    total = scene.visibilities(rows.time, rows.u, rows.v) + halo(rows, flaws)
    if scene._linear is None:
        return total[None]
    q, u = (part.visibilities(rows.time, rows.u, rows.v) for part in scene._linear)
    return np.array([total, *([q + 1j * u, q - 1j * u] + total * leaked_shares(rows, flaws, seed))])


def _cross_sigmas(rows: Visibilities) -> list[np.ndarray]:
    """Those of copied data, flags included; or else those of one hand, where Stokes I is the mean of two."""
    return [math.sqrt(2) * rows.sigma if own is None else own for own in (rows.rl_sigma, rows.lr_sigma)]


def _resolve(array: str | os.PathLike[str] | Sequence[Station] | Visibilities) -> Sequence[Station] | Visibilities:
    if isinstance(array, str) and (array.lower() in ARRAYS or not os.path.exists(os.path.expanduser(array))):
        return named_array(array)
    if isinstance(array, list | tuple):
        if not all(isinstance(each, Station) for each in array) or len({each.name for each in array}) < len(array):
            raise InputError("an array of your own must be a list of simulate.Station, each with its own name")
        return array

    from ndmd_fast.io import load

    data = load(array)
    if not isinstance(data, Visibilities):
        raise InputError(f"{array} holds point samples, which have no baselines to copy; give a UVFITS file")
    return data


def _window(scene: Scene, start_hours: float | None, duration_hours: float | None) -> tuple[float, float]:
    if start_hours is None:
        start_hours = scene.span_hours[0] if scene.span_hours else BEST_START_HOURS
    if duration_hours is None:
        duration_hours = max(scene.span_hours[1] - start_hours, 0.0) if scene.span_hours else BEST_DURATION_HOURS
    return start_hours, duration_hours


def write_uvfits(data: Visibilities, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Save visibilities as a UVFITS file that `ndmd_fast.load` and eht-imaging read."""
    from ndmd_fast.io.visibilities import uvfits_writer

    antennas = [
        replace(each, position_m=known.position_m)
        if each.position_m is None and (known := STATIONS.get(EHT_CODES.get(each.name, each.name)))
        else each
        for each in data._station_antennas
    ]  # the EHT's tables name their telescopes, and do not place them
    uvfits_writer.write_uvfits(replace(data, antennas=tuple(antennas)), path, overwrite=overwrite)
