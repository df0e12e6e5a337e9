"""What the visibilities tell of the scale of their own σ, with no image."""

import math
from typing import NamedTuple

import numpy as np

from ndmd_fast.data import Visibilities
from ndmd_fast.data.averaging import Averaging
from ndmd_fast.sky.closure_sets import find_closures

SHORT_SHARE = 0.01  # of the longest baseline: shorter ones lie within one site, and see no structure
_NEIGHBOUR_HOURS = 0.06  # further apart, the sky's own change outweighs the noise
_CLEAR_SNR = 4.0  # above this, amplitudes and phases have Gaussian errors
_FEWEST = 60  # differences, for a scale that is good to 15 %
_TRUSTED_SCALES = (0.85, 1.06)  # are taken for 1. Calibration absorbs some noise, so the low side is wider
_SELF_CALIBRATED = 1.12  # by which it lowers the scatter of amplitudes and phases in EHT files, but not of closures
_WHITE = 1.35  # differences over two steps are as large as over one if they are noise, and four times that if signal
_NOISELESS = 1e-4  # a smaller scale is rounding, as in a simulation without noise
_MOST_CLOSURES = 100_000


class _Series(NamedTuple):
    """Values that belong to tracks in time, such as the amplitudes of each baseline."""

    track: np.ndarray
    hours: np.ndarray
    values: np.ndarray
    variance: np.ndarray


def short_length(data: Visibilities) -> float:
    return SHORT_SHARE * float(np.hypot(data.u, data.v).max())


def short_rows(data: Visibilities) -> np.ndarray:
    return np.hypot(data.u, data.v) < short_length(data)


def sigma_scale(data: Visibilities) -> float | None:
    """The factor by which σ misses the scatter between neighbouring integrations; None if they cannot tell.

    Visibilities also scatter with the stations' phases, amplitudes with their gains, and closure phases with the
    sky. Each can only raise the scatter, so the least of the three is taken. Baselines inside one site are left
    out, since calibration has often set them by hand.
    """
    whole = Averaging(data, np.zeros(len(data.index.times), int))
    track, vis, variance, amplitude = whole.track, whole.vis, data.sigma**2, np.abs(data.vis)
    rough = _scatter(_Series(track, data.time, amplitude, variance), 1)
    if rough is None or not rough[0]:
        return None
    # Judged by its track, so that a row's own noise does not select it.
    snr = (np.bincount(track, amplitude / data.sigma) / np.bincount(track))[track] / rough[0]
    long = ~short_rows(data)
    clear = long & (snr > _CLEAR_SNR)
    faint = snr <= np.median(snr[clear]) if clear.any() else clear
    candidates = [
        _Series(*(column[long] for column in (track, data.time, vis, variance))),
        _Series(*(column[clear & faint] for column in (track, data.time, amplitude, variance))),
        _closure_phases(data, track, clear & (amplitude > _CLEAR_SNR / 2 * rough[0] * data.sigma)),
    ]
    found = [(estimate, series) for series in candidates if (estimate := _scatter(series, 1))]
    if not found:
        return None
    handicaps = [1.0 if series is candidates[-1] else _SELF_CALIBRATED for _, series in found]
    (scale, error), series = found[
        np.argmin([s * (1 + e) * h for ((s, e), _), h in zip(found, handicaps, strict=True)])
    ]
    if _TRUSTED_SCALES[0] * (1 - error) < scale < _TRUSTED_SCALES[1] * (1 + 2 * error):
        return 1.0
    slower = _scatter(series, 2)
    is_noise = slower is not None and slower[0] < _WHITE * scale
    return scale if is_noise and scale > _NOISELESS else None


def _scatter(series: _Series, step: int) -> tuple[float, float] | None:
    """The spread of second differences over their expected one, and its relative error."""
    order = np.lexsort((series.hours, series.track))
    track, hours, values, variance = (column[order] for column in series)
    before, middle, after = slice(None, -2 * step), slice(step, -step), slice(2 * step, None)
    span = hours[after] - hours[before]
    usable = (track[before] == track[after]) & (span > 0) & (span <= 2 * step * _NEIGHBOUR_HOURS)
    if usable.sum() < _FEWEST:
        return None
    late = (hours[middle] - hours[before]) / np.where(usable, span, 1)
    miss = late * (values[after] - values[middle]) + (1 - late) * (values[before] - values[middle])
    expected = variance[middle] + late**2 * variance[after] + (1 - late) ** 2 * variance[before]
    misses = (miss / np.sqrt(expected))[usable]
    misses = np.r_[misses.real, misses.imag] if np.iscomplexobj(misses) else misses
    return float(np.median(np.abs(misses)) / 0.6745), 1.5 / math.sqrt(len(misses))


def _closure_phases(data: Visibilities, track: np.ndarray, usable: np.ndarray) -> _Series:
    """Those whose rows are all `usable`, unwrapped along each triangle."""
    # A sample of the triangles would break their tracks, so large data give their first rows.
    count = max(_MOST_CLOSURES * 3 // len(data.index.stations), 1000)
    early = data._take(slice(count), "first rows") if count < len(data) else data
    legs, signs, _ = find_closures(early, 3, 2 * _MOST_CLOSURES)
    kept = usable[legs].all(1)
    legs, signs = legs[kept], signs[kept]
    triangle = np.unique(track[legs[:, 0]] * (track.max() + 1) + track[legs[:, 1]], return_inverse=True)[1]
    order = np.lexsort((data.time[legs[:, 0]], triangle))
    legs, signs = legs[order], signs[order]
    phase = np.unwrap((np.angle(data.vis[legs]) * signs).sum(1))
    variance = ((data.sigma[legs] / np.abs(data.vis[legs])) ** 2).sum(1)
    return _Series(triangle[order], data.time[legs[:, 0]], phase, variance)
