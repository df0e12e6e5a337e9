"""The elliptical Gaussian that radio astronomers restore an image with."""

import math
from typing import Any, NamedTuple

import numpy as np

from ndmd_fast.data import Visibilities
from ndmd_fast.data.checks import as_number
from ndmd_fast.data.units import FWHM_PER_SIGMA, RADIANS_PER_UAS
from ndmd_fast.errors import InputError

_VALUES_AT_ONCE = 1 << 17
_INSIDE_A_SITE = 0.01  # of the longest baseline
_LONGEST_AXIS_RATIO = 10.0  # of an array that lies along a line


class Beam(NamedTuple):
    """Full widths at half maximum, and the angle of the major axis east of north."""

    major_uas: float
    minor_uas: float
    angle_deg: float

    @classmethod
    def of(cls, data: Visibilities) -> "Beam":
        """It curves at its peak as the dirty beam does. Weights are natural, but no station may take over."""
        length = np.hypot(data.u, data.v)
        weight = (length > _INSIDE_A_SITE * length.max()) / (1 + (data.sigma / np.median(data.sigma)) ** 2)
        uv = np.stack([data.u, data.v])
        moments, axes = np.linalg.eigh(uv * weight @ uv.T / weight.sum())
        moments = moments.clip(min=moments[1] / _LONGEST_AXIS_RATIO**2)
        major, minor = (FWHM_PER_SIGMA / (2 * np.pi * np.sqrt(moments)) / RADIANS_PER_UAS).tolist()
        return cls(major, minor, (math.degrees(math.atan2(axes[0, 0], axes[1, 0])) + 90) % 180 - 90)

    @classmethod
    def chosen(cls, given: Any, data: Visibilities) -> "Beam":
        """True for that of the data; or a width in µas; or (major, minor, angle)."""
        if isinstance(given, bool | np.bool_):
            return cls.of(data)
        parts = list(given) if isinstance(given, tuple | list | np.ndarray) else [given]
        if len(parts) not in (1, 3):
            raise InputError(f"beam must be True, a width in µas, or (major, minor, angle in degrees), not {given!r}")
        parts = parts if len(parts) == 3 else [*parts, *parts, 0]
        major, minor = (as_number("the width of the beam", width, positive=True) for width in parts[:2])
        if minor > major:
            raise InputError(f"the beam's minor axis, {minor:g} µas, exceeds its major one; give the major axis first")
        return cls(major, minor, as_number("the angle of the beam", parts[2], signed=True))

    def kernel(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Its values, with a peak of 1, at the offsets between the pixels of the even axes `x` and `y` in µas."""
        offsets = []
        for axis in (x, y):
            step = axis[1] - axis[0] if len(axis) > 1 else 1.0
            reach = min(math.ceil(2.5 * self.major_uas / abs(step)), len(axis) - 1)
            offsets.append(step * np.arange(-reach, reach + 1))
        east, north, angle = offsets[0], offsets[1][:, None], math.radians(self.angle_deg)
        along = (east * math.sin(angle) + north * math.cos(angle)) / self.major_uas
        across = (east * math.cos(angle) - north * math.sin(angle)) / self.minor_uas
        return np.exp(-0.5 * FWHM_PER_SIGMA**2 * (along**2 + across**2))

    def restore(self, images: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """From Jy/pixel to Jy/beam, on the last two axes (y, x)."""
        from scipy import fft

        if np.iscomplexobj(images):
            return self.restore(images.real, x, y) + 1j * self.restore(images.imag, x, y)
        kernel, (ny, nx) = self.kernel(x, y).astype(images.dtype), images.shape[-2:]
        down, across = (length // 2 for length in kernel.shape)
        # Half the kernel is padding enough: what wraps round falls outside the image.
        size = fft.next_fast_len(ny + down), fft.next_fast_len(nx + across, real=True)
        frames, response = images.reshape(-1, ny, nx), fft.rfft2(kernel, size)
        restored, count = np.empty_like(frames), max(1, _VALUES_AT_ONCE // math.prod(size))
        for part in (slice(at, at + count) for at in range(0, len(frames), count)):
            padded = fft.irfft2(fft.rfft2(frames[part], size) * response, size)
            restored[part] = padded[:, down : down + ny, across : across + nx]
        return restored.reshape(images.shape)
