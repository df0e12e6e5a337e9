"""A reconstruction problem whose answer is known."""

import hashlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr
from scipy import ndimage

import ndmd_fast as nd

Outcome = dict[str, np.ndarray]
"""`movie`, on the truth's grid and NaN at times that the method cannot reach, and whatever else it found."""


@dataclass(frozen=True, eq=False)
class Problem:
    """Data, and the true movie (time, y, x), whose first `observed` frames they were taken from."""

    name: str
    data: nd.Visibilities | nd.Samples
    truth: xr.DataArray
    observed: int
    gains: bool = False

    @property
    def is_sky(self) -> bool:
        return isinstance(self.data, nd.Visibilities)

    @property
    def fov_uas(self) -> float:
        return float(abs(self.truth.x[1] - self.truth.x[0])) * self.truth.sizes["x"]

    @cached_property
    def clock(self) -> np.ndarray:
        """The time of each true frame, from 0 to 1 over the observed window."""
        since = self.truth.time.values - self.truth.time.values[0]
        return since / since[self.observed - 1]

    @cached_property
    def frame(self) -> np.ndarray:
        """The true frame that each row of the data belongs to."""
        times = self.truth.time.values
        return np.searchsorted(times[:-1] + np.diff(times) / 2, self.data.time)

    @cached_property
    def fingerprint(self) -> str:
        data = self.data
        columns = (data.u, data.v, data.vis, data.sigma) if self.is_sky else (data.x, data.y, data.value)
        digest = hashlib.sha256(f"{self.gains} {self.observed}".encode())
        for values in (*columns, self.frame, self.truth.values):
            digest.update(np.ascontiguousarray(values).tobytes())
        return digest.hexdigest()

    def plane(self) -> tuple[np.ndarray, np.ndarray]:
        """The samples (N, 2) and the truth's pixels (ny × nx, 2) in [−1, 1]², with distances kept in proportion."""
        x, y = np.meshgrid(self.truth.x, self.truth.y)
        grid, points = np.c_[x.ravel(), y.ravel()], np.c_[self.data.x, self.data.y]
        metric = np.array([np.cos(np.radians(y.mean())) if self.data.geographic else 1, 1])
        scale = 2 * metric / (np.ptp(grid, axis=0) * metric).max()
        return (points - grid.mean(0)) * scale, (grid - grid.mean(0)) * scale

    def from_sky_grid(self, frames: np.ndarray) -> np.ndarray:
        """Frames in Jy/pixel on a method's own grid, moved to the truth's by cubic splines and padded in time."""
        zoom = self.truth.sizes["x"] / frames.shape[-1]
        movie = np.full(self.truth.shape, np.nan)
        movie[: len(frames)] = [ndimage.zoom(frame, zoom, mode="grid-constant", grid_mode=True) for frame in frames]
        return movie / zoom**2


def sample_pixels(name: str, truth: xr.DataArray, observed: int, fraction: float, seed: int = 0) -> Problem:
    """Noise-free readings at a share of the pixels, drawn afresh for each observed frame."""
    frame, row, column = np.nonzero(np.random.default_rng(seed).random(truth[:observed].shape) < fraction)
    x, y, time = truth.x.values[column], truth.y.values[row], truth.time.values[frame]
    return Problem(name, nd.Samples(x=x, y=y, time=time, value=truth.values[frame, row, column]), truth, observed)
