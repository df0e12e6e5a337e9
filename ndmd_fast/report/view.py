"""What the figures of one result share, computed once."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np
import xarray as xr

from ndmd_fast import analysis
from ndmd_fast.data.checks import as_number
from ndmd_fast.data.epochs import epoch_slices
from ndmd_fast.report.screen import FEWEST_FRAMES, Screen
from ndmd_fast.result import Result
from ndmd_fast.result.grid import Grid
from ndmd_fast.result.jet_traits import distinct_times

_MOST_FRAMES, _STILL_FRAMES = 128, 8
_FORECAST_SHARE = 0.25
_SERIES_FRAMES, _JET_DRAWS = 64, 8
_MEAN_FRAMES = 192
_MIN_RING_NPIX, _SPEED_DRAWS = 8, 6
_GOLDEN = (math.sqrt(5) - 1) / 2


def cadence_of(stamps: np.ndarray) -> float:
    """The usual step between times, adjusted so that a whole number of steps spans them."""
    window = stamps[-1] - stamps[0]
    return float(window / round(window / np.median(np.diff(stamps)))) if window else 1.0


def linear_frames(result: Result, screen: Screen, times: np.ndarray) -> np.ndarray | None:
    """Q + iU as the screen shows it, if the fit has it; but for each pixel, not each beam, so that it adds up."""
    if result.polarisation is None:
        return None
    q, u = (screen.arrange(result.movie(times, stokes=name, **screen.where)) for name in "QU")
    beam_pixels = 1 if screen.beam is None else float(screen.beam.kernel(screen.grid.x, screen.grid.y).sum())
    return (q + 1j * u) / beam_pixels


class View(Screen):
    """`times` are evenly spaced. The first `observed` of them lie within the data, and the rest are the forecast."""

    def __init__(self, result: Result, npix: int | None = None, forecast: float | None = None):
        self.whole = result  # `self.result` is its Stokes I
        self.changes = result.spectrum.sizes["mode"] > 0
        result = replace(result, polarisation=None) if result.polarisation else result
        super().__init__(result, None if npix is None else Grid(result.domain, npix))
        self.data_times, self.epochs = result.times, distinct_times(result)
        self.moves = result.spectrum.sizes["mode"] > 0
        self.has_bank = bool(result.provenance.get("notes", {}).get("bank_modes"))  # of fixed frequencies
        span, stamps = result.domain.time_span, result.domain.scale_time(self.epochs)
        window = stamps[-1] - stamps[0]
        if forecast is None:
            forecast = _FORECAST_SHARE * window * span * self.changes
        ahead = as_number("forecast", forecast) / span
        step = self._step(stamps, max(window + ahead - _FORECAST_SHARE * window, window))
        within = stamps[0] + step * np.arange(int(window / step + 1e-6) + 1)
        beyond = stamps[-1] + step * np.arange(1, int(ahead / step + 1e-2) + 1)
        self.observed, self.times = len(within), result.domain.unscale_time(np.r_[within, beyond])
        self.frames = self.movie(self.times)
        self.scale = self.scale_of(self.frames)
        self.linear = linear_frames(self.whole, self, self.times)
        self.shows_motion = self.moves and self.observed > 1 and not self.is_series
        self.has_ring = self.shows_motion and self.is_sky and min(self.grid.shape) >= _MIN_RING_NPIX

    def _step(self, stamps: np.ndarray, length: float) -> float:
        """A multiple or a whole fraction of the data's cadence, so that frames fall on round times."""
        if len(stamps) == 1:
            return length / _STILL_FRAMES or 1.0
        if self.is_series:
            return float(np.ptp(stamps)) / max(round(_SERIES_FRAMES * np.ptp(stamps) / length), 1)
        cadence = cadence_of(stamps)
        frames = length / cadence
        most = _MOST_FRAMES if self.changes or self.result.domain.light_curve else _STILL_FRAMES
        if frames > most:
            return cadence * math.ceil(frames / most - 1e-3)
        return cadence / math.ceil(min(FEWEST_FRAMES, most) / round(frames))

    @cached_property
    def spread(self) -> np.ndarray | None:
        """The standard deviation of `frames`, if the fit has one."""
        if self.result.posterior is None:
            return None
        if not self.is_jet:
            return self.arrange(self.result.std(self.times, **self.where))
        # Errors of neighbouring pixels cancel in a beam, so it is the draws that are restored.
        count = min(len(self.result.posterior), max(_JET_DRAWS, 128 // len(self.times)))
        draws = self.result.sample_movies(self.times, **self.where, count=count).values
        return np.sqrt(sum(np.square(self.arrange(draw) - self.frames) for draw in draws) / count)

    @cached_property
    def speeds(self) -> xr.Dataset | None:
        """Of the features of a jet with enough epochs."""
        return analysis.apparent_speeds(self.result) if self.is_series and len(self.epochs) > 2 else None

    @cached_property
    def ridge(self) -> xr.DataArray:
        """Along a jet at `times`, at the resolution that the speeds are measured at."""
        beam_uas, core_uas = (
            analysis.jet_profile(self.result).attrs["beam_uas"],
            self.result.provenance["notes"]["core_uas"],
        )
        return analysis.jet_profile(self.result.movie(self.times, **self.where), beam_uas=beam_uas, core_uas=core_uas)

    def stamp_places(self, hours: np.ndarray) -> np.ndarray:
        """Where plots of the data put a time. Epochs stand side by side, each one unit wide, or they would be lines."""
        if not self.is_series:
            return hours
        stamps = self.result.data._index.times
        ends = np.ravel([stamps[[each.start, each.stop - 1]] for each in epoch_slices(stamps)])
        return np.interp(hours, ends, np.add.outer(np.arange(len(self.epochs)), [-0.42, 0.42]).ravel())

    @cached_property
    def mean(self) -> np.ndarray:
        times = self.epochs
        if len(times) > _MEAN_FRAMES:
            # An even stride could keep step with a daily cycle.
            times = times[np.unique((np.arange(_MEAN_FRAMES) * _GOLDEN % 1 * len(times)).astype(int))]
        return self.movie(times).mean(0)

    def unroll_ring(self, frames: np.ndarray, like: xr.DataArray | None = None) -> xr.DataArray:
        """The first frames of the view on the circle of `like`, or on that of the mean image's brightest ring."""
        x, y = self.grid.x, self.grid.y
        movie = xr.DataArray(frames, {"time": self.times[: len(frames)], "y": y, "x": x}, ("time", "y", "x"))
        if like is not None:
            return analysis.cylinder(movie, like.attrs["radius_uas"], centre_uas=like.attrs["centre_uas"])
        # The outline's centre, since the centre of light lies towards a ring's bright side.
        rows, columns = np.nonzero(self.mean >= min(0.25 * self.mean.max(), self.mean.max()))
        east, north = (float(np.clip(each.mean(), 0.8 * x.min(), 0.8 * x.max())) for each in (x[columns], y[rows]))
        return analysis.cylinder(movie, centre_uas=(east, north)).assign_attrs(centre_uas=(east, north))

    @cached_property
    def ring(self) -> xr.DataArray:
        return self.unroll_ring(self.frames[: self.observed])

    @cached_property
    def has_pattern_speed(self) -> bool:
        """Whether the posterior's draws agree on one that is clearly not zero."""
        if self.result.posterior is None:
            return True
        count = min(_SPEED_DRAWS, len(self.result.posterior))
        draws = self.arrange(self.result.sample_movies(self.times[: self.observed], count=count, **self.where))
        speeds = np.array([analysis.pattern_speed(self.unroll_ring(draw, self.ring)) for draw in draws])
        speed = analysis.pattern_speed(self.ring)
        return bool(abs(speed) > 3 * np.sqrt(np.mean((speeds - speed) ** 2)))

    def prepare(self) -> None:
        """Compute now what several pictures need, or each process that draws one would."""
        for name in ("spread", "mean", "speeds"):
            getattr(self, name)

    def label_of(self, frame: int) -> str:
        return self.time_label(self.times[frame])

    def key_frames(self, count: int) -> list[int]:
        """Frames across the data, and then, if there is a forecast, its end."""
        ahead = [len(self.times) - 1] * (len(self.times) > self.observed)
        return [*np.unique(np.linspace(0, self.observed - 1, count - len(ahead)).round().astype(int)).tolist(), *ahead]
