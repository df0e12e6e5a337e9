"""Coherent averaging of visibilities in time and frequency, for users and inside a fit."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from ndmd_fast.data.cross_hands import turned_round

if TYPE_CHECKING:
    from ndmd_fast.data.visibilities import Visibilities

# Files keep time as float32 fractions of a day, good to about 5 ms, so a stamp on a bin's edge may fall just short.
_JITTER_SECONDS = 0.02
_SCAN_GAP = 2.5  # integrations without data that end a scan
_STRONG_SNR = 3.0  # below this in single rows, a loss of coherence cannot be told from noise


class Averaging:
    """One group of rows for each bin, baseline and band, with inverse-variance weights.

    `bins` (T,) numbers the time stamps, and `bands` (N,) labels the rows; by default each channel is a band.
    A baseline may be listed either way round: each group follows its `first` row, and `sign` is −1 for the others.
    """

    def __init__(self, data: Visibilities, bins: np.ndarray, bands: np.ndarray | None = None):
        index, self.data, self.bins = data.index, data, bins
        self.track, self._first_of_track = groups(index.baseline, data.channel_hz if bands is None else bands)
        self.group, self.first = groups(bins[index.frame], self.track)
        self.sign = np.where(index.station1 == index.station1[self.first][self.group], 1, -1)
        self.vis = np.where(self.sign > 0, data.vis, data.vis.conj())

    def mean(self, values: np.ndarray, sigma: np.ndarray | None = None) -> np.ndarray:
        """Of each group; 0 if all its rows have an infinite `sigma`, which is by default that of Stokes I."""
        if np.iscomplexobj(values):
            return self.mean(values.real, sigma) + 1j * self.mean(values.imag, sigma)
        weight = self._weight(self.data.sigma if sigma is None else sigma)
        return np.bincount(self.group, weight * values) / np.bincount(self.group, weight).clip(min=1e-300)

    def _weight(self, sigma: np.ndarray) -> np.ndarray:
        """Relative, so that no scale of σ overflows."""
        return (self.data.sigma[self.first][self.group] / sigma) ** 2

    def fields(self, hands: dict[str, np.ndarray]) -> dict[str, Any]:
        """Those of the data that change. `hands` are the cross hands to average, if any."""
        data, index, first = self.data, self.data.index, self.first
        stamps = np.bincount(self.bins, index.times) / np.bincount(self.bins)
        # One frequency for all rows of a track, so that a later average still takes them for one channel.
        channel_hz = data.channel_hz[self._first_of_track]
        channel_hz += np.round(np.bincount(self.track, data.channel_hz) / np.bincount(self.track) - channel_hz)
        fields = {
            "time": stamps[self.bins[index.frame[first]]],
            # Weighted like the visibility, so that its gradient across the bin cancels.
            "u": self.mean(self.sign * data.u),
            "v": self.mean(self.sign * data.v),
            "station1": data.station1[first],
            "station2": data.station2[first],
            "channel_hz": channel_hz[self.track[first]],
        }
        rows = {"vis": self.vis, "sigma": data.sigma} | (hands and turned_round(hands, self.sign < 0))
        for name, error in (("vis", "sigma"), ("rl", "rl_sigma"), ("lr", "lr_sigma"))[: len(rows) // 2]:
            fields[name] = self.mean(rows[name], rows[error])
            with np.errstate(divide="ignore"):
                fields[error] = data.sigma[first] / np.sqrt(np.bincount(self.group, self._weight(rows[error])))
        return fields

    def loss(self) -> float:
        """The share of the amplitude that is lost, in the worse quarter of the strong groups."""
        count, variance = np.bincount(self.group), self.mean(self.data.sigma**2)
        power = self.mean(np.abs(self.vis) ** 2) - 2 * variance
        kept = np.abs(self.mean(self.vis)) ** 2 - 2 * variance / count
        strong = (count > 1) & (power > _STRONG_SNR**2 * variance)
        if strong.sum() < 5:  # then only the sum over all of them can tell, and roughly
            lost, signal = ((each[count > 1] / variance[count > 1]).sum() for each in (power - kept, power))
            return max(lost - 6 * math.sqrt((count > 1).sum()), 0) / signal / 2 if signal > 0 else 0.0
        # Noise alone moves each figure by about this, and must not pass for a loss.
        chance = variance[strong] / power[strong] / np.sqrt(count[strong])
        return float(np.quantile(1 - np.sqrt(np.maximum(kept[strong], 0) / power[strong]) - chance, 0.75))


def groups(*keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For rows that agree in every key: the group of each row, and the first row of each group."""
    order = np.lexsort(keys[::-1])
    starts = np.r_[True, np.any([np.diff(key[order]) != 0 for key in keys], axis=0)]
    group = np.empty(len(order), np.int64)
    group[order] = np.cumsum(starts) - 1
    return group, order[starts]


def fixed_bins(hours: np.ndarray, seconds: float) -> np.ndarray:
    """Number sorted time stamps by bins of just this length, which start afresh after each longer gap."""
    if not seconds:
        return np.arange(len(hours))
    elapsed = (hours - hours[0]) * 3600
    starts = np.diff(elapsed, prepend=-np.inf) > seconds
    since = elapsed - elapsed[starts][np.cumsum(starts) - 1]
    part = np.floor((since + min(_JITTER_SECONDS, seconds / 10)) / seconds)
    return np.cumsum(starts | (np.diff(part, prepend=0) != 0)) - 1


def even_bins(hours: np.ndarray, seconds: float) -> np.ndarray:
    """The same, but each scan is cut into equal bins of at most `seconds`."""
    if not seconds:
        return np.arange(len(hours))
    step, elapsed = integration_seconds(hours), (hours - hours[0]) * 3600
    starts = np.diff(elapsed, prepend=-np.inf) > _SCAN_GAP * step
    first, last = (elapsed[ends][np.cumsum(starts) - 1] for ends in (starts, np.append(starts[1:], True)))
    length = last - first + step
    part = np.floor((elapsed - first + step / 2) / length * np.ceil(length / seconds - 0.05))
    return np.cumsum(starts | (np.diff(part, prepend=0) != 0)) - 1


def integration_seconds(hours: np.ndarray) -> float:
    return float(np.median(np.diff(hours))) * 3600 if len(hours) > 1 else 1e9
