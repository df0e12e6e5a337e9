"""The ensemble-average interstellar scattering towards Sgr A*."""

import numpy as np

SPEED_OF_LIGHT_M_S = 299_792_458.0
# Full widths at half maximum at a wavelength of 1 cm, and the major axis east of north (Johnson et al. 2018).
_MAJOR_RAD, _MINOR_RAD = np.radians(np.array([1.380, 0.703]) / 3.6e6)
_POSITION_ANGLE_RAD = np.radians(81.9)


def sgra_kernel(u: np.ndarray, v: np.ndarray, frequency_hz: np.ndarray | float) -> np.ndarray:
    """The factor by which scattering lowers a visibility at (u, v), in wavelengths."""
    growth = (100 * SPEED_OF_LIGHT_M_S / frequency_hz) ** 2
    along = u * np.sin(_POSITION_ANGLE_RAD) + v * np.cos(_POSITION_ANGLE_RAD)
    across = u * np.cos(_POSITION_ANGLE_RAD) - v * np.sin(_POSITION_ANGLE_RAD)
    return np.exp(-((np.pi * growth) ** 2) * ((_MAJOR_RAD * along) ** 2 + (_MINOR_RAD * across) ** 2) / (4 * np.log(2)))
