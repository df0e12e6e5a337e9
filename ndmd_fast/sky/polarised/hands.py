"""The cross hands, freed of the gains that Stokes I found, and averaged as far as the source allows."""

from dataclasses import replace

import numpy as np

from ndmd_fast.data import Visibilities
from ndmd_fast.errors import InputError
from ndmd_fast.host import silenced
from ndmd_fast.result import Result
from ndmd_fast.sky.polarised.window import Window

_FRAMES = 100  # more stamps are averaged to about this many
_SMEAR_CYCLES = 0.1  # how far the fringe of a point at the window's edge may turn within an average
_EARTH_RAD_PER_SECOND = 7.29e-5
_GRID_REACH = 0.5  # cycles per pixel; longer baselines would alias


def require_cross_hands(data: Visibilities) -> None:
    cause = data._why_no_cross_hands
    if cause is None and not (np.any(data.rl) or np.any(data.lr)):
        cause = "the cross hands are all zero"
    if cause:
        raise InputError(f"stokes='IQU' needs cross hands, but {cause}; use a full-polarisation file, or stokes='I'")


def cross_hands(data: Visibilities) -> tuple[np.ndarray, np.ndarray]:
    """RL and LR, and their sigmas: (N, 2) each."""
    columns = data._cross_hands
    return np.c_[columns["rl"], columns["lr"]], np.c_[columns["rl_sigma"], columns["lr_sigma"]]


def baseline_gains(result: Result) -> np.ndarray:
    """g₁ g₂* for each row of the data."""
    index = result.data._index
    if result.gains is None:
        return np.ones(len(result.data), complex)
    table = result.gains.sel(station=list(index.stations)).values
    return table[index.frame, index.station1] * table[index.frame, index.station2].conj()


def learnt(result: Result, name: str, otherwise: float) -> float:
    return otherwise if result.noise is None or name not in result.noise else float(result.noise[name].median())


def calibrated(window: Window) -> Visibilities:
    """In units of the domain's flux, with the learnt scale of σ, and with the model of Stokes I as `vis`."""
    result, data = window.result, window.result.data
    divisor = baseline_gains(result) * window.domain.value_scale
    usable = np.isfinite(divisor) & (divisor != 0) & (abs(window.cycles_per_pixel(data)).max(0) < _GRID_REACH)
    divisor, scale = np.where(usable, divisor, 1), learnt(result, "sigma_scale", 1.0)
    columns = {"vis": np.where(usable, result.prediction, 0), "sigma": data.sigma, **data._cross_hands}
    columns = {
        name: values * scale / abs(divisor) if name.endswith("sigma") else values / divisor
        for name, values in columns.items()
    }
    rows = replace(data, **columns)._take(usable, "calibrated")
    require_cross_hands(rows)
    return _averaged(rows, window.side / 2 / window.fringe_pixels)


def _averaged(data: Visibilities, reach_fringes: float) -> Visibilities:
    steps = np.diff(data._index.times) * 3600
    seconds = 0.0
    if len(steps) > 1.5 * _FRAMES:
        seconds = min(np.median(steps) * len(steps) / _FRAMES, _SMEAR_CYCLES / _EARTH_RAD_PER_SECOND / reach_fringes)
    channels = bool(np.ptp(data.channel_hz) / data.frequency_hz * reach_fringes < 2 * _SMEAR_CYCLES)
    if not seconds and not channels:
        return data
    with silenced():  # of lost coherence, which calibrated data cannot suffer
        return data.average(seconds, channels=channels)
