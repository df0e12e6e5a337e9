"""A travelling wave seen by sensors and through an operator, for tests of commands, reports and surveys."""

from functools import cache
from unittest import mock

import numpy as np
import torch

import ndmd_fast as nd
from ndmd_fast.training import Progress

START = np.datetime64("2020-03-01T00:00")
HOURS = np.arange(12)
TINY_NETWORK = {"width": 16, "blocks": 1, "npix": 16, "steps": 12, "zernike_steps": 4, "learning_rate": 3e-3}
TINY_SETTINGS = {"recipe": "paper", "fov_uas": 160, "modes": 2} | {f"recipe.{k}": v for k, v in TINY_NETWORK.items()}
TINY_FLAGS = ["--recipe", "paper", "--fov-uas", "160", *(f"--tune={k}={v}" for k, v in TINY_NETWORK.items()), "-q"]


def wave(x, y, hours):
    """It rises towards the north, so a picture of it has a top and a bottom."""
    return 10 + 0.5 * (y - 45) + np.sin(0.2 * x - 0.8 * hours)


def sensors(name="wind"):
    """Stations on both sides of the date line."""
    rng = np.random.default_rng(0)
    x, y = rng.uniform(170, 190, 24), rng.uniform(40, 50, 24)
    value = wave(x, y, HOURS[:, None]) + 0.02 * rng.normal(size=(len(HOURS), 24))
    times = (START + HOURS * np.timedelta64(1, "h"))[:, None]
    return nd.Samples(x=(x + 180) % 360 - 180, y=y, time=times, value=value, geographic=True, name=name, units="m/s")


@cache
def sensor_result():
    return nd.fit(sensors(), holdout=0.2, progress=False)


def stopped_while_training(stop):
    """A context in which a fit meets this exception once it has a model, and a checkpoint to go on from."""

    def show(progress, done, chi2):
        if progress.best_so_far and done:
            raise stop

    return mock.patch.object(Progress, "show", show)


def measurements(operator=lambda frames: frames * (1 + 1j)):
    row, column = np.mgrid[:6, :8]
    frames = torch.tensor(wave(3 * column, 45 + row, HOURS[:, None, None]), dtype=torch.float32)
    values = (frames * (1 + 1j)).numpy() + 0.01 * np.random.default_rng(0).normal(size=frames.shape)
    values[0, 0, 0] = np.nan
    return nd.Measurements(operator=operator, value=values, time=HOURS, shape=(6, 8), sigma=0.01)
