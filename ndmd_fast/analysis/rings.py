"""The figures that are published of a ring, as the EHT's M87 paper IV measures them on images (eht-imaging's REx)."""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import xarray as xr

from ndmd_fast.analysis.frames import as_frames, by_night, elapsed, even_hours, pixel_steps, require_sky
from ndmd_fast.analysis.rotation import pattern_speed
from ndmd_fast.data.checks import warn
from ndmd_fast.result.jet_traits import nights_of

if TYPE_CHECKING:
    from ndmd_fast.result import Result

_UNITS = {"diameter_uas": "µas", "width_uas": "µas", "angle_deg": "degree", "asymmetry": "1", "pattern_speed": "rad/h"}
_BRIGHT = 0.2  # of the peak: the region within which the centre is looked for
_RAYS, _RADII, _FEWEST_PIXELS = 72, 96, 8
_SMOOTHING = 0.4  # of the diameter, before the pattern speed: 20 µas for Sgr A*, the EHT's resolution
# In a ring, this share of the rays cross a ridge that is so much brighter than the centre, and so bright at all.
_CLOSED, _CONTRAST, _FAINTEST = 0.75, 1.15, 0.05
_LEAST_ROUND = 0.35  # the scatter of the ridge's radius, over its mean
_DOUBLE = 0.35  # a second harmonic of the ridge's brightness, if above the first: two sources, and no ring


class Ring(NamedTuple):
    centre_uas: tuple[float, float]  # east, north
    diameter_uas: float
    width_uas: float
    angle_deg: float
    asymmetry: float


def ring_figures(movie: "Result | xr.DataArray") -> xr.Dataset:
    """The ring of each posterior draw of a result, or of a movie or an image, which counts as one draw.

    Rays leave the centre about which the ridge of the mean image is roundest. A result of several nights adds the
    dimension `night`. Where there is no ring the figures are NaN, and a warning says so. If most draws are rings, the
    others still have a pattern speed, on the circle of the mean image.

    Returns:
        Along `draw`: `diameter_uas`, twice the mean radius at which a ray peaks; `width_uas`, the mean full width at
        half maximum of those peaks; `angle_deg` and `asymmetry`, the angle east of north (0 to 360) and the size
        (0 to 1) of ∮ I exp(iθ) dθ / ∮ I dθ, averaged over the ring's width; and `pattern_speed` in rad/h, positive
        from north through east, of the movie blurred by 0.4 diameters, and NaN if nothing moves.
    """
    if isinstance(movie, xr.DataArray):
        figures = np.array([list(_figures(movie))])
    else:
        require_sky(movie)
        nights = nights_of(movie)
        figures = np.array([list(_of_night(movie, even_hours(movie, stamps))) for stamps in nights])
    is_ring = np.isfinite(figures[..., 0])
    figures[is_ring.mean(1) < 0.5] = np.nan  # the texture of a few draws may close by chance
    variables = {
        name: (("night", "draw"), figures[..., column], {"units": units})
        for column, (name, units) in enumerate(_UNITS.items())
    }
    table = xr.Dataset(variables, {"draw": np.arange(figures.shape[1])})
    if lacking := int(np.isnan(figures[..., 0]).sum()):
        which = "the source is" if lacking == is_ring.size else f"{lacking} of the {is_ring.size} draws are"
        warn(f"{which} no ring, which needs a round ridge about a darker centre, so the ring's figures are NaN")
    return table.isel(night=0) if isinstance(movie, xr.DataArray) else by_night(table, movie, nights)


def _of_night(result: "Result", hours: np.ndarray) -> Iterator[list[float]]:
    mean = result.movie(hours)
    if result.posterior is None:
        yield from _figures(mean)
    elif (ring := find_ring(mean)) is None:
        yield from [[math.nan] * len(_UNITS)] * len(result.posterior)
    else:
        x, y = (mean[name].values for name in "xy")
        x, y = (
            axis[abs(axis - at) < 1.5 * ring.diameter_uas] for axis, at in zip((x, y), ring.centre_uas, strict=True)
        )
        yield from _figures(result.sample_movies(hours, x=x, y=y), ring)


def _figures(movies: xr.DataArray, usual: Ring | None = None) -> Iterator[list[float]]:
    """Of an image, a movie, or each movie along `draw`. One that is no ring still turns on the `usual` circle."""
    pixel_steps(movies)
    x, y, movies = movies["x"].values, movies["y"].values, movies.transpose(..., "y", "x")
    times = {"time": elapsed(movies) if "time" in movies.dims else [0.0]}
    angles = 2 * np.pi * np.arange(_RAYS) / _RAYS
    for frames in map(as_frames, movies.values if "draw" in movies.dims else [movies.values]):
        own = _ring_of(frames.mean(0), x, y)
        if (ring := own or usual) is None:
            yield [math.nan] * len(_UNITS)
            continue
        # A Gaussian is separable, so only the circle of the cylinder plot need be blurred.
        circle = np.c_[list(ring.centre_uas)] + ring.diameter_uas / 2 * np.array([np.sin(angles), np.cos(angles)])
        across, down = (
            np.exp(-0.5 * (2.355 * (axis[:, None] - at) / (_SMOOTHING * ring.diameter_uas)) ** 2)
            for axis, at in zip((x, y), circle, strict=True)
        )
        unrolled = xr.DataArray(np.einsum("tya,ya->ta", frames @ across, down), times, ("time", "angle"))
        yield [*(own[1:] if own else [math.nan] * 4), pattern_speed(unrolled)]


