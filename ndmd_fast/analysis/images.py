"""Preparing movies for comparison: blurring to a beam, and undoing shifts."""

import math

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ndmd_fast.analysis.frames import as_pair, pixel_steps
from ndmd_fast.data.units import FWHM_PER_SIGMA
from ndmd_fast.errors import InputError

_SUBPIXEL_SHIFTS = np.linspace(-1, 1, 41)


def blur(
    movie: xr.DataArray, fwhm_uas: float, *, minor_uas: float | None = None, angle_deg: float = 0.0
) -> xr.DataArray:
    """Convolve with a Gaussian beam whose full width at half maximum is in the unit of the movie's x and y.

    With `minor_uas` the beam is elliptical, and its major axis lies `angle_deg` east of north. Values keep
    their unit, and the sky outside the frame counts as dark.
    """
    from scipy import fft

    minor_uas = fwhm_uas if minor_uas is None else minor_uas
    if not (0 <= fwhm_uas < math.inf and 0 <= minor_uas < math.inf and math.isfinite(angle_deg)):
        raise InputError(f"a beam needs finite widths of zero or more, not {fwhm_uas} × {minor_uas} at {angle_deg}°")
    steps = pixel_steps(movie)
    ordered = movie.transpose(..., "y", "x")
    rows, columns = ordered.shape[-2:]
    reach = 2.5 * max(fwhm_uas, minor_uas)
    padded = [
        count + min(math.ceil(reach / abs(step)), 4 * count) for count, step in zip((rows, columns), steps, strict=True)
    ]
    north, east = fft.fftfreq(padded[0], steps[0])[:, None], fft.rfftfreq(padded[1], steps[1])
    sin, cos = math.sin(math.radians(angle_deg)), math.cos(math.radians(angle_deg))
    spread = np.hypot(fwhm_uas * (north * cos + east * sin), minor_uas * (east * cos - north * sin))
    beam = np.exp(-2 * (np.pi * spread / FWHM_PER_SIGMA) ** 2)
    blurred = fft.irfft2(fft.rfft2(ordered.values, padded) * beam, padded)[..., :rows, :columns]
    return ordered.copy(data=blurred).transpose(*movie.dims)


def align(movie: xr.DataArray, truth: ArrayLike, *, each_frame: bool = False) -> xr.DataArray:
    """Shift a movie onto the truth, to a twentieth of a pixel: with unknown gain phases, position is not measured.

    One shift serves the whole movie. With `each_frame` every frame has its own, which also forgives jitter.
    """
    from scipy import fft, ndimage

    ours, true = as_pair(movie, truth)
    if not isinstance(movie, xr.DataArray) or movie.dims[-2:] != ("y", "x") or movie.size != ours.size:
        raise InputError("align needs a DataArray (time, y, x) with as many frames as the truth")
    spectra = fft.fft2(ours)
    cross = fft.fft2(true) * spectra.conj()
    shifts = [_best_shift(each) for each in cross] if each_frame else [_best_shift(cross.sum(0))] * len(cross)
    moved = [fft.ifft2(ndimage.fourier_shift(each, shift)).real for each, shift in zip(spectra, shifts, strict=True)]
    return movie.copy(data=np.reshape(moved, movie.shape))


def _best_shift(cross_spectrum: np.ndarray) -> np.ndarray:
    """Where the cross-correlation peaks: first to a pixel, then on a fine grid round that pixel."""
    coarse = np.unravel_index(np.fft.ifft2(cross_spectrum).real.argmax(), cross_spectrum.shape)
    down, across = (
        np.exp(2j * np.pi * np.outer(pixel + _SUBPIXEL_SHIFTS, np.fft.fftfreq(count)))
        for pixel, count in zip(coarse, cross_spectrum.shape, strict=True)
    )
    fine = (down @ cross_spectrum @ across.T).real
    return np.array(coarse) + _SUBPIXEL_SHIFTS[list(np.unravel_index(fine.argmax(), fine.shape))]
