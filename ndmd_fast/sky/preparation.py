"""Raw visibilities made ready for a fit: σ put right, and averaged as far as the data allow."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ndmd_fast.data import Visibilities
from ndmd_fast.host import silenced
from ndmd_fast.sky.scatter import sigma_scale, tracks_of

_EARTH_RAD_PER_SECOND = 7.292e-5
_SMEARING = 0.25  # radians by which the outermost emission turns in half a bin: it loses 1 % of its amplitude
_SCAN_GAP = 2.5  # integrations without data that end a scan
# Shares of the strong amplitudes that averaging may lose. What stations' phases take, their gains give back; what
# the source's motion takes is detail of the movie.
STILL_LOSS, MOVING_LOSS = 0.03, 0.015
_STRONG_SNR = 3.0
_ENOUGH_FRAMES = 128  # a movie is not averaged to much fewer


@dataclass(frozen=True, eq=False)
class Preparation:
    """`reach_fringes` is how far from the centre emission may lie. Averaged data carry thermal errors only."""

    raw: Visibilities
    reach_fringes: float = 3.0

    @cached_property
    def measured_scale(self) -> float | None:
        return sigma_scale(self.raw)

    @cached_property
    def sigma_scale(self) -> float:
        """σ that the user raised on purpose is not lowered again."""
        return max(self.measured_scale or 1.0, 1.0 if self.raw.inflated else 0.0)

    @cached_property
    def scaled(self) -> Visibilities:
        """With the right σ, and with the channels merged if that loses nothing."""
        data = self.raw if self.sigma_scale == 1 else replace(self.raw, sigma=self.raw.sigma * self.sigma_scale)
        index = data.index
        baseline = index.station1 * len(index.stations) + index.station2
        group = np.unique(index.frame * (baseline.max() + 1) + baseline, return_inverse=True)[1]
        smearing = math.pi * self.reach_fringes * np.ptp(data.channel_hz) / data.frequency_hz
        if group.max() + 1 == len(data) or smearing > _SMEARING or _loss(data.vis, data.sigma, group) > STILL_LOSS:
            return data
        with silenced(UserWarning):  # the loss has been judged already
            return data.average(0, channels=True)

    @property
    def longest_seconds(self) -> float:
        """Beyond this, the Earth's rotation smears the image."""
        return _SMEARING / (math.pi * self.reach_fringes * _EARTH_RAD_PER_SECOND)

    @cached_property
    def still_seconds(self) -> float:
        return self._coherent_seconds(self.longest_seconds, STILL_LOSS)

    @cached_property
    def moving_seconds(self) -> float:
        times = self.scaled.index.times
        steps = len(times) / _ENOUGH_FRAMES
        wanted = math.ceil(steps) * _integration_seconds(times) if steps > 1.5 else 0.0
        return self._coherent_seconds(min(wanted, self.longest_seconds), MOVING_LOSS)

    @cached_property
    def still(self) -> Visibilities:
        return quietly_averaged(self.scaled, self.still_seconds)

    @cached_property
    def moving(self) -> Visibilities:
        return quietly_averaged(self.scaled, self.moving_seconds)

    def _coherent_seconds(self, seconds: float, tolerated: float) -> float:
        """The longest bins, up to `seconds`, that lose no more amplitude than is tolerated; 0 for none."""
        data = self.scaled
        times, (track, vis) = data.index.times, tracks_of(data)
        while seconds > 1.5 * _integration_seconds(times):
            bins = time_bins(times, seconds)[data.index.frame]
            group = np.unique(bins * (track.max() + 1) + track, return_inverse=True)[1]
            if _loss(vis, data.sigma, group) <= tolerated:
                return seconds
            seconds /= 1.6
        return 0.0


def time_bins(hours: np.ndarray, seconds: float) -> np.ndarray:
    """Cut each scan into equal bins of at most `seconds`, and number the bin of each sorted time stamp."""
    step = _integration_seconds(hours)
    elapsed = (hours - hours[0]) * 3600
    starts = np.diff(elapsed, prepend=-np.inf) > _SCAN_GAP * step
    scan = np.maximum(np.cumsum(starts) - 1, 0)
    first, last = (elapsed[np.flatnonzero(ends)][scan] for ends in (starts, np.append(starts[1:], True)))
    length = last - first + step
    part = np.floor((elapsed - first + step / 2) / length * np.ceil(length / seconds - 0.05))
    return np.cumsum(starts | (np.diff(part, prepend=0) != 0)) - 1


def _integration_seconds(hours: np.ndarray) -> float:
    return float(np.median(np.diff(hours))) * 3600 if len(hours) > 1 else 1e9


def _loss(vis: np.ndarray, sigma: np.ndarray, group: np.ndarray) -> float:
    """The share of the amplitude that averaging each group would lose, in the worse quarter of the strong ones."""
    weight = (sigma.min() / sigma) ** 2
    total, count = np.bincount(group, weight), np.bincount(group)
    variance = np.bincount(group, weight * sigma**2) / total
    power = np.bincount(group, weight * np.abs(vis) ** 2) / total - 2 * variance
    mean = (np.bincount(group, weight * vis.real) + 1j * np.bincount(group, weight * vis.imag)) / total
    kept = np.abs(mean) ** 2 - 2 * variance / count
    strong = (count > 1) & (power > _STRONG_SNR**2 * variance)
    if strong.sum() < 5:  # then only the sum over all of them can tell, and roughly
        lost, signal = (((each / variance)[count > 1]).sum() for each in (power - kept, power))
        return max(lost - 6 * math.sqrt((count > 1).sum()), 0) / signal / 2 if signal > 0 else 0.0
    # Noise alone moves each figure by about this, and must not pass for a loss.
    chance = variance[strong] / power[strong] / np.sqrt(count[strong])
    return float(np.quantile(1 - np.sqrt(np.maximum(kept[strong], 0) / power[strong]) - chance, 0.75))


def quietly_averaged(data: Visibilities, seconds: float) -> Visibilities:
    """In `time_bins`, whose loss has been judged already; 0 leaves the times as they are."""
    if not seconds:
        return data
    times, bins = data.index.times, time_bins(data.index.times, seconds)
    stamps = np.bincount(bins, times) / np.bincount(bins)
    with silenced(UserWarning):
        return replace(data, time=stamps[bins[data.index.frame]]).average(1e-3)
