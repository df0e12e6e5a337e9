"""Fields with known values everywhere, and quick fits of their samples."""

import numpy as np

import ndmd_fast as nd

QUICK = nd.Recipe(posterior_draws=0)
TIMES = np.linspace(0, 1, 30)
AXIS = np.linspace(0.1, 0.9, 12)


def travelling_wave(x, y, t):
    return np.sin(3 * x + 1) * np.cos(2 * y) + 0.7 * np.cos(4 * x - 2 * y - 17 * t)


def turbulence(x, y, t):
    """A sum of many waves, of unit variance, that loses its memory in about a twentieth of a unit of time."""
    rng = np.random.default_rng(5)
    kx, ky, omega, phase = rng.normal(size=(4, 300)) * [[3], [3], [25], [100]]
    x, y, t = (np.asarray(axis)[..., None] for axis in (x, y, t))
    return np.cos(kx * x + ky * y - omega * t + phase).sum(-1) / np.sqrt(150)


def observe(field, x, y, t, noise=0.02, **options):
    x, y, t = (axis.ravel() for axis in np.broadcast_arrays(x, y, t))
    value = field(x, y, t) + noise * np.random.default_rng(1).normal(size=x.shape)
    return nd.Samples(x=x, y=y, time=t, value=value, **options)


def at_stations(field=travelling_wave, count=50, times=TIMES, **options):
    return observe(field, *np.random.default_rng(0).random((2, count)), times[:, None], **options)


def on_the_move(field=travelling_wave, count=2000, times=TIMES, **options):
    rng = np.random.default_rng(0)
    return observe(field, *rng.random((2, count)), rng.choice(times, count), **options)


def quick_fit(data, **options):
    return nd.fit(data, **{"progress": False, "recipe": QUICK} | options)


def rms(values):
    return float(np.sqrt(np.mean(np.abs(np.asarray(values)) ** 2)))


def errors(result, field, times, x=AXIS, y=AXIS):
    times = np.atleast_1d(times)
    return result.movie(times, x=x, y=y).values - field(x, y[:, None], times[:, None, None])
