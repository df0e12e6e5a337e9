"""The sizes that visibilities imply: resolution, source size and place, and field of view."""

import math
from dataclasses import dataclass

import numpy as np

from ndmd_fast.data.units import RADIANS_PER_UAS
from ndmd_fast.sky.imaging import Imaging

_FIELD_IN_WIDTHS = 3.5
_FIELD_IN_FRINGES = (5.0, 28.0)
_MOST_ROWS = 4000  # for the map that finds the source


@dataclass(frozen=True)
class SkyScales:
    fringe_uas: float  # of the longest baselines that detect the source
    width_uas: float  # FWHM of the Gaussian that matches the first fall in amplitude
    centre_uas: tuple[float, float]  # east, north
    fov_uas: float

    @classmethod
    def of(cls, imaging: Imaging) -> "SkyScales":
        """Unless the user set it, the field fits the bright source."""
        options, fringe = imaging.options, detected_fringe_uas(imaging)
        width, centre = _source_width_uas(imaging, np.abs(imaging.data.vis)), (0.0, 0.0)
        if not imaging.slides:
            searched_uas = options.fov_uas or 2 * _natural_fov_uas(width, fringe)
            width, centre = _place(imaging, width, _source_centre_uas(imaging, max(width, fringe), searched_uas))
        fov = options.fov_uas or _natural_fov_uas(width, fringe) + 2 * max(map(abs, centre))
        return cls(fringe, width, centre, fov)


def _place(imaging: Imaging, width_uas: float, centre_uas: tuple[float, float]) -> tuple[float, tuple[float, float]]:
    """The width and centre to begin with, when phases are calibrated."""
    data, (east, north) = imaging.data, centre_uas
    # A small source that travels far keeps its amplitude, but not its phase.
    centred = data.vis * np.exp(-2j * np.pi * RADIANS_PER_UAS * (data.u * east + data.v * north))
    width_uas = max(width_uas, 0.8 * _source_width_uas(imaging, centred.real))
    # Sparse coverage fixes the place only to about half a width, and observers point at their source.
    kept = max(0.0, 1 - 0.5 * width_uas / (math.hypot(east, north) + 1e-30))
    return width_uas, (kept * east, kept * north)


def _natural_fov_uas(width_uas: float, fringe_uas: float) -> float:
    return float(np.clip(_FIELD_IN_WIDTHS * width_uas, *(fringe_uas * np.array(_FIELD_IN_FRINGES))))


def detected_fringe_uas(imaging: Imaging) -> float:
    """Baselines that resolve the source out call for no finer pixels. Judged in twenty groups by length."""
    data = imaging.data
    length = np.hypot(data.u, data.v)
    power = (np.abs(data.vis) / data.sigma) ** 2 / 2 - 1
    for group in reversed(np.array_split(np.argsort(length), min(20, len(length)))):
        if power[group].mean() > max(0.3, 4 / math.sqrt(len(group))) and length[group].max() > 0.02 * length.max():
            return float(1 / length[group].max() / RADIANS_PER_UAS)
    return imaging.beam_uas


def _source_width_uas(imaging: Imaging, amplitude: np.ndarray) -> float:
    """From the shortest baselines on which the amplitude has clearly fallen; 0 if it never does."""
    data = imaging.data
    length, share = np.hypot(data.u, data.v), amplitude / imaging.flux.mean_jy
    resolving = np.flatnonzero((share < 0.6) & (length > 0.01 * length.max()))
    shortest = resolving[np.argsort(length[resolving])[: len(resolving) // 20 + 1]]
    widths = 2 * np.sqrt(-np.log(2) * np.log(share[shortest].clip(0.05))) / (np.pi * length[shortest])
    return float(np.median(widths) / RADIANS_PER_UAS) if len(shortest) else 0.0


def _source_centre_uas(imaging: Imaging, width_uas: float, fov_uas: float) -> tuple[float, float]:
    """Where a Gaussian of the source's width fits the data best. Fringes repeat, so nearer places are favoured."""
    data = imaging.data
    rows = slice(None, None, len(data) // _MOST_ROWS + 1)
    u, v = (2 * np.pi * RADIANS_PER_UAS * axis[rows] for axis in (data.u, data.v))
    taper = np.exp(-0.5 * (u**2 + v**2) * (width_uas / 2.355) ** 2) * (np.hypot(u, v) * fov_uas > 0.5)
    axis = np.linspace(-0.4, 0.4, 41) * fov_uas
    phases = np.stack([v, u])[:, None].astype(np.float32) * axis[:, None].astype(np.float32)
    down, across = np.cos(phases) - 1j * np.sin(phases)  # in single precision these are ten times as quick as exp
    fit = ((down * (taper * data.vis[rows])) @ across.T).real
    if fit.max() <= 0:
        return 0.0, 0.0
    row, column = np.unravel_index((fit * (1 - np.hypot(axis, axis[:, None]) / fov_uas)).argmax(), fit.shape)
    return float(axis[column]), float(axis[row])
