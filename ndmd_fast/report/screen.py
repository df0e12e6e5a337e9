"""A result's images as they are shown: row 0 at the top, east on the left for the sky, in readable units."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from ndmd_fast.data import Samples, Visibilities
from ndmd_fast.data.epochs import dates_of
from ndmd_fast.io.names import vector_pair
from ndmd_fast.report.reels import ColourScale, Reel, arrow_strokes, colour_scale, size_scale, tick_strokes
from ndmd_fast.result.beam import Beam
from ndmd_fast.result.grid import Grid
from ndmd_fast.result.jet_traits import distinct_times, is_jet, nights_of
from ndmd_fast.result.map_grid import MapGrid

if TYPE_CHECKING:
    from ndmd_fast.result.result import Result

_ANGLE_UNITS = (("°", 3.6e9), ("arcsec", 1e6), ("mas", 1e3), ("µas", 1.0))
_SMOOTH_NPIX, _MOST_NPIX = 96, 192
_JET_NPIX = 256
_JET_RANGE = 2000  # of a logarithmic colour scale
_MOST_MODE_VALUES = 16_000_000
_FAINT = 0.05  # of the greatest magnitude; below it a phase is not shown
FEWEST_FRAMES = 40  # a film of data with fewer times has frames between them


def with_unit(name: str, unit: str) -> str:
    return f"{name} ({unit})" if unit else name


def title_of(data: Any) -> str:
    return (data.source or "Unnamed source") if isinstance(data, Visibilities) else data.name


def _default_grid(result: "Result") -> Grid:
    if is_jet(result):
        return _jet_grid(result)
    side = max(Grid(result.domain).shape)
    is_resampled = isinstance(result.data, Samples) or side > _MOST_NPIX
    # A long record has thousands of modes, and all of them are evaluated for the picture of the strongest.
    most = int(np.clip((_MOST_MODE_VALUES / (1 + len(result.model.fade))) ** 0.5, 24, _MOST_NPIX))
    return Grid(result.domain, min(max(side, _SMOOTH_NPIX), most) if is_resampled else None)


def _jet_grid(result: "Result") -> Grid:
    """A square around what the colour scale shows, which may be far less than the field."""
    beam, whole = Beam.of(result.data), Grid(result.domain, _JET_NPIX // 2)
    epochs = distinct_times(result)
    images = beam.restore(result.movie(epochs[:: len(epochs) // 16 + 1], _JET_NPIX // 2).values, whole.x, whole.y)
    rows, columns = np.nonzero(images.max(0) >= images.max() / _JET_RANGE)
    x, y = whole.x[columns], whole.y[rows]
    axis = (0.6 * max(np.ptp(x), np.ptp(y)) + beam.major_uas) * np.linspace(1, -1, _JET_NPIX)
    return Grid(result.domain, x=(x.min() + x.max()) / 2 + axis, y=(y.min() + y.max()) / 2 + axis)


def _direction(centres: np.ndarray, sign: int) -> tuple[int, tuple[float, float]]:
    """The stride that makes an axis run the way of `sign`, and its outer edges in that order."""
    stride = -1 if sign * (centres[-1] - centres[0]) < 0 else 1
    first, last = centres[::stride][[0, -1]]
    half = (last - first) / (len(centres) - 1) / 2 if len(centres) > 1 else 0.5 * (sign or 1)
    return stride, (first - half, last + half)


class Screen:
    """One grid for all the pictures of a result. `extent` is left, right, bottom and top, in the labels' units.

    A jet is shown restored with its beam, on a logarithmic scale; if it is a series of epochs, against years.
    """

    def __init__(self, result: "Result", grid: Grid | None = None, covariates: Mapping[str, Any] | None = None):
        self.whole, domain = result, result.domain
        self.result = result = replace(result, channels={}) if result.polarisation else result  # Stokes I
        self.is_sky, is_map = domain.kind == "sky", isinstance(result.data, Samples)
        self.is_jet = is_jet(result)
        self.is_series = self.is_jet and len(distinct_times(result)) > 1
        # The first and last hour of each night, or of each epoch of a jet.
        self.nights = np.array([each[[0, -1]] for each in nights_of(result)] if self.is_sky else [[0.0, 0.0]])
        self.beam = Beam.of(result.data) if self.is_jet else None
        self.grid = grid or _default_grid(result)
        self.where: dict[str, Any] = {"x": self.grid.x, "y": self.grid.y}
        self.assumed = ""  # of the covariates that were not given
        if domain.covariates or covariates:
            cells = MapGrid(domain, result.data, covariates=covariates, **self.where)
            self.where["covariates"] = {name: np.where(cells.exists, z, np.nan) for name, z in cells.covariates.items()}
            self.assumed = cells.assumed
        # A map has x to the right and y up; the sky has east to the left; an operator's images stay as they are.
        rightwards, downwards = (-1, -1) if self.is_sky else (1, -1) if is_map else (0, 0)
        self._columns, (left, right) = _direction(self.grid.x, rightwards)
        self._rows, (top, bottom) = _direction(self.grid.y, downwards)
        self.extent = np.array([left, right, bottom, top])

        self.value_factor, self.angle_unit, self.uas_per_unit, units = 1.0, "", 1.0, domain.units
        self.x_label, self.y_label = domain.x_name, domain.y_name
        self.aspect = abs((bottom - top) / (right - left))
        if self.is_sky:
            fitting = (unit for unit in _ANGLE_UNITS if abs(right - left) >= 2 * unit[1])
            self.angle_unit, self.uas_per_unit = next(fitting, _ANGLE_UNITS[-1])
            self.extent = self.extent / self.uas_per_unit
            self.value_factor, units = 1e3, "mJy/beam" if self.is_jet else "mJy/pixel"
            self.x_label, self.y_label = f"east ({self.angle_unit})", f"north ({self.angle_unit})"
        elif domain.kind == "geographic":
            self.x_label, self.y_label = f"{domain.x_name} (°E)", f"{domain.y_name} (°N)"
            self.aspect /= max(np.cos(np.radians((top + bottom) / 2)), 0.2)
        is_true_map = domain.kind == "geographic" and min(self.grid.shape) > 1 and min(domain.shape) > 1
        self.aspect = float(np.clip(self.aspect, *((0.15, 3.5) if is_true_map else (0.3, 1.5))))  # height over width
        self.units, self.mode_units = units, domain.transform or units
        self.value_label = with_unit(domain.name, units)
        self.time_axis_label = "time (h UT)" if self.is_sky else "time (UTC)" if domain.uses_datetimes else "time"
        if self.is_series:
            self.time_axis_label = "year"

    @cached_property
    def _is_daily(self) -> bool:
        times = self.result.times
        return len(times) >= FEWEST_FRAMES and bool((times == times.astype("datetime64[D]")).all())

    def arrange(self, images: Any) -> np.ndarray:
        images = np.asarray(images)
        if self.beam is not None:
            images = self.beam.restore(images, self.grid.x, self.grid.y)
        return self.value_factor * images[..., :: self._rows, :: self._columns]

    def scale_of(self, values: np.ndarray) -> ColourScale:
        scale = colour_scale(values, is_sky=self.is_sky)
        return ColourScale("inferno", scale.high / _JET_RANGE, scale.high, is_log=True) if self.is_jet else scale

    def on_axis(self, times: np.ndarray) -> np.ndarray:
        """Times as `time_axis_label` names them."""
        if not self.is_series:
            return times
        dates = dates_of(self.result.data.mjd, times)
        years = dates.astype("datetime64[Y]")
        start, end = (each.astype(dates.dtype) for each in (years, years + 1))
        return 1970 + years.astype(int) + (dates - start) / (end - start)

    def movie(self, times: np.ndarray) -> np.ndarray:
        return self.arrange(self.result.movie(times, **self.where))

    def linear_frames(self, times: np.ndarray) -> np.ndarray | None:
        """Q + iU, if the fit has it; but for each pixel, not each beam, so that it adds up."""
        if self.whole.polarisation is None:
            return None
        q, u = (self.arrange(self.whole.movie(times, stokes=name, **self.where)) for name in "QU")
        return (q + 1j * u) / (1 if self.beam is None else float(self.beam.kernel(self.grid.x, self.grid.y).sum()))

    def reels_of(self, movie: np.ndarray, linear: np.ndarray | None = None) -> list[Reel]:
        """A vector is shown as arrows over its speed, a complex field as magnitude and phase, and the rest as is."""
        if np.iscomplexobj(movie):
            size = Reel("magnitude", abs(movie), size_scale(abs(movie), "gray"), with_unit("magnitude", self.units))
            phase = np.where(size.frames > _FAINT * size.scale.high, np.angle(movie, deg=True), np.nan)
            return [size, Reel("phase", phase, ColourScale("hsv", -180, 180), "phase (°)")]
        if not (units := getattr(self.result.data, "variables", {})):
            ticks = None if linear is None else tick_strokes(linear)
            return [Reel(title_of(self.result.data), movie, self.scale_of(movie), self.value_label, ticks)]
        fields, reels = dict(zip(units, movie, strict=True)), []
        if (pair := vector_pair(list(units))) and units[pair[0]] == units[pair[1]]:
            flow = fields.pop(pair[0]) + 1j * fields.pop(pair[1])
            scale, label = size_scale(abs(flow), "YlOrRd"), with_unit("speed", units[pair[0]])
            arrows = arrow_strokes(flow, scale.high, self.aspect)
            scale = scale._replace(high=1.3 * scale.high)  # the darkest colours would hide the arrows
            reels.append(Reel(", ".join(pair), abs(flow), scale, label, arrows))
        return reels + [Reel(name, z, colour_scale(z), with_unit(name, units[name])) for name, z in fields.items()]

    def time_label(self, time: Any) -> str:
        if self.is_jet:
            return str(dates_of(self.result.data.mjd, time).astype("datetime64[D]"))
        if len(self.nights) > 1:
            return f"{dates_of(self.result.data.mjd, time).astype('datetime64[m]')} UT".replace("T", " ", 1)
        if self.is_sky:
            return f"{time:.{2 if self.result.domain.time_span > 0.5 else 4}f} h UT"
        if isinstance(time, np.datetime64):
            rounded = time + np.timedelta64(500, "us")
            span = self.result.domain.time_span
            unit: Any = "D" if span > 24 * 200 or self._is_daily else "m" if span > 2 else "s" if span > 0.03 else "ms"
            return str(np.datetime_as_string(rounded, unit)).replace("T", " ")
        decimals = max(0, 2 - int(np.floor(np.log10(self.result.domain.time_span))))
        return f"t = {time:.{decimals}f}"
