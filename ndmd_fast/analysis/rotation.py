"""Cylinder plots: a ring's brightness unrolled against time, and the speed at which its pattern turns."""

import math
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ndmd_fast.analysis.frames import as_frames, elapsed, pixel_steps
from ndmd_fast.errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SOLAR_GRAVITATIONAL_SECONDS = 4.925491e-6  # GM/c³
_KPC_LIGHT_SECONDS = 1.029271e11
_MAX_ORDER = 16
_FRAMES_APART = (1, 2, 4, 8, 16)
_STILL = 1e-6  # variation below this share of the brightness is rounding error


def cylinder(
    movie: xr.DataArray,
    radius_uas: float | None = None,
    *,
    centre_uas: tuple[float, float] = (0.0, 0.0),
    angles: int = 180,
) -> xr.DataArray:
    """Brightness (time, angle) on a circle about `centre_uas` = (east, north). Angles are degrees east of north.

    The radius, kept in `attrs["radius_uas"]`, defaults to that at which the mean image is brightest.
    """
    from scipy.ndimage import map_coordinates

    steps, frames = pixel_steps(movie), as_frames(movie)
    elapsed(movie)
    y, x = movie["y"].values, movie["x"].values
    east, north = centre_uas
    room = min(east - x.min(), x.max() - east, north - y.min(), y.max() - north)
    if not 0 < (room if radius_uas is None else radius_uas) <= room or angles < 4:
        raise InputError(
            f"a cylinder plot needs at least 4 angles and a circle inside the frame, where there is room for "
            f"a radius of {max(room, 0):.3g}; change radius_uas or centre_uas, or draw a wider movie"
        )
    degrees = np.arange(angles) * 360 / angles
    sin, cos = np.sin(np.radians(degrees)), np.cos(np.radians(degrees))

    def on_circles(images: np.ndarray, radii: np.ndarray | float) -> np.ndarray:
        rows, columns = (north + radii * cos - y[0]) / steps[0], (east + radii * sin - x[0]) / steps[1]
        return np.array([map_coordinates(image, [rows, columns], mode="nearest") for image in images])

    if radius_uas is None:
        radii = np.linspace(0, room, 4 * len(x))[1:]
        profile = on_circles(frames.mean(0, keepdims=True), radii[:, None])[0].mean(1)
        # A source that peaks in the middle has no ring: take the circle that carries the most flux.
        is_ring = radii[profile.argmax()] > abs(steps[1])
        radius_uas = float(radii[(profile if is_ring else profile * radii).argmax()])
    values = on_circles(frames, radius_uas)
    coordinates = {"time": movie["time"], "angle": ("angle", degrees, {"units": "degree"})}
    return xr.DataArray(values, coordinates, ("time", "angle"), attrs=movie.attrs | {"radius_uas": radius_uas})


def pattern_speed(unrolled: xr.DataArray) -> float:
    """The rotation, in rad/h, that best carries the moving part of a cylinder plot's rows into later rows.

    Positive is counter-clockwise, from north through east. NaN if nothing moves, or with under three frames.
    """
    from scipy.optimize import minimize_scalar

    since, values = elapsed(unrolled), unrolled.transpose("time", "angle").values
    if len(since) < 3 or not np.ptp(values, axis=0).max() > _STILL * abs(values).max():
        return math.nan
    orders = np.arange(1, min(_MAX_ORDER, (values.shape[1] - 1) // 2) + 1)
    harmonics, step = np.fft.rfft(values)[:, orders], np.median(np.diff(since))
    # Neighbouring rows settle the number of turns; distant ones keep fine, slow speckle from dominating.
    strides, products = [], []
    for apart in (each for each in _FRAMES_APART if each <= max(1, len(since) / 5)):
        stride = (since[apart:] - since[:-apart]) / step
        if (unbroken := stride < apart + 0.5).any():  # not across a gap between scans
            # Centring the earlier and the later rows apart removes a still background without biasing the speed.
            earlier, later = harmonics[:-apart][unbroken], harmonics[apart:][unbroken]
            strides.append(stride[unbroken])
            products.append((later - later.mean(0)) * (earlier - earlier.mean(0)).conj())
    distinct, which = np.unique(np.concatenate(strides).round(2), return_inverse=True)
    pooled = np.zeros((len(distinct), len(orders)), complex)
    np.add.at(pooled, which, np.concatenate(products))

    def mismatch(turns_per_step: np.ndarray) -> np.ndarray:
        return -(
            np.exp(1j * np.multiply.outer(turns_per_step, np.outer(distinct, orders).ravel())) @ pooled.ravel()
        ).real

    turns, spacing = np.linspace(-np.pi, np.pi, 4 * _MAX_ORDER * apart + 1, retstep=True)
    best = turns[mismatch(turns).argmin()]
    return float(minimize_scalar(mismatch, bounds=(best - spacing, best + spacing), options={"xatol": 1e-9}).x / step)


def keplerian_speed(radius_uas: float, *, solar_masses: float = 4.0e6, distance_kpc: float = 8.15) -> float:
    """The orbital rate in rad/h at an apparent radius, ignoring spin and lensing. The defaults are Sgr A*'s."""
    if not all(0 < value < math.inf for value in (radius_uas, solar_masses, distance_kpc)):
        raise InputError("radius_uas, solar_masses and distance_kpc must all be positive")
    gravitational_seconds = solar_masses * _SOLAR_GRAVITATIONAL_SECONDS
    radius_seconds = math.radians(radius_uas / 3.6e9) * distance_kpc * _KPC_LIGHT_SECONDS
    return 3600 * math.sqrt(gravitational_seconds / radius_seconds**3)


def plot_cylinder(
    unrolled: xr.DataArray,
    ax: "Axes | None" = None,
    *,
    keplerian: float | None = None,
    pattern: bool | ArrayLike = True,
) -> "Axes":
    """Draw a cylinder plot with a line at its `pattern` speed and, if given, one at a `keplerian` rate in rad/h.

    `pattern` may also be the speeds of posterior draws: the line then has their median, and names their 90 % interval.
    """
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots()[1]
    since, speed = elapsed(unrolled), pattern_speed(unrolled)
    interval = ""
    if np.ndim(pattern):
        low, speed, high = np.nanpercentile(np.asarray(pattern, float), [5, 50, 95])
        pattern, interval = True, f" ({low:.2f} to {high:.2f})"
    times, degrees = unrolled["time"].values, unrolled["angle"].values
    values = unrolled.transpose("angle", "time").values
    ax.pcolormesh(times, degrees, values, cmap="afmhot", shading="nearest", rasterized=True)

    # Both lines pass through the brightest passing feature, and turn the way the pattern does.
    angle, frame = np.unravel_index((values - values.mean(1, keepdims=True)).argmax(), values.shape)
    lines = [(speed, "pattern", "magenta")] if pattern and math.isfinite(speed) else []
    if keplerian is not None:
        lines.append((-abs(keplerian) if speed < 0 else abs(keplerian), "Keplerian", "white"))
    for rate, name, colour in lines:
        track = (degrees[angle] + np.degrees(rate * (since - since[frame]))) % 360
        track[1:][abs(np.diff(track)) > 180] = np.nan
        label = f"{name} {rate:.3g}{interval * (name == 'pattern')} rad/h"
        ax.plot(times, track, "--", color=colour, linewidth=1.2, label=label)
    if lines:
        ax.legend(loc="upper right", fontsize="x-small", facecolor="0.2", labelcolor="white")
    ax.set(xlabel="time (h)", ylabel="position angle (° east of north)", ylim=(0, 360), yticks=range(0, 361, 90))
    return ax
