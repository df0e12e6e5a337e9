"""Seeded fields for interfaces.py, as sensors and a scanner would read them. Nothing was tuned on these."""

from typing import NamedTuple

import numpy as np
import torch

import ndmd_fast as nd


class Readings(NamedTuple):
    data: nd.Samples
    points: dict[str, np.ndarray]  # x, y and time at which there is no reading
    truth: np.ndarray  # there

    def error(self, values):
        """The RMS, as a share of the field's standard deviation."""
        return float(np.sqrt(np.mean((np.asarray(values) - self.truth) ** 2)) / self.truth.std())


def on_sphere(longitude, latitude):
    east, north = np.radians(longitude), np.radians(latitude)
    return np.stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)], -1)


def weather(longitude, latitude, time, length_deg):
    """Random waves with a power-law spectrum, of which the shorter change faster, and a cycle of 12 steps."""
    rng, count = np.random.default_rng(0), 60
    scale = np.geomspace(0.5, 8, count)
    wavenumber = rng.normal(size=(3, count)) * scale / np.radians(length_deg)
    omega = np.r_[2 * np.pi / 12, 0.15 * np.sqrt(scale[1:]) * rng.normal(size=count - 1)]
    angles = on_sphere(longitude, latitude) @ wavenumber + time[:, None] * omega + rng.uniform(0, 7, count)
    return 10 + np.cos(angles.astype(np.float32)) @ scale**-1.2 / 3


def _read(x, y, time, unseen, length_deg):
    """`unseen` are x, y and time, like the others."""
    x, y, time = (each.ravel() for each in np.broadcast_arrays(x, y, time))
    value = weather(x, y, time, length_deg) + 0.1 * np.random.default_rng(1).normal(size=len(x))
    data = nd.Samples(x=x, y=y, time=time, value=value, geographic=True)
    return Readings(data, dict(zip(("x", "y", "time"), unseen, strict=True)), weather(*unseen, length_deg))


def stations(count, steps, missing=0.0):
    """Half of them crowd around towns. Readings are `missing` a dozen steps at a time."""
    rng = np.random.default_rng(2)
    sites = rng.uniform([-110, 35], [-100, 42], (count + 30, 2))
    sites[: count // 2] = sites[-10:][rng.integers(10, size=count // 2)] + 0.3 * rng.normal(size=(count // 2, 2))
    step, site = np.nonzero((rng.random((steps // 12, count)) >= missing).repeat(12, 0))
    unseen = *sites[count + rng.integers(20, size=1000)].T, rng.choice(step, 1000).astype(float)
    return _read(*sites[site].T, step.astype(float), unseen, 5)


def floats(count):
    """Each drifts, and reports every ten days for a year."""
    rng = np.random.default_rng(3)
    start = rng.uniform([-180, -0.85], [180, 0.85], (count + 30, 1, 2))
    start[..., 1] = np.degrees(np.arcsin(start[..., 1]))
    x, y = (start + 0.5 * rng.normal(size=(count + 30, 36, 2)).cumsum(1)).transpose(2, 0, 1)
    x, month = (x + 180) % 360 - 180, (np.arange(36) + rng.random((count + 30, 1))) / 3
    return _read(x[:count], y[:count], month[:count], [each[count:].ravel() for each in (x, y, month)], 40)


def cloudy_images(rows, columns):
    """Ten, with half of each under patches of cloud."""
    day, y, x = np.meshgrid(np.arange(10.0), np.linspace(30, 36, rows), np.linspace(0, 9, columns), indexing="ij")
    cloud = weather(x.ravel() + 50, y.ravel(), 37 * day.ravel(), 2).reshape(x.shape)
    clear = cloud < np.median(cloud)
    hidden = np.random.default_rng(4).choice(np.count_nonzero(~clear), 1000)
    return _read(x[clear], y[clear], day[clear], [each[~clear][hidden] for each in (x, y, day)], 4)


def cine(side):
    """Thirty frames of a beating heart, from a quarter of the rows of k-space. With the mask and the truth."""
    rng, phase = np.random.default_rng(5), 2 * np.pi * np.arange(30)[:, None, None] / 30
    y, x = np.mgrid[-1 : 1 : side * 1j, -1 : 1 : side * 1j]
    ellipses = [(0, 0, 0.85, 0.4), (0.1, 0, 0.3 + 0.08 * np.cos(phase), 0.6), (-0.4, 0.1 * np.sin(phase), 0.15, -0.2)]
    truth = sum(level / (1 + np.exp((np.hypot(x - a, 1.2 * (y - b)) - r) * side / 2)) for a, b, r, level in ellipses)
    mask = torch.tensor((rng.random((30, side, 1)) < 0.2) | (abs(np.fft.fftfreq(side)) < 0.04)[:, None])

    def scanner(frames):
        return torch.fft.fft2(frames, norm="ortho") * mask

    value = scanner(torch.tensor(truth + 0.014 * rng.normal(size=(*truth.shape, 2)) @ [1, 1j] / 2**0.5)).numpy()
    data = nd.Measurements(operator=scanner, value=value, time=np.arange(30.0), shape=(side, side), sigma=0.01)
    return data, mask, truth
