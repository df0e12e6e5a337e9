"""What the figures of one result share, computed once."""

import copy
import math
from functools import cached_property
from typing import cast

import numpy as np
import xarray as xr

from ndmd_fast import analysis
from ndmd_fast.analysis.rings import Ring, find_ring
from ndmd_fast.data import Samples
from ndmd_fast.data.checks import as_number
from ndmd_fast.host import silenced
from ndmd_fast.io.names import split_units
from ndmd_fast.model import Posterior
from ndmd_fast.report.reels import Reel, size_scale
from ndmd_fast.report.screen import FEWEST_FRAMES, Screen, with_unit
from ndmd_fast.result import Result
from ndmd_fast.result.frames import Frames
from ndmd_fast.result.grid import Grid
from ndmd_fast.result.insulation import insulated
from ndmd_fast.result.jet_traits import distinct_times, is_still_by_night

_MOST_FRAMES, _STILL_FRAMES = 128, 8
_FORECAST_SHARE = 0.25
_SERIES_FRAMES, _JET_DRAWS = 64, 8
_MEAN_FRAMES = 192
_GOLDEN = (math.sqrt(5) - 1) / 2


def cadence_of(stamps: np.ndarray) -> float:
    """The usual step between times, adjusted so that a whole number of steps spans them."""
    window = stamps[-1] - stamps[0]
    return float(window / round(window / np.median(np.diff(stamps)))) if window else 1.0


