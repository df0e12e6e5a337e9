"""Coherent averaging of visibilities in time and frequency."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from ndmd_fast.data.checks import warn
from ndmd_fast.data.cross_hands import turned_round
from ndmd_fast.data.faraday import derotated_hands, rotation_measure

if TYPE_CHECKING:
    from ndmd_fast.data.visibilities import Visibilities

# Files keep time as float32 fractions of a day, good to about 5 ms, so a stamp on a bin's edge may fall just short.
_JITTER_SECONDS = 0.02
# Below this signal-to-noise ratio in single rows, a loss of coherence cannot be told from noise.
_CLEAR_SNR = 3.0
_TOLERATED_LOSS = 0.1


def average_rows(data: Visibilities, seconds: float, channels: bool) -> dict[str, Any]:
    """The fields of `data` that change, with one row for each bin, baseline and (unless merged) channel."""
    index = data.index
    bin_of_frame = _bins(index.times, seconds)
    stamps = np.bincount(bin_of_frame, index.times) / np.bincount(bin_of_frame)
    bins = bin_of_frame[index.frame]
    channel = np.zeros(len(data)) if channels else data.channel_hz
    low, high = np.minimum(index.station1, index.station2), np.maximum(index.station1, index.station2)
    group, first = _groups(bins, low, high, channel)

    weight = (data.sigma[first][group] / data.sigma) ** 2  # relative, so that no scale of σ overflows
    total = np.bincount(group, weight)

    def mean(values: np.ndarray) -> np.ndarray:
        return np.bincount(group, weight * values) / total

    # A baseline may be listed either way round; each group follows its first row.
    sign = np.where(index.station1 == index.station1[first][group], 1.0, -1.0)
    vis = mean(data.vis.real) + 1j * mean(sign * data.vis.imag)
    sigma = data.sigma[first] / np.sqrt(total)
    signal_power = mean(np.abs(data.vis) ** 2 - 2 * data.sigma**2)
    _warn_of_lost_coherence(np.abs(vis) ** 2 - 2 * sigma**2, signal_power, sigma, np.bincount(group), channels)
    merged = np.bincount(_groups(index.frame, low, high)[0]).max() if channels else 1
    return {
        "time": stamps[bins[first]],
        # Weighted like the visibility, so that its gradient across the bin cancels.
        "u": mean(sign * data.u),
        "v": mean(sign * data.v),
        "vis": vis,
        "sigma": sigma,
        "station1": data.station1[first],
        "station2": data.station2[first],
        "channel_hz": _merged_frequency(data, low * len(index.stations) + high)[first] if channels else channel[first],
        "bandwidth_hz": merged * data.bandwidth_hz,
    } | _averaged_cross_hands(
        derotated_hands(data, channels and rotation_measure(data)[0]), sign < 0, group, data.sigma[first]
    )


def _averaged_cross_hands(
    hands: dict[str, np.ndarray], turned: np.ndarray, group: np.ndarray, unit_sigma: np.ndarray
) -> dict[str, np.ndarray]:
    """Each hand with its own weights, taken relative to one `unit_sigma` for each group."""
    if not hands:
        return {}
    rows, averaged = turned_round(hands, turned), {}
    for hand in ("rl", "lr"):
        weight = (unit_sigma[group] / rows[f"{hand}_sigma"]) ** 2
        total = np.bincount(group, weight)
        weighted = np.bincount(group, weight * rows[hand].real) + 1j * np.bincount(group, weight * rows[hand].imag)
        divisor = np.where(total > 0, total, 1)
        averaged[hand] = weighted / divisor
        averaged[f"{hand}_sigma"] = np.where(total > 0, unit_sigma / np.sqrt(divisor), np.inf)
    return averaged


def _bins(hours: np.ndarray, seconds: float) -> np.ndarray:
    """Number the bin of each sorted time stamp, counting from the start of its scan."""
    if seconds == 0:
        return np.arange(len(hours))
    elapsed = (hours - hours[0]) * 3600
    starts_scan = np.diff(elapsed, prepend=-np.inf) > seconds
    scan_start = elapsed[starts_scan][np.cumsum(starts_scan) - 1]
    within_scan = np.floor((elapsed - scan_start + min(_JITTER_SECONDS, seconds / 10)) / seconds)
    return np.cumsum(starts_scan | (np.diff(within_scan, prepend=0) != 0)) - 1


def _groups(*keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For rows that agree in every key: the group of each row, and the first row of each group."""
    order = np.lexsort(keys[::-1])
    starts = np.ones(len(order), bool)
    starts[1:] = np.any([np.diff(key[order]) != 0 for key in keys], axis=0)
    group = np.empty(len(order), np.int64)
    group[order] = np.cumsum(starts) - 1
    return group, order[starts]


def _merged_frequency(data: Visibilities, baseline: np.ndarray) -> np.ndarray:
    """One frequency for all rows of a baseline, so that a later average still takes them for one channel."""
    _, baseline = np.unique(baseline, return_inverse=True)
    return np.round(np.bincount(baseline, data.channel_hz) / np.bincount(baseline))[baseline]


def _warn_of_lost_coherence(
    kept_power: np.ndarray, signal_power: np.ndarray, sigma: np.ndarray, count: np.ndarray, channels: bool
) -> None:
    clear = (count > 1) & (signal_power > count * (_CLEAR_SNR * sigma) ** 2)
    if clear.sum() < 5:
        return
    loss = np.quantile(1 - np.sqrt(np.maximum(kept_power[clear], 0) / signal_power[clear]), 0.75)
    if loss > _TOLERATED_LOSS:
        warn(
            f"averaging lost {loss:.0%} or more of the amplitude in a quarter of the strong visibilities, because "
            f"phases change within a bin; average over fewer seconds{' or keep channels apart' if channels else ''}, "
            "or not at all: the fit solves for station phases at every time stamp"
        )
