"""The ensemble-average interstellar scattering towards Sgr A*: the dipole model of Johnson et al. 2018.

A visibility is dimmed by exp(−D/2), where D is the screen's phase structure function. Below the inner scale D is
quadratic, so the blur is Gaussian. Above it D grows only as the power α, which spares the long baselines.
"""

import math
from functools import cache

import numpy as np

from ndmd_fast.data.units import SPEED_OF_LIGHT_M_S

# The Gaussian's full widths at half maximum at a wavelength of 1 cm: major and minor axis.
_FWHM_RAD = np.radians(np.array([1.380, 0.703]) / 3.6e6)
_POSITION_ANGLE_RAD = math.radians(81.9)  # of the major axis, east of north
_ALPHA = 1.38
# 800 km on a screen that is 2.82 kpc from the Earth and 5.53 kpc from the source, projected onto the Earth.
_INNER_SCALE_CM = 800e5 * (1 + 2.82 / 5.53)
_CURVATURE = (np.pi * _FWHM_RAD * _INNER_SCALE_CM) ** 2 / (2 * math.log(2))  # D / x² at 1 cm, x in inner scales


def sgra_kernel(u: np.ndarray, v: np.ndarray, frequency_hz: np.ndarray | float) -> np.ndarray:
    """The factor by which scattering lowers a visibility at (u, v), in wavelengths."""
    wavelength_cm = 100 * SPEED_OF_LIGHT_M_S / frequency_hz
    squared = (np.hypot(u, v) * wavelength_cm / _INNER_SCALE_CM) ** 2
    major, minor = (
        curvature * knee * (2 / _ALPHA) * np.expm1(_ALPHA / 2 * np.log1p(squared / knee))
        for curvature, knee in zip(_CURVATURE, _squared_knees(), strict=True)
    )
    along = np.cos(np.arctan2(u, v) - _POSITION_ANGLE_RAD) ** 2
    return np.exp(-0.5 * wavelength_cm**2 * (along * major + (1 - along) * minor))


@cache
def _squared_knees() -> np.ndarray:
    """For each axis, the x² at which the quadratic gives way to the power law."""
    from scipy.optimize import brentq

    angle = (np.arange(2048) + 0.5) * np.pi / 4096  # of a wave on the screen, from the major axis
    projections = np.array([np.cos(angle), np.sin(angle)])

    def moments(concentration: float, power: float) -> np.ndarray:
        dipole = (1 + concentration * np.sin(angle) ** 2) ** (-1 - _ALPHA / 2)
        return projections**power @ dipole / dipole.sum()

    # The dipole is as concentrated as it takes to give the Gaussian its axis ratio.
    fitting = brentq(lambda concentration: np.subtract(*moments(concentration, 2) / _CURVATURE), 0, 100)
    factor = 2 ** (2 - _ALPHA) * math.sqrt(math.pi) / (_ALPHA * math.gamma((_ALPHA + 1) / 2))
    far = factor * _CURVATURE.sum() * moments(fitting, _ALPHA)  # D / x^α at long baselines
    return (_ALPHA * far / (2 * _CURVATURE)) ** (2 / (2 - _ALPHA))
