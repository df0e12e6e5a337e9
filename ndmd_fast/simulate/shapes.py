"""Brightness profiles of unit flux, in 1/µas². Position angles run from north through east."""

import math

import numpy as np
from numpy.typing import ArrayLike


def ring_profile(radius_uas: np.ndarray, ring_radius_uas: float, sigma_uas: float) -> np.ndarray:
    """A ring with a Gaussian cross-section."""
    ratio = ring_radius_uas / sigma_uas
    moment = math.exp(-(ratio**2) / 2) + ratio * math.sqrt(math.pi / 2) * (1 + math.erf(ratio / math.sqrt(2)))
    return np.exp(-0.5 * ((radius_uas - ring_radius_uas) / sigma_uas) ** 2) / (2 * math.pi * sigma_uas**2 * moment)


def crescent(
    east: np.ndarray, north: np.ndarray, radius_uas: float, sigma_uas: float, asymmetry: float, angle_deg: float
) -> np.ndarray:
    """A ring that is brighter by the fraction `asymmetry` at the given position angle."""
    lopsided = 1 + asymmetry * np.cos(np.arctan2(east, north) - math.radians(angle_deg))
    return ring_profile(np.hypot(east, north), radius_uas, sigma_uas) * lopsided


def blob(
    east: np.ndarray, north: np.ndarray, distance_uas: ArrayLike, angle_rad: ArrayLike, sigma_uas: ArrayLike
) -> np.ndarray:
    """A round Gaussian (T, ny, nx); its distance, position angle and width are numbers or one for each frame."""
    distance, angle, sigma = (np.reshape(value, (-1, 1, 1)) for value in (distance_uas, angle_rad, sigma_uas))
    along_x = np.exp(-0.5 * ((east - distance * np.sin(angle)) / sigma) ** 2)
    along_y = np.exp(-0.5 * ((north - distance * np.cos(angle)) / sigma) ** 2)
    return along_x / (2 * np.pi * sigma**2) * along_y
