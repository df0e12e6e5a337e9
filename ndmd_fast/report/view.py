"""What the figures of one result share, computed once."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from ndmd_fast.data.checks import as_number
from ndmd_fast.report.screen import FEWEST_FRAMES, Screen, colour_scale
from ndmd_fast.report.ticks import linear_frames
from ndmd_fast.result import Result
from ndmd_fast.result.grid import Grid

_MOST_FRAMES, _STILL_FRAMES = 128, 8
_FORECAST_SHARE = 0.25
_MEAN_FRAMES = 192
_GOLDEN = (math.sqrt(5) - 1) / 2


def cadence_of(stamps: np.ndarray) -> float:
    """The usual step between times, adjusted so that a whole number of steps spans them."""
    window = stamps[-1] - stamps[0]
    return float(window / round(window / np.median(np.diff(stamps)))) if window else 1.0


class View(Screen):
    """`times` are evenly spaced. The first `observed` of them lie within the data, and the rest are the forecast."""

    def __init__(self, result: Result, npix: int | None = None, forecast: float | None = None):
        self.whole = result  # `self.result` is its Stokes I
        self.changes = result.spectrum.sizes["mode"] > 0
        result = replace(result, polarisation=None) if result.polarisation else result
        super().__init__(result, None if npix is None else Grid(result.domain, npix))
        self.data_times = result.times
        self.moves = result.spectrum.sizes["mode"] > 0
        self.has_bank = bool(result.provenance.get("notes", {}).get("bank_modes"))  # of fixed frequencies
        span, stamps = result.domain.time_span, result.domain.scale_time(self.data_times)
        window = stamps[-1] - stamps[0]
        if forecast is None:
            forecast = _FORECAST_SHARE * window * span * self.changes
        ahead = as_number("forecast", forecast) / span
        step = self._step(stamps, max(window + ahead - _FORECAST_SHARE * window, window))
        within = stamps[0] + step * np.arange(int(window / step + 1e-6) + 1)
        beyond = stamps[-1] + step * np.arange(1, int(ahead / step + 1e-2) + 1)
        self.observed, self.times = len(within), result.domain.unscale_time(np.r_[within, beyond])
        self.frames = self.movie(self.times)
        self.scale = colour_scale(self.frames, is_sky=self.is_sky)
        self.linear = linear_frames(self.whole, self, self.times)

    def _step(self, stamps: np.ndarray, length: float) -> float:
        """A multiple or a whole fraction of the data's cadence, so that frames fall on round times."""
        if len(stamps) == 1:
            return length / _STILL_FRAMES or 1.0
        cadence = cadence_of(stamps)
        frames = length / cadence
        most = _MOST_FRAMES if self.changes or self.result.domain.light_curve else _STILL_FRAMES
        if frames > most:
            return cadence * math.ceil(frames / most - 1e-3)
        return cadence / math.ceil(min(FEWEST_FRAMES, most) / round(frames))

    @cached_property
    def spread(self) -> np.ndarray | None:
        """The standard deviation of `frames`, if the fit has one."""
        return None if self.result.posterior is None else self.arrange(self.result.std(self.times, **self.where))

    @cached_property
    def mean(self) -> np.ndarray:
        times = self.data_times
        if len(times) > _MEAN_FRAMES:
            # An even stride could keep step with a daily cycle.
            times = times[np.unique((np.arange(_MEAN_FRAMES) * _GOLDEN % 1 * len(times)).astype(int))]
        return self.movie(times).mean(0)

    def label_of(self, frame: int) -> str:
        return self.time_label(self.times[frame])

    def key_frames(self, count: int) -> list[int]:
        """Frames across the data, and then, if there is a forecast, its end."""
        ahead = [len(self.times) - 1] * (len(self.times) > self.observed)
        return [*np.unique(np.linspace(0, self.observed - 1, count - len(ahead)).round().astype(int)).tolist(), *ahead]