def find_ring(movie: xr.DataArray) -> Ring | None:
    """That of the mean image."""
    return _ring_of(as_frames(movie).mean(0), movie["x"].values, movie["y"].values)


def _ring_of(image: np.ndarray, x: np.ndarray, y: np.ndarray) -> Ring | None:
    """Places are north + i east, so that their angles run from north through east."""
    from scipy import ndimage

    if not image.max() > 0 or min(image.shape) < _FEWEST_PIXELS:
        return None
    down, across = y[1] - y[0], x[1] - x[0]
    bright, knots = (y[:, None] + 1j * x)[image > _BRIGHT * image.max()], ndimage.spline_filter(image)
    centre = bright.mean()
    size = math.hypot(np.sqrt(np.mean(abs(bright - centre) ** 2)), down, across)

    def profiles(centres: np.ndarray, rays: int, count: int, order: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        radii, directions = np.linspace(0, 2.5 * size, count), np.exp(2j * np.pi * np.arange(rays) / rays)
        places = centres[..., None, None] + directions[:, None] * radii
        pixels = [(places.real - y[0]) / down, (places.imag - x[0]) / across]
        values = ndimage.map_coordinates(knots if order > 1 else image, pixels, order=order, prefilter=False)
        return values, radii, directions

    steps = np.linspace(-0.75, 0.75, 7) * size
    tried = centre + (steps + 1j * steps[:, None]).ravel()
    values, radii, _ = profiles(tried, 16, 24, 1)
    ridge = radii[values.argmax(-1)]
    centre = tried[(ridge.std(1) / (ridge.mean(1) + radii[1]) + (ridge == 0).mean(1)).argmin()]
    for _ in range(4):  # the radius scatters least about the centre from which it has no first harmonic
        values, radii, directions = profiles(np.array(centre), _RAYS // 2, _RADII // 2, 1)
        ridge = _peak_radii(values, radii)
        centre += 2 * np.mean((ridge - np.median(ridge)) * (ridge > 0) * directions)

    values, radii, directions = profiles(np.array(centre), _RAYS, _RADII, 3)
    ridge, peaks = _peak_radii(values, radii), values.max(1)
    crosses = (peaks > _CONTRAST * values[0, 0]) & (ridge < radii[-2])
    is_closed = np.mean(crosses & (peaks > _FAINTEST * peaks.max())) >= _CLOSED
    one_side, two_sides = (abs(directions**order @ peaks) / peaks.sum() for order in (1, 2))
    if (
        not is_closed
        or ridge[crosses].std() > _LEAST_ROUND * ridge[crosses].mean()
        or two_sides > max(one_side, _DOUBLE)
    ):
        return None
    inner, outer = _half_points(values.mean(0, keepdims=True), radii)
    band = values[:, (radii >= inner) & (radii <= outer)].clip(min=1e-9 * peaks.max())
    first = directions @ band / band.sum(0)
    ring = Ring(
        (float(centre.imag), float(centre.real)),
        2 * float(ridge[crosses].mean()),
        float(np.ptp(_half_points(values[crosses], radii), axis=0).mean()),
        float(np.angle(np.exp(1j * np.angle(first)).sum(), deg=True) % 360),
        float(abs(first).mean()),
    )
    return ring if ring.width_uas < ring.diameter_uas else None  # else it is a disc with a dimple


def _peak_radii(values: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """Of each ray, from a parabola through its highest point."""
    top = values.argmax(1)
    before, at, after = (values[np.arange(len(top)), (top + step).clip(0, len(radii) - 1)] for step in (-1, 0, 1))
    return (radii[top] + radii[1] * (after - before) / (2 * (2 * at - before - after) + 1e-300)).clip(0)


def _half_points(values: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """(2, rays) the nearest radii on each side of its peak at which a ray is half as bright, or else its ends."""
    level = values - values.max(1, keepdims=True) / 2
    crosses, is_inner = np.diff(level < 0), np.arange(len(radii) - 1) < values.argmax(1)[:, None]
    roots = radii[:-1] - radii[1] * level[:, :-1] / np.where(crosses, np.diff(level), 1)
    inner = roots.max(1, initial=0, where=crosses & is_inner)
    return np.array([inner, roots.min(1, initial=radii[-1], where=crosses & ~is_inner)])
