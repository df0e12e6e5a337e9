"""Scenes made of rings and blobs.

In each, `size_uas` scales every length, `flux_jy` is the mean total flux and `centre_uas` is (east, north).
Rates are in rad/h, and a positive one turns counter-clockwise on the sky, from north through east.
"""

import math

import numpy as np

from ndmd_fast.errors import InputError
from ndmd_fast.simulate.checks import require_finite, require_positive
from ndmd_fast.simulate.scene import FormulaScene, Scene
from ndmd_fast.simulate.shapes import blob, crescent


def still_ring(
    *,
    size_uas: float = 50.0,
    flux_jy: float = 2.3,
    centre_uas: tuple[float, float] = (0.0, 0.0),
    width: float = 0.12,
    asymmetry: float = 0.5,
    angle_deg: float = 150.0,
) -> Scene:
    """A ring of diameter `size_uas` and Gaussian sigma `width` × diameter, brightest at `angle_deg`."""
    require_positive(size_uas=size_uas, flux_jy=flux_jy, width=width)
    require_finite(angle_deg=angle_deg)
    _require_fraction(asymmetry=asymmetry)
    sigma_uas = width * size_uas

    def brightness(hours: np.ndarray, east: np.ndarray, north: np.ndarray) -> np.ndarray:
        return flux_jy * crescent(east, north, size_uas / 2, sigma_uas, asymmetry, angle_deg)

    reach_uas = max(1.6 * size_uas, size_uas / 2 + 5 * sigma_uas)
    return FormulaScene("still ring", brightness, reach_uas, sigma_uas / 2, centre_uas)


def ring_with_spot(
    *,
    size_uas: float = 50.0,
    flux_jy: float = 2.3,
    centre_uas: tuple[float, float] = (0.0, 0.0),
    omega: float = 5.5,
    spot_fraction: float = 0.15,
    asymmetry: float = 0.2,
) -> Scene:
    """A still ring of diameter `size_uas`, and a spot with `spot_fraction` of the flux that orbits on it."""
    require_positive(size_uas=size_uas, flux_jy=flux_jy)
    require_finite(omega=omega)
    _require_fraction(spot_fraction=spot_fraction, asymmetry=asymmetry)

    def brightness(hours: np.ndarray, east: np.ndarray, north: np.ndarray) -> np.ndarray:
        ring = crescent(east, north, size_uas / 2, 0.12 * size_uas, asymmetry, 150.0)
        spot = blob(east, north, size_uas / 2, omega * hours, 0.15 * size_uas)
        return flux_jy * ((1 - spot_fraction) * ring + spot_fraction * spot)

    return FormulaScene("ring with an orbiting spot", brightness, 1.6 * size_uas, 0.06 * size_uas, centre_uas)


def hot_spot(
    *, size_uas: float = 50.0, flux_jy: float = 1.0, centre_uas: tuple[float, float] = (0.0, 0.0), omega: float = 9.8
) -> Scene:
    """The paper's hot spot: a Gaussian of sigma `size_uas` / 5 on an orbit of diameter `size_uas`."""
    require_positive(size_uas=size_uas, flux_jy=flux_jy)
    require_finite(omega=omega)

    def brightness(hours: np.ndarray, east: np.ndarray, north: np.ndarray) -> np.ndarray:
        return flux_jy * blob(east, north, size_uas / 2, omega * hours, size_uas / 5)

    return FormulaScene("hot spot", brightness, 1.6 * size_uas, size_uas / 5, centre_uas)


def double_source(
    *,
    size_uas: float = 50.0,
    flux_jy: float = 2.3,
    centre_uas: tuple[float, float] = (0.0, 0.0),
    omega: float = 7.0,
    flicker: float = 0.3,
    angle_deg: float = 60.0,
) -> Scene:
    """Two unequal blobs `size_uas` apart that stay put and flicker by the fraction `flicker`.

    The brighter flickers at `omega` and the fainter at 1.618 `omega`, so the scene never repeats.
    """
    require_positive(size_uas=size_uas, flux_jy=flux_jy)
    require_finite(omega=omega, angle_deg=angle_deg)
    _require_fraction(flicker=flicker)
    angle = math.radians(angle_deg)

    def brightness(hours: np.ndarray, east: np.ndarray, north: np.ndarray) -> np.ndarray:
        phase = omega * hours[:, None, None]
        bright = (1 + flicker * np.sin(phase)) * blob(east, north, 0.4 * size_uas, angle, 0.16 * size_uas)
        faint = (1 + flicker * np.cos(1.618 * phase)) * blob(east, north, -0.6 * size_uas, angle, 0.12 * size_uas)
        return flux_jy * (0.6 * bright + 0.4 * faint)

    return FormulaScene("flickering double source", brightness, 1.6 * size_uas, 0.12 * size_uas, centre_uas)


def jet(
    *,
    size_uas: float = 80.0,
    flux_jy: float = 2.3,
    centre_uas: tuple[float, float] = (0.0, 0.0),
    omega: float = 9.0,
    knots: int = 2,
    angle_deg: float = 290.0,
) -> Scene:
    """A core with half the flux, and a jet of length `size_uas` in which `knots` knots swell and fade.

    A knot leaves the core every 2π / `omega` hours, and moves at `size_uas` × `omega` / (2π `knots`) µas/h.
    """
    require_positive(size_uas=size_uas, flux_jy=flux_jy, knots=knots)
    require_finite(omega=omega, angle_deg=angle_deg)
    angle, core_at_uas, core_sigma_uas = math.radians(angle_deg), -0.35 * size_uas, 0.07 * size_uas

    def brightness(hours: np.ndarray, east: np.ndarray, north: np.ndarray) -> np.ndarray:
        frames = 0.5 * blob(east, north, core_at_uas, angle, core_sigma_uas)
        for knot in range(knots):
            travelled = (omega * hours / (2 * np.pi) + knot) / knots % 1
            share = np.sin(np.pi * travelled)[:, None, None] ** 2 / knots
            sigma_uas = core_sigma_uas * (1 + 0.6 * travelled)
            frames = frames + share * blob(east, north, core_at_uas + size_uas * travelled, angle, sigma_uas)
        return flux_jy * frames

    return FormulaScene("jet with outflowing knots", brightness, size_uas, core_sigma_uas, centre_uas)


def _require_fraction(**values: float) -> None:
    for name, value in values.items():
        require_finite(**{name: value})
        if not 0 <= value <= 1:
            raise InputError(f"{name} must lie between 0 and 1, not {value!r}")
