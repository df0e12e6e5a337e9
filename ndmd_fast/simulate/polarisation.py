"""Linearly polarised scenes."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ndmd_fast.errors import InputError
from ndmd_fast.simulate.arrays import BEST_START_HOURS
from ndmd_fast.simulate.checks import require_finite, require_non_negative, require_positive
from ndmd_fast.simulate.scene import Brightness, Scene, sky_axis
from ndmd_fast.simulate.turbulence import ShearedField

_EYE = 0.25  # in radii of the source: a spiral has no direction at its centre, so it is unpolarised there
_MOST_FRACTION = 0.999


class _View(Scene):
    """A scene that shares the name, extent and target of another."""

    def __init__(self, base: Scene):
        self.name, self.fov_uas, self.span_hours, self.target = base.name, base.fov_uas, base.span_hours, base.target
        self._base = base

    def _draw(self, hours: np.ndarray, npix: int, fov_uas: float) -> np.ndarray:
        return self._base._draw(hours, npix, fov_uas)

    def _sampling(self, cycles_per_uas: float) -> tuple[np.ndarray, np.ndarray, Callable[[np.ndarray], np.ndarray]]:
        return self._base._sampling(cycles_per_uas)


class PolarisedScene(_View):
    def __init__(self, total: Scene, q: Scene, u: Scene):
        super().__init__(total)
        self._linear = q, u


class _Modulated(_View):
    """A scene times a smooth factor."""

    def __init__(self, base: Scene, factor: Brightness):
        super().__init__(base)
        self._factor = factor

    def _draw(self, hours: np.ndarray, npix: int, fov_uas: float) -> np.ndarray:
        axis = sky_axis(npix, fov_uas)
        return super()._draw(hours, npix, fov_uas) * self._factor(hours, axis[None, :], axis[:, None])

    def _sampling(self, cycles_per_uas: float) -> tuple[np.ndarray, np.ndarray, Callable[[np.ndarray], np.ndarray]]:
        east, north, frames_at = super()._sampling(cycles_per_uas)
        return east, north, lambda hours: frames_at(hours) * self._factor(hours, east[None, :], north[:, None])


@dataclass(frozen=True)
class _Pattern:
    """(Q + iU) / I."""

    spiral: complex
    uniform: complex
    disorder: float
    fields: tuple[ShearedField, ...]
    centre_uas: tuple[float, float]
    radius_uas: float
    frozen: bool

    def __call__(self, hours: np.ndarray, east: np.ndarray, north: np.ndarray) -> np.ndarray:
        place = (north - self.centre_uas[1] + 1j * (east - self.centre_uas[0])) / self.radius_uas
        outwards = place**2 / (abs(place) ** 2 + _EYE**2)
        fraction = self.uniform + self.spiral * outwards
        if self.disorder:
            times = hours[:1] * 0 if self.frozen else hours
            real, imaginary = (field.at(times, abs(place), np.angle(place)) for field in self.fields)
            fraction = fraction + self.disorder / math.sqrt(2) * (real + 1j * imaginary) * outwards
        return fraction / np.maximum(abs(fraction) / _MOST_FRACTION, 1)


def polarise(
    scene: Scene,
    *,
    spiral: float = 0.2,
    pitch_deg: float = 70.0,
    uniform: float = 0.0,
    angle_deg: float = 0.0,
    disorder: float = 0.0,
    omega: float = 6.0,
    coherence_hours: float = 0.8,
    centre_uas: tuple[float, float] | None = None,
    seed: int = 0,
) -> Scene:
    """`scene` with Q + iU = I × a fraction that is the sum of three parts, and is held under one.

    spiral: the size of a part whose ticks lie `pitch_deg` from the radius: 0 is radial and 90 azimuthal. A spot that
        orbits through it turns Q + iU twice in one orbit. On a ring, β₂ has about this size, and twice this angle.
    uniform: the size of a part whose ticks all lie `angle_deg` east of north.
    disorder: the RMS of a turbulent part. It turns at `omega` rad/h and its largest eddies live for
        `coherence_hours`, whether or not I moves. With omega=0 it is frozen.
    centre_uas: (east, north) of the pattern; by default that of a built-in scene, or else the origin.
    """
    if not isinstance(scene, Scene):
        raise InputError(f"cannot polarise a {type(scene).__name__}; make a scene of it with simulate.load_movie")
    require_non_negative(spiral=spiral, uniform=uniform, disorder=disorder, seed=seed)
    require_finite(pitch_deg=pitch_deg, angle_deg=angle_deg, omega=omega)
    require_positive(coherence_hours=coherence_hours)
    if max(spiral, uniform, disorder) > 1:
        raise InputError("spiral, uniform and disorder are shares of Stokes I, so for 20 % pass 0.2")
    centre: tuple[float, float] = getattr(scene, "centre_uas", (0.0, 0.0)) if centre_uas is None else centre_uas
    if np.shape(centre) != (2,):
        raise InputError(f"centre_uas must be a pair (east, north), not {centre!r}")
    require_finite(centre_east=centre[0], centre_north=centre[1])

    frame = abs(scene.movie(scene.span_hours[0] if scene.span_hours else BEST_START_HOURS)[0])
    if not frame.any():
        raise InputError(f"the first frame of {scene.name} is dark, so there is nothing to polarise")
    radius_uas = float((frame * np.hypot(frame.x - centre[0], frame.y - centre[1])).sum() / frame.sum())
    pattern = _Pattern(
        spiral * np.exp(2j * math.radians(pitch_deg)),
        uniform * np.exp(2j * math.radians(angle_deg)),
        disorder,
        # Seeds this large are not those of a turbulent disk, whose eddies would otherwise be the same.
        tuple(ShearedField(omega, coherence_hours, 2**40 + 2 * seed + part) for part in range(2)),
        centre,
        max(radius_uas, scene.fov_uas / 100),
        frozen=not omega,
    )
    q, u = _Modulated(scene, lambda *at: pattern(*at).real), _Modulated(scene, lambda *at: pattern(*at).imag)
    polarised = PolarisedScene(scene, q, u)
    polarised.name = f"polarised {scene.name}"
    return polarised
