"""What every analysis asks of a movie."""

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ndmd_fast.data.epochs import dates_of
from ndmd_fast.data.units import RADIANS_PER_UAS
from ndmd_fast.errors import InputError
from ndmd_fast.result.jet_traits import is_still_by_night

if TYPE_CHECKING:
    from ndmd_fast.result import Result

_FRAMES, _FRAMES_AN_HOUR, _MOST_FRAMES = 64, 24, 256


def require_sky(result: object) -> None:
    if getattr(getattr(result, "domain", None), "kind", None) != "sky":
        raise InputError("this needs a fit of visibilities, or a DataArray such as Result.movie gives")


def fringe_uas(result: "Result") -> float:
    """The spacing of the longest baseline's fringes."""
    return float(1 / np.hypot(result.data.u, result.data.v).max() / RADIANS_PER_UAS)


def by_night(table: xr.Dataset, result: "Result", nights: list[np.ndarray]) -> xr.Dataset:
    """With the date on which each `night` begins, or without that dimension if there is one."""
    if len(nights) < 2:
        return table.isel(night=0)
    return table.assign_coords(night=dates_of(result.data.mjd, np.array([each[0] for each in nights])).astype("M8[ns]"))


def even_hours(result: "Result", stamps: np.ndarray) -> np.ndarray:
    """Enough frames to follow the movie through the night whose time stamps these are."""
    if is_still_by_night(result):
        return stamps[[len(stamps) // 2]]
    count = min(len(stamps), max(_FRAMES, int(_FRAMES_AN_HOUR * np.ptp(stamps))), _MOST_FRAMES)
    return np.linspace(stamps[0], stamps[-1], count)


def as_frames(movie: ArrayLike) -> np.ndarray:
    """Float frames (time, y, x); a single image becomes one frame."""
    if isinstance(movie, xr.DataArray) and set(movie.dims) == {"time", "y", "x"}:
        movie = movie.transpose("time", "y", "x")
    frames = np.asarray(movie, float)
    if frames.ndim not in (2, 3) or not frames.size:
        raise InputError(f"expected an image (y, x) or a movie (time, y, x), not an array of shape {frames.shape}")
    return frames.reshape(-1, *frames.shape[-2:])


def as_pair(movie: ArrayLike, truth: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """Two movies on one grid. Either may be a single image, which then stands for every frame."""
    first, second = as_frames(movie), as_frames(truth)
    lengths = {len(first), len(second)} - {1}
    if first.shape[1:] != second.shape[1:] or len(lengths) > 1:
        raise InputError(f"cannot compare movies of shapes {first.shape} and {second.shape}; draw both on one grid")
    if isinstance(movie, xr.DataArray) and isinstance(truth, xr.DataArray):
        require_same_grid(movie, truth)
    shape = np.broadcast_shapes(first.shape, second.shape)
    return np.broadcast_to(first, shape), np.broadcast_to(second, shape)


def require_same_grid(first: xr.DataArray | xr.Dataset, second: xr.DataArray | xr.Dataset) -> None:
    for name in {"x", "y"} & set(first.coords) & set(second.coords):
        ours, theirs = first[name].values, second[name].values
        if ours.shape != theirs.shape or not np.allclose(ours, theirs, rtol=0, atol=1e-4 * np.ptp(theirs)):
            raise InputError(f"the two have different {name} coordinates; draw both with the same grid or fov_uas")


def pixel_steps(movie: xr.DataArray) -> tuple[float, float]:
    """The signed step from one row to the next, and from one column to the next."""
    if not isinstance(movie, xr.DataArray) or not {"y", "x"} <= set(movie.coords) & set(movie.dims):
        raise InputError("this needs a DataArray with coordinates y and x, such as Result.movie gives")
    steps = [np.diff(movie[name].values.astype(float)) for name in ("y", "x")]
    if not all(len(step) and step[0] and np.allclose(step, step[0], rtol=1e-3, atol=0) for step in steps):
        raise InputError("this needs evenly spaced pixels, at least two each way; draw the movie on a regular grid")
    return float(steps[0].mean()), float(steps[1].mean())


def elapsed(movie: xr.DataArray) -> np.ndarray:
    """Time since the first frame: in hours for datetimes, else in the movie's own unit."""
    if "time" not in movie.dims or "time" not in movie.coords:
        raise InputError("this needs a DataArray with a time coordinate, such as Result.movie gives")
    times = movie["time"].values
    since = (times - times[0]) / (np.timedelta64(1, "h") if times.dtype.kind in "Mm" else 1.0)
    if not (np.diff(since) > 0).all():
        raise InputError("the frames' times must rise from one to the next; sort them and drop repeats")
    return since
