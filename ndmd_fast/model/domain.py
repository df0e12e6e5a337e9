"""The maps between the user's coordinates and units and the model's."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ndmd_fast.errors import InputError
from ndmd_fast.model.covariates import Covariate
from ndmd_fast.model.transform import Transform

_HOUR = np.timedelta64(3600, "s")


@dataclass(frozen=True, kw_only=True)
class Domain:
    """Where and when a model lives. It holds only numbers and text, so that it is stored as JSON.

    On a "plane" or a "geographic" map, a value is `value_offset + value_scale * model`. On the "sky" the model is a
    surface brightness: a frame whose mean is 1 holds `value_scale` Jy, and nothing lies outside the edges.
    """

    kind: Literal["sky", "plane", "geographic"]
    x_edges: tuple[float, float]  # the user's x where the model's is −1 and +1; µas on the sky
    y_edges: tuple[float, float]
    shape: tuple[int, int]  # (ny, nx): the grid of the fit if it had one, or else one that resolves it
    view: tuple[tuple[float, float], tuple[float, float]] | None = None  # x and y edges of a movie, if not these
    time_start: float  # the user's time at which the model's is 0; hours after `epoch` if there is one
    time_span: float  # positive, also for a single instant
    epoch: str | None = None  # ISO date and time, UTC
    value_scale: float = 1.0
    value_offset: float = 0.0
    transform: str | None = None  # on a map, the model gives the "log" or the "sqrt" of the field
    transform_shift: float = 0.0  # added to the field before its logarithm is taken
    light_curve: tuple[tuple[float, ...], tuple[float, ...]] | None = None  # hours and Jy that fix each frame's total
    covariates: tuple[Covariate, ...] = ()  # a point of the model is x, y, and then their effects
    name: str = "value"
    units: str = ""
    x_name: str = "x"
    y_name: str = "y"

    def __post_init__(self) -> None:
        object.__setattr__(self, "covariates", tuple(map(Covariate._make, self.covariates)))  # JSON has only lists

    @property
    def uses_datetimes(self) -> bool:
        return self.epoch is not None and self.kind != "sky"

    @property
    def value_transform(self) -> Transform:
        return Transform(self.transform, self.transform_shift)

    @property
    def of_modes(self) -> "Domain":
        """With the name and the unit of what the modes add up to."""
        return replace(self, name=f"{self.transform} of {self.name}", units="") if self.transform else self

    def scale_time(self, time: ArrayLike) -> NDArray[np.float64]:
        """The model's time, from the user's numbers, datetimes or ISO strings."""
        time = self.parse_time(time)
        if time.dtype.kind == "M":
            time = (time - np.datetime64(str(self.epoch))) / _HOUR
        return (time - self.time_start) / self.time_span

    def unscale_time(self, scaled: ArrayLike) -> NDArray:
        """The user's time: datetimes if the data had them, or else numbers."""
        time = self.time_start + self.time_span * np.asarray(scaled, float)
        if not self.uses_datetimes:
            return time
        return np.datetime64(str(self.epoch), "us") + np.round(time * 3600e6).astype("timedelta64[us]")

    def parse_time(self, time: ArrayLike) -> NDArray:
        """A flat array of float64 or datetime64, whichever was given, if this domain can place it."""
        given = np.atleast_1d(np.asarray(time))
        if given.ndim != 1 or not given.size:
            raise InputError(f"time must be one value or a flat list of them, not an array of shape {given.shape}")
        if given.dtype.kind in "iuf":
            if self.uses_datetimes:
                raise InputError(f"this fit's times are dates, so give dates too, such as {self.epoch!r}")
            parsed = given.astype(float)
        elif self.epoch is None:
            raise InputError(f"this fit's times are plain numbers, so give numbers too, not {given[0]!r}")
        else:
            parsed = given if given.dtype.kind == "M" else _parse_dates(given)
        if not np.isfinite(parsed).all():
            raise InputError("time holds a missing or infinite value; leave it out")
        return parsed

    def scale_x(self, x: ArrayLike) -> NDArray[np.float64]:
        """The model's x. Longitudes may be in any range."""
        offset = np.asarray(x, float) - np.mean(self.x_edges)
        if self.kind == "geographic":
            offset = offset - 360 * np.round(offset / 360)
        return 2 * offset / (self.x_edges[1] - self.x_edges[0])

    def scale_y(self, y: ArrayLike) -> NDArray[np.float64]:
        return 2 * (np.asarray(y, float) - np.mean(self.y_edges)) / (self.y_edges[1] - self.y_edges[0])

    def points(self, x: np.ndarray, y: np.ndarray, covariates: Mapping[str, np.ndarray]) -> NDArray[np.float64]:
        """The model's points (..., 2 + F), from arrays of one shape."""
        effects = (each.effects(covariates[each.name]) for each in self.covariates)
        return np.concatenate([np.stack([self.scale_x(x), self.scale_y(y)], axis=-1), *effects], axis=-1)


def _parse_dates(given: NDArray) -> NDArray[np.datetime64]:
    import pandas as pd

    try:
        return pd.to_datetime(given, utc=True, format="ISO8601").tz_localize(None).to_numpy()
    except (ValueError, TypeError) as error:
        raise InputError(f"cannot read times like {given[0]!r}; give datetimes, or text as 2020-01-31T12:00") from error
