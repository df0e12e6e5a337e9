"""A core with a few knots, on an array like the VLBA, small enough to image in a second."""

import dataclasses
import warnings
from functools import cache

import numpy as np

import ndmd_fast as nd
from ndmd_fast.simulate.arrays import Station, Target
from ndmd_fast.simulate.coverage import synthesise

MAS = np.pi / 180 / 3600e3
ANGLE = np.radians(110)
SPEED = 1.2  # mas a year
YEARS = (0.0, 0.7, 1.6, 2.3)
_PLACES = [(48, -120), (31, -104), (43, -72), (32, -112), (36, -106), (20, -155), (42, -92), (34, -108), (18, -65)]


def knots(year=0.0):
    """Rows of flux in Jy, then east, north and σ in mas."""
    along = np.array([0, 1.5 + SPEED * year, 5 + SPEED * year])
    return np.c_[[1 + 0.1 * year, 0.3, 0.03], along * np.sin(ANGLE), along * np.cos(ANGLE), [0.04, 0.12, 0.3]]


@cache
def coverage():
    latitude, longitude = np.radians(_PLACES).T
    places = (
        6.371e6 * np.c_[np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)]
    )
    stations = [Station(f"S{number}", tuple(place), 500.0) for number, place in enumerate(places)]
    hours = (np.linspace(8, 16, 7)[:, None] + np.arange(6) * 20 / 3600).ravel()
    target = Target("JET", 180.0, 40.0, 15e9, 55197)
    return synthesise(stations, target, hours, integration_seconds=20, bandwidth_hz=1e8, elevation_deg=(10, 90))


def observe(parts, *, free_phases=False, day=0, sigma=0.01, stated=1.0, seed=0):
    """`parts` may also be a function of the hour. `stated` multiplies the σ that the data claim."""
    rows, rng = coverage(), np.random.default_rng([seed, day])
    parts = np.array([parts(hour) for hour in rows.time]) if callable(parts) else parts
    flux, east, north, width = np.moveaxis(parts, -1, 0)
    u, v, index = rows.u[:, None] * MAS, rows.v[:, None] * MAS, rows.index
    vis = (flux * np.exp(2j * np.pi * (u * east + v * north) - 2 * np.pi**2 * (u**2 + v**2) * width**2)).sum(1)
    phases = free_phases * rng.uniform(0, 2 * np.pi, (len(index.times), len(index.stations)))
    vis *= np.exp(1j * (phases[index.frame // 6, index.station1] - phases[index.frame // 6, index.station2]))
    vis += sigma * (rng.normal(size=len(vis)) + 1j * rng.normal(size=len(vis)))
    return dataclasses.replace(rows, vis=vis, sigma=np.full(len(vis), stated * sigma), mjd=rows.mjd + day)


def polarised(parts, fractions, leakage=0.0, *, ratio_rad=0.0, **how):
    """With cross hands. `fractions` are (Q + iU) / I of the parts, and `leakage` is (R or L, station)."""
    data, signals = observe(parts, **how), [observe(part[None], **how | {"sigma": 1e-12}).vis for part in parts]
    index, turn, rng = data.index, np.exp(2j * data._feed_rotation_rad()), np.random.default_rng(data.mjd)
    right, left = np.broadcast_to(leakage, (2, len(index.stations)))[:, None] * [turn, turn.conj()]
    first, second = (index.frame, index.station1), (index.frame, index.station2)
    rl = np.dot(fractions, signals) + sum(signals) * (right[first] + left[second].conj())
    lr = np.conj(fractions) @ signals + sum(signals) * (left[first] + right[second].conj())
    ratio = np.exp(0.5j * ratio_rad * rng.normal(size=len(index.stations)))
    ratio, sigma = ratio[index.station1] * ratio[index.station2], 2**0.5 * data.sigma
    noise = sigma * (rng.normal(size=(2, len(data), 2)) @ [1, 1j])
    return dataclasses.replace(data, rl=rl * ratio + noise[0], lr=lr / ratio + noise[1], rl_sigma=sigma, lr_sigma=sigma)


FRACTIONS = np.array([0.03j, -0.2, 0.3])
LEAKAGE = 0.03 * (np.random.default_rng(1).normal(size=(2, len(_PLACES), 2)) @ [1, 1j])


@cache
def polarised_result():
    return fit(polarised(knots(), FRACTIONS, LEAKAGE, free_phases=True), stokes="IQU")


def fit(data, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", nd.FitWarning)
        return nd.fit(data, progress=False, **options)


@cache
def still_result():
    """Calibrated, with the core 1 mas west and 2 mas north of the origin, and σ stated at half its size."""
    return fit(observe(np.add(knots(), [0, -1, 2, 0]), stated=0.5))


@cache
def series():
    return nd.load([observe(knots(year), free_phases=True, day=round(365.25 * year)) for year in YEARS])


@cache
def series_result():
    return fit(series())


def flux_near(image, east_mas, north_mas, radius_mas=0.7):
    near = np.hypot(image["x"] - 1e3 * east_mas, image["y"] - 1e3 * north_mas) < 1e3 * radius_mas
    return float(image.where(near).sum())
