"""Raw visibilities made ready for a fit: σ put right, and averaged as far as the data allow."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ndmd_fast.data import Visibilities
from ndmd_fast.data.averaging import Averaging, even_bins, integration_seconds
from ndmd_fast.sky.scatter import sigma_scale

_EARTH_RAD_PER_SECOND = 7.292e-5
_SMEARING = 0.25  # radians by which the outermost emission turns in half a bin: it loses 1 % of its amplitude
# Shares of the strong amplitudes that averaging may lose. What stations' phases take, their gains give back; what
# the source's motion takes is detail of the movie.
_STILL_LOSS, _MOVING_LOSS = 0.03, 0.015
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
        if math.pi * self.reach_fringes * np.ptp(data.channel_hz) / data.frequency_hz > _SMEARING:
            return data
        merging = Averaging(data, np.arange(len(data.index.times)), np.zeros(len(data)))
        return data.average(channels=True) if len(merging.first) < len(data) and merging.loss() <= _STILL_LOSS else data

    @property
    def longest_seconds(self) -> float:
        """Beyond this, the Earth's rotation smears the image."""
        return _SMEARING / (math.pi * self.reach_fringes * _EARTH_RAD_PER_SECOND)

    @cached_property
    def still_seconds(self) -> float:
        return self._coherent_seconds(self.longest_seconds, _STILL_LOSS)

    @cached_property
    def moving_seconds(self) -> float:
        times = self.scaled.index.times
        steps = len(times) / _ENOUGH_FRAMES
        wanted = math.ceil(steps) * integration_seconds(times) if steps > 1.5 else 0.0
        return self._coherent_seconds(min(wanted, self.longest_seconds), _MOVING_LOSS)

    @cached_property
    def still(self) -> Visibilities:
        return averaged(self.scaled, self.still_seconds)

    @cached_property
    def moving(self) -> Visibilities:
        return averaged(self.scaled, self.moving_seconds)

    def _coherent_seconds(self, seconds: float, tolerated: float) -> float:
        """The longest bins, up to `seconds`, that lose no more amplitude than is tolerated; 0 for none."""
        times = self.scaled.index.times
        while seconds > 1.5 * integration_seconds(times):
            if Averaging(self.scaled, even_bins(times, seconds)).loss() <= tolerated:
                return seconds
            seconds /= 1.6
        return 0.0


def averaged(data: Visibilities, seconds: float) -> Visibilities:
    """In even bins, whose loss has been judged already; 0 leaves the data as they are."""
    if not seconds:
        return data
    return replace(data, **Averaging(data, even_bins(data.index.times, seconds)).fields(data._cross_hands))
