"""A scene that is known only on a grid of pixels."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ndmd_fast.errors import InputError
from ndmd_fast.simulate.arrays import Target
from ndmd_fast.simulate.scene import Scene, sky_axis

_SLACK_HOURS = 1e-5  # UVFITS keeps times to a few milliseconds


@dataclass(frozen=True, eq=False, repr=False)
class PixelScene(Scene):
    """Frames in Jy/pixel on evenly spaced, descending axes. An interferometer sees each pixel as a point source."""

    name: str
    frames_at: Callable[[np.ndarray], np.ndarray]
    east_uas: np.ndarray
    north_uas: np.ndarray
    span_hours: tuple[float, float] | None
    target: Target | None

    def __post_init__(self) -> None:
        edges = [abs(axis).max() + (axis[0] - axis[1]) / 2 for axis in (self.east_uas, self.north_uas)]
        object.__setattr__(self, "fov_uas", 2 * float(max(edges)))

    def _draw(self, hours: np.ndarray, npix: int, fov_uas: float) -> np.ndarray:
        rows, columns = (_resampling(axis, npix, fov_uas) for axis in (self.north_uas, self.east_uas))
        return rows @ self.frames_at(hours) @ columns.T

    def _sampling(self, cycles_per_uas: float) -> tuple[np.ndarray, np.ndarray, Callable[[np.ndarray], np.ndarray]]:
        pixel_uas = max(axis[0] - axis[1] for axis in (self.east_uas, self.north_uas))
        if pixel_uas * cycles_per_uas > 0.5:
            raise InputError(
                f"the pixels of {self.name} are {pixel_uas:.3g} µas wide, but these baselines need "
                f"{0.5 / cycles_per_uas:.3g} µas or less; check the field of view, or use finer pixels"
            )
        return self.east_uas, self.north_uas, self.frames_at


def interpolate_in_time(name: str, hours: np.ndarray, frames: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """Linear interpolation between frames, which never extrapolates. A single frame holds at all times."""

    def frames_at(wanted: np.ndarray) -> np.ndarray:
        if len(hours) == 1:
            return np.broadcast_to(frames, (len(wanted), *frames.shape[1:]))
        outside = (wanted < hours[0] - _SLACK_HOURS) | (wanted > hours[-1] + _SLACK_HOURS)
        if outside.any():
            raise InputError(
                f"{name} runs from {hours[0]:g} to {hours[-1]:g} h and has no frame at {wanted[outside][0]:g} h; "
                "shorten the observation with duration_hours=, move the movie with load_movie's start_hours=, "
                "or slow it with frame_seconds="
            )
        position = np.interp(wanted, hours, np.arange(len(hours)))
        before = np.minimum(position.astype(int), len(hours) - 2)
        share = (position - before)[:, None, None]
        return (1 - share) * frames[before] + share * frames[before + 1]

    return frames_at


def _resampling(axis: np.ndarray, npix: int, fov_uas: float) -> np.ndarray:
    """The matrix (npix, len(axis)) that moves flux to new pixels: by overlap if they are wider, else linearly."""
    old, new = axis[0] - axis[1], fov_uas / npix
    distance = abs(sky_axis(npix, fov_uas)[:, None] - axis)
    if new >= old:
        return ((new + old) / 2 - distance).clip(0, old) / old
    return (1 - distance / old).clip(0) * new / old
