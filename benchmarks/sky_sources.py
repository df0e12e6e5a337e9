"""Random sources for the sky suite. Each has a flux near 1 Jy, and lengths in units of its size."""

from collections.abc import Callable

import numpy as np

from ndmd_fast.simulate.shapes import blob, crescent
from ndmd_fast.simulate.turbulence import ShearedField

Frames = Callable[[np.ndarray], np.ndarray]  # hours -> (time, y, x), of any scale
REACH = 1.5  # the grid's half width, in sizes


def log_uniform(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def unit(image):
    return image / image.sum((-2, -1), keepdims=True)


def turned(east, north, angle):
    """Coordinates along and across the position angle."""
    return north * np.cos(angle) + east * np.sin(angle), east * np.cos(angle) - north * np.sin(angle)


def ring(rng, east, north, width, asymmetry):
    image = crescent(east, north, 0.5, rng.uniform(*width), rng.uniform(*asymmetry), rng.uniform(0, 360))
    return image, east, north


def disk(rng, east, north):
    tilt, angle = np.arccos(rng.random()), rng.uniform(0, 2 * np.pi)
    major, minor = turned(east, north, angle)
    minor = minor / np.hypot(np.cos(tilt), rng.uniform(0.25, 0.5) * np.sin(tilt))
    radius = np.hypot(major, minor)
    profile = np.exp(-0.5 * ((radius - rng.uniform(0.2, 0.5)) / rng.uniform(0.1, 0.22)) ** 2)
    beaming = (1 - rng.uniform(0.1, 0.35) * np.sin(tilt) * major / np.hypot(radius, 0.1)) ** -3
    return profile * beaming, minor, major


def flat_disk(rng, east, north):
    major, minor = turned(east, north, rng.uniform(0, 2 * np.pi))
    minor = minor / rng.uniform(0.6, 1)
    return 1 + np.tanh((0.55 - np.hypot(major, minor)) / rng.uniform(0.04, 0.2)), minor, major


def glow(rng, east, north):
    """Faint light that falls as a power of the radius."""
    radius = np.hypot(east, north)
    return unit(np.hypot(radius, 0.3) ** -rng.uniform(2, 3.5) * np.exp(-((radius / (0.9 * REACH)) ** 8)))


def lobes(rng, east, north):
    """No ring: one or two drawn-out lobes in a glow, as in a flow that is seen edge-on or is strongly beamed."""
    along, across = turned(east, north, rng.uniform(0, 2 * np.pi))
    length, width, apart = rng.uniform(0.15, 0.4), rng.uniform(0.06, 0.2), rng.uniform(0.15, 0.45)
    aside = across - rng.uniform(0, 0.35) + rng.uniform(0, 0.6) * along**2
    first, second = (np.exp(-np.hypot((along - sign * apart) / length, aside / width)) for sign in (1, -1))
    image = unit(first + rng.choice([0, rng.uniform(0.3, 1)]) * second)
    return image + rng.uniform(0.1, 0.7) * glow(rng, east, north), east, north


def lensed_disk(rng, east, north):
    """The look of a ray-traced flow: a disk with a sharp inner edge, its far side lifted, a photon ring and a glow."""
    tilt, angle = np.arccos(rng.random()), rng.uniform(0, 2 * np.pi)
    major, minor = turned(east, north, angle)
    impact = np.hypot(major, minor)
    flattening = np.hypot(np.cos(tilt), rng.uniform(0.15, 0.4) * np.sin(tilt))
    far_side = 0.5 + 0.5 * np.tanh(rng.choice([-6, 6]) * minor)
    minor = minor / (flattening + (1 - flattening) * rng.uniform(0.3, 0.8) * far_side * np.exp(-(impact**2)))
    radius, edge = np.hypot(major, minor), rng.uniform(0.25, 0.45)
    direct = (1 + np.tanh((radius - edge) / 0.04)) * np.hypot(radius, edge) ** -rng.uniform(3, 5.5)
    beaming = (1 - rng.uniform(0.25, 0.5) * np.sin(tilt) * major / np.hypot(impact, 0.2)) ** -3
    photons = np.exp(-0.5 * ((impact - 0.5) / rng.uniform(0.015, 0.03)) ** 2)
    taper = np.exp(-((impact / (0.85 * REACH)) ** 8))
    parts = unit(direct * beaming * taper), unit(photons * beaming), glow(rng, east, north)
    return np.tensordot([1, rng.uniform(0.08, 0.4), rng.uniform(0.03, 0.6)], parts, 1), minor, major


ROUND = {
    "thin ring": lambda *args: ring(*args, (0.02, 0.08), (0, 0.5)),
    "thick ring": lambda *args: ring(*args, (0.1, 0.22), (0, 0.5)),
    "crescent": lambda *args: ring(*args, (0.06, 0.18), (0.6, 1)),
    "disk": disk,
    "flat disk": flat_disk,
    "lensed disk": lensed_disk,
    "lobes": lobes,
}
CHANCES = {"thin ring": 1.3, "thick ring": 1, "crescent": 1.2, "disk": 1.3, "flat disk": 0.5, "lensed disk": 3}
CHANCES |= {"lobes": 2.5, "double": 1, "jet": 1.2}


def round_source(rng, kind, east, north, omega):
    """A still source is lumpy as often as not: it is then one frame of a moving one."""
    image, across, along = ROUND[kind](rng, east, north)
    image, (across, along) = unit(image), np.broadcast_arrays(across, along)
    if rng.random() < (0.3 if omega else 0.1):
        share, sigma, start = rng.uniform(0.06, 0.3), rng.uniform(0.08, 0.18), rng.uniform(0, 2 * np.pi)
        orbit, shears = rng.uniform(0.45, 0.65), rng.random() < 0.3
        keplerian = ((across**2 + along**2 + 0.1) / (orbit**2 + 0.1)) ** -0.75

        def with_spot(hours):
            turn = omega * (hours - hours.mean())[:, None, None]
            angle = start + turn * (1 + 0.3 * shears * (keplerian - 1))
            squared = (across - orbit * np.sin(angle)) ** 2 + (along - orbit * np.cos(angle)) ** 2
            return (1 - share) * image + share * unit(np.exp(-0.5 * squared / sigma**2))

        return with_spot, f"{kind} with a {'shearing ' * shears}spot of {share:.0%}"
    if not omega and rng.random() < 0.5:
        return lambda hours: image[None], kind
    contrast, rate = rng.uniform(0.15, 0.9), 0.6 * omega or 1.0
    flickers = rng.random() < 0.25
    life_rad = rng.uniform(0.5, 1.5) if flickers else rng.uniform(2.5, 8)
    field = ShearedField(rate, life_rad / abs(rate), int(rng.integers(1 << 30)))
    radius, azimuth = 2 * np.hypot(across, along), np.arctan2(across, along)
    finer = rng.choice([1, 1, 2])  # eddies of half the length

    def turbulent(hours):
        return image * np.exp(contrast * field.at(finer * hours, radius, finer * azimuth))

    return turbulent, f"{kind} with {'flicker' if flickers else 'turbulence'} of {contrast:.2f}"


def double(rng, east, north, omega):
    angle, share, flicker = rng.uniform(0, 2 * np.pi), rng.uniform(0.15, 0.5), rng.uniform(0.1, 0.4)
    sigmas, starts, second_rate = rng.uniform(0.05, 0.22, 2), rng.uniform(0, 2 * np.pi, 2), rng.uniform(0.5, 1.7)
    orbits = rng.random() < 0.4

    def frames(hours):
        turn = angle + 0.3 * omega * hours * orbits
        levels = 1 + flicker * np.sin(np.outer([omega, second_rate * omega], hours) + starts[:, None])[..., None, None]
        bright, faint = blob(east, north, 0.4, turn, sigmas[0]), blob(east, north, -0.6, turn, sigmas[1])
        return (1 - share) * levels[0] * bright + share * levels[1] * faint

    return frames, "orbiting double" if orbits and omega else "double"


def jet(rng, east, north, omega):
    """A core, a widening sheath that may be brighter at its edges, and knots along a bent path."""
    angle, bend, core_sigma = rng.uniform(0, 2 * np.pi), rng.normal(0, 0.15), rng.uniform(0.03, 0.08)
    along, across = turned(east, north, angle)
    distance = along + 0.35
    width = core_sigma + rng.uniform(0.03, 0.15) * distance.clip(0)
    off_axis = (across - bend * distance**2) / width
    ridges = np.exp(-0.5 * off_axis**2) if rng.random() < 0.6 else np.exp(-2 * (abs(off_axis) - 1.2) ** 2)
    sheath = ridges / width * (1 + np.tanh(distance / core_sigma)) * np.exp(-((distance / rng.uniform(0.4, 0.9)) ** 2))
    still = rng.uniform(0.25, 0.6) * unit(blob(east, north, -0.35, angle, core_sigma))
    still = still + rng.uniform(0.05, 0.4) * unit(sheath)
    count = int(rng.integers(1, 4))
    shares, starts = rng.uniform(0.2, 0.7, count) / count, (np.arange(count) + rng.uniform(0.2, 0.8, count)) / count

    def frames(hours):
        movie = still
        for share, start in zip(shares, starts, strict=True):
            travelled = (start + abs(omega) * hours / (2 * np.pi * count)) % 1
            place = travelled - 0.35 + 1j * bend * travelled**2
            knot = unit(blob(east, north, abs(place), angle + np.angle(place), core_sigma * (1 + travelled)))
            movie = movie + share * np.sin(np.pi * travelled)[:, None, None] ** 2 * knot
        return movie

    return frames, f"core with a jet and {count} knot{'s' * (count > 1)}"


def draw_source(rng, axis, omega) -> tuple[Frames, str]:
    """Frames on `axis` both ways, and a name. `omega` sets the pace in rad/h, and is zero for a still source."""
    chances = np.array(list(CHANCES.values()))
    kind, east, north = rng.choice(list(CHANCES), p=chances / chances.sum()), axis[None, :], axis[:, None]
    if kind in ROUND:
        return round_source(rng, str(kind), east, north, omega)
    return {"double": double, "jet": jet}[kind](rng, east, north, omega)