class View(Screen):
    """`times` are evenly spaced in each night. The first `observed` lie within the data; the rest are the forecast."""

    def __init__(self, result: Result, npix: int | None = None, forecast: float | None = None):
        super().__init__(result, None if npix is None else Grid(result.domain, npix))
        result, self.changes = self.result, result.spectrum.sizes["mode"] > 0
        self.data_times, self.epochs = result.times, distinct_times(result)
        self.moves = result.spectrum.sizes["mode"] > 0
        self.is_still = self.is_sky and is_still_by_night(result)  # its dynamic modes only join the nights
        ahead = None if forecast is None else as_number("forecast", forecast)
        within, beyond = (
            self._nightly_times(ahead) if len(self.nights) > 1 and not self.is_jet else self._even_times(ahead)
        )
        self.observed, self.times = len(within), np.r_[within, beyond]
        self.linear = self.linear_frames(self.times)
        movie = self.movie(self.times)
        self.reels = self.reels_of(movie, self.linear)
        self.frames, self.scale = self.reels[0].frames, self.reels[0].scale
        self.name = ""  # of the channel, if this is one
        self.shows_motion = self.moves and self.observed > 1 and not self.is_still
        self.parts = [self]  # each a single real field
        if self.result.channels:
            fields = (movie.real, movie.imag) if np.iscomplexobj(movie) else movie
            self.parts = list(map(self._part, result.data.channel_names, fields))
        self.measured = self.parts if isinstance(result.data, Samples) else [self]  # an operator mixes the parts

    def _part(self, name: str, frames: np.ndarray) -> "View":
        part = copy.copy(self)
        Screen.__init__(part, self.result.channel(name), self.grid)
        part.name, part.frames, part.scale = name, frames, self.scale_of(frames)
        part.moves = part.result.spectrum.sizes["mode"] > 0
        return part

    def _even_times(self, forecast: float | None) -> list[np.ndarray]:
        domain = self.result.domain
        stamps = domain.scale_time(self.epochs)
        window = stamps[-1] - stamps[0]
        ahead = _FORECAST_SHARE * window * self.changes if forecast is None else forecast / domain.time_span
        step = self._step(stamps, max(window + ahead - _FORECAST_SHARE * window, window))
        within = stamps[0] + step * np.arange(int(window / step + 1e-6) + 1)
        beyond = stamps[-1] + step * np.arange(1, int(ahead / step + 1e-2) + 1)
        return np.split(domain.unscale_time(np.r_[within, beyond]), [len(within)])

    def _nightly_times(self, forecast: float | None) -> list[np.ndarray]:
        """Between nights the movie means nothing, so it is not shown there."""
        hours = np.ptp(self.nights, axis=1)
        counts = (
            np.ones(len(hours), int) if self.is_still else 1 + (_MOST_FRAMES * hours // (hours.sum() or 1)).astype(int)
        )
        within = [
            np.linspace(ends[0], ends[1], n) if n > 1 else [ends.mean()]
            for ends, n in zip(self.nights, counts, strict=True)
        ]
        ahead = _FORECAST_SHARE * hours[-1] * (not self.is_still) if forecast is None else forecast
        steps = math.ceil(_FORECAST_SHARE * counts[-1]) * bool(ahead)
        return [np.concatenate(within), self.nights[-1, 1] + np.linspace(0, ahead, steps + 1)[1:]]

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
    def spreads(self) -> list[Reel]:
        """The standard deviation of each of the `reels` but a phase, if the fit has one. A vector's is that of both."""
        if self.result.posterior is None:
            return []
        std = self.sky_errors[0] if self.is_sky else self.arrange(self.result.std(self.times, **self.where))
        return [
            Reel("Standard deviation", frames, size_scale(frames, "cividis"), with_unit("σ", split_units(label)[1]))
            for _, frames, _, label, _ in self.reels_of(std)
        ]

    @cached_property
    @insulated()
    def sky_errors(self) -> tuple[np.ndarray, np.ndarray]:
        """Of `frames`, and of their total flux in Jy. Errors cancel in a beam, so it is the draws that are restored."""
        posterior, frames = (
            cast(Posterior, self.result.posterior),
            Frames(self.result.model, self.grid, self.times, self.result.model),
        )
        count = min(len(posterior), max(_JET_DRAWS, 128 // len(self.times))) if self.is_jet else len(posterior)
        squares, flux_squares, fitted = np.zeros_like(self.frames), np.zeros(len(self.times)), frames.fitted()
        for draw in frames.draws(posterior, count):
            squares += np.square(self.arrange(deviation := (draw - fitted).numpy()))
            flux_squares += np.square(deviation.sum((1, 2)))
        return np.sqrt(squares / count), np.sqrt(flux_squares / count)

    @cached_property
    def features(self) -> dict[int, xr.Dataset]:
        """With their speeds, of a jet with enough epochs."""
        if not self.is_series or len(self.epochs) < 3:
            return {}
        speeds = analysis.apparent_speeds(self.result)
        return {number: speeds.sel(feature=number) for number in speeds["feature"].values}

    @cached_property
    def ridge(self) -> xr.DataArray:
        """Along a jet at `times`, at the resolution that the speeds are measured at."""
        beam_uas, core_uas = (
            analysis.jet_profile(self.result).attrs["beam_uas"],
            self.result.provenance["notes"]["core_uas"],
        )
        return analysis.jet_profile(self.result.movie(self.times, **self.where), beam_uas=beam_uas, core_uas=core_uas)

    def stamp_places(self, hours: np.ndarray) -> np.ndarray:
        """Where plots of the data put a time. Nights stand side by side, each one unit wide, or they would be lines."""
        if len(self.nights) == 1:
            return hours
        return np.interp(hours, self.nights.ravel(), np.add.outer(np.arange(len(self.nights)), [-0.42, 0.42]).ravel())

    @cached_property
    def means(self) -> list[Reel]:
        """Of the observed times, as one frame for each of the `reels`."""
        times = self.epochs
        if len(times) > _MEAN_FRAMES:
            # An even stride could keep step with a daily cycle.
            times = times[np.unique((np.arange(_MEAN_FRAMES) * _GOLDEN % 1 * len(times)).astype(int))]
        mean = (movie := self.movie(times)).mean(-3, keepdims=True)
        return self.reels_of(abs(movie).mean(0) * np.exp(1j * np.angle(mean)) if np.iscomplexobj(movie) else mean)

    @property
    def mean(self) -> np.ndarray:
        return self.means[0].frames[0]

    def on_grid(self, frames: np.ndarray) -> xr.DataArray:
        """The first frames of the view, with their coordinates."""
        x, y = self.grid.x, self.grid.y
        return xr.DataArray(frames, {"time": self.times[: len(frames)], "y": y, "x": x}, ("time", "y", "x"))

    @cached_property
    def ring(self) -> Ring | None:
        """Of the longest night, if the source is one."""
        return find_ring(self.longest_night) if self.is_sky and not self.is_jet else None

    @cached_property
    def longest_night(self) -> xr.DataArray:
        first, last = self.nights[np.ptp(self.nights, axis=1).argmax()]
        return self.on_grid(self.frames[: self.observed]).sel(time=slice(first - 1e-6, last + 1e-6))

    @cached_property
    def ring_figures(self) -> xr.Dataset | None:
        if self.ring is None:
            return None
        with silenced(UserWarning):  # the report counts the draws that are no ring
            table = analysis.ring_figures(self.result)
        return table if table["diameter_uas"].notnull().any() else None

    def prepare(self) -> None:
        """Compute now what several pictures need, or each process that draws one would."""
        for name in ("spreads", "means", "features", "ring_figures"):
            getattr(self, name)

    def label_of(self, frame: int) -> str:
        return self.time_label(self.times[frame])

    def key_frames(self, count: int) -> list[int]:
        """Frames across the data, and then, if there is a forecast, its end."""
        ahead = [len(self.times) - 1] * (len(self.times) > self.observed)
        return [*np.unique(np.linspace(0, self.observed - 1, count - len(ahead)).round().astype(int)).tolist(), *ahead]
