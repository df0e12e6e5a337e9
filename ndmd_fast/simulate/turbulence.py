"""A turbulent accretion disk that stands in for a GRMHD movie. It solves no physics."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ndmd_fast.errors import InputError
from ndmd_fast.simulate.checks import require_finite, require_non_negative, require_positive
from ndmd_fast.simulate.scene import FormulaScene, Scene
from ndmd_fast.simulate.shapes import ring_profile

# The field lives on a polar grid, in ring radii, where differential rotation is a phase for each azimuthal order.
_RADII = np.linspace(0, 3.2, 97)
_ORDERS = np.arange(17)
_ANGLES = 192
_OCTAVES = 3
_LARGEST_EDDY = 0.8  # correlation length along the ring, in ring radii; a little less across the ring
_AXISYMMETRIC_POWER = 0.03  # holds the total flux's scatter near 10 %, as in Sgr A*
_TRAILING_TURN = 1.0  # eddies are at their strongest after this much rotation, in radians, so arms trail
_ORBITAL_SPEED = 0.25  # in units of c, for Doppler beaming
_THICKNESS = 0.35  # axis ratio of the disk seen edge-on


def turbulent_disk(
    *,
    size_uas: float = 50.0,
    flux_jy: float = 2.3,
    centre_uas: tuple[float, float] = (0.0, 0.0),
    omega: float = 6.0,
    coherence_hours: float = 0.8,
    contrast: float = 0.7,
    width: float = 0.15,
    inclination_deg: float = 0.0,
    angle_deg: float = 90.0,
    seed: int = 0,
) -> Scene:
    """A ring times a log-normal random field that is sheared by differential rotation.

    The ring has diameter `size_uas` and Gaussian sigma `width` × diameter. It turns at `omega` rad/h, and
    the flow outside it is slower, as a Keplerian one is. The field's logarithm has standard deviation `contrast`;
    its largest eddies live for `coherence_hours`, smaller ones for less. An inclined disk is foreshortened
    and beamed, with its approaching side at position angle `angle_deg`. The total flux varies about `flux_jy`.
    """
    require_positive(size_uas=size_uas, flux_jy=flux_jy, coherence_hours=coherence_hours, width=width)
    require_non_negative(contrast=contrast, inclination_deg=inclination_deg, seed=seed)
    require_finite(omega=omega, angle_deg=angle_deg)
    if inclination_deg > 90 or width > 0.25:
        raise InputError("inclination_deg must lie between 0 (face-on) and 90 (edge-on), and width be at most 0.25")
    field = ShearedField(omega, coherence_hours, seed)
    radius_uas, sigma_uas = size_uas / 2, width * size_uas
    tilt, angle = math.radians(inclination_deg), math.radians(angle_deg)
    axis_ratio = math.hypot(math.cos(tilt), _THICKNESS * math.sin(tilt))
    beta = _ORBITAL_SPEED * math.sin(tilt)
    mean_beaming = (1 + beta**2 / 2) / (1 - beta**2) ** 2.5

    def brightness(hours: np.ndarray, east: np.ndarray, north: np.ndarray) -> np.ndarray:
        major = north * math.cos(angle) + east * math.sin(angle)
        minor = (east * math.cos(angle) - north * math.sin(angle)) / axis_ratio
        radius, azimuth = np.hypot(major, minor), np.arctan2(minor, major)
        beaming = (1 - beta * np.cos(azimuth)) ** -3 / mean_beaming
        envelope = flux_jy * ring_profile(radius, radius_uas, sigma_uas) * beaming / axis_ratio
        return envelope * np.exp(contrast * field.at(hours, radius / radius_uas, azimuth) - contrast**2 / 2)

    name = "turbulent stand-in" + (f" inclined by {inclination_deg:g} degrees" if inclination_deg else "")
    return FormulaScene(name, brightness, 1.6 * size_uas, 0.04 * size_uas * math.sqrt(axis_ratio), centre_uas)


@dataclass(frozen=True)
class ShearedField:
    """A Gaussian field of unit variance: generations of eddies that swell, wind up and fade.

    Each generation has its own random stream, so a frame does not depend on which others are asked for.
    """

    omega: float
    coherence_hours: float
    seed: int

    def at(self, hours: np.ndarray, radius: np.ndarray, azimuth: np.ndarray) -> np.ndarray:
        # Kolmogorov's scaling: halving an eddy's size divides its variance and its life by 2^(2/3).
        scaling = 2.0 ** (-2 / 3 * np.arange(_OCTAVES))
        spectrum = sum(
            math.sqrt(scale / scaling.sum()) * self._octave(hours, octave, scale * self.coherence_hours)
            for octave, scale in enumerate(scaling)
        )
        polar = np.fft.irfft(spectrum, _ANGLES, norm="forward")
        polar = np.concatenate([polar, polar[..., :1]], axis=-1)
        where = np.array([radius / _RADII[1], azimuth / (2 * np.pi) % 1 * _ANGLES])
        return np.array([ndimage.map_coordinates(frame, where, order=1, mode="nearest") for frame in polar])

    def _octave(self, hours: np.ndarray, octave: int, life_hours: float) -> np.ndarray:
        """Azimuthal Fourier coefficients (T, radii, orders) of the eddies of one size."""
        # The softening keeps the rotation finite in the middle.
        winding = _ORDERS * ((_RADII[:, None] ** 2 + 0.5) / 1.5) ** -0.75
        spectrum = np.zeros((len(hours), *winding.shape), complex)
        age = hours / life_hours
        for generation in np.unique(np.round(age).astype(int)[:, None] + np.arange(-3, 4)):
            alive = abs(age - generation) < 3
            turn = self.omega * life_hours * generation - math.copysign(_TRAILING_TURN, self.omega)
            # The squares of these weights sum to one, within 1.5 %.
            weight = np.exp(-((age[alive] - generation) ** 2)) * (2 / np.pi) ** 0.25
            spectrum[alive] += weight[:, None, None] * (self._eddies(octave, generation) * np.exp(1j * turn * winding))
        return spectrum * np.exp(-1j * self.omega * hours[:, None, None] * winding)

    def _eddies(self, octave: int, generation: int) -> np.ndarray:
        rng = np.random.default_rng([self.seed, octave, int(generation) % 2**63])
        length = _LARGEST_EDDY / 2**octave
        smoothing = np.exp(-(((_RADII[:, None] - _RADII) / (0.75 * length)) ** 2))
        smoothing /= np.linalg.norm(smoothing, axis=1, keepdims=True)
        real, imaginary = smoothing @ rng.normal(size=(2, len(_RADII), len(_ORDERS)))
        power = np.exp(-0.5 * (_ORDERS * length) ** 2) * np.where(_ORDERS == 0, _AXISYMMETRIC_POWER, 1)
        # The inverse transform counts every order twice but the zeroth, of which it keeps the real part.
        variance = power / (2 * power.sum() - power[0]) / np.where(_ORDERS == 0, 1, 2)
        return np.sqrt(variance) * (real + 1j * imaginary)
