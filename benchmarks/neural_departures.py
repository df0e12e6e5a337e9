"""What each departure of the neural recipe from the paper gains: the error with that one undone.

python benchmarks/neural_departures.py
"""

import copy
import time
import warnings
from contextlib import ExitStack
from dataclasses import replace
from unittest import mock

import numpy as np
import sky_suite
import torch

import ndmd_fast as nd
from ndmd_fast import analysis, simulate
from ndmd_fast.fields import neural as on_fields
from ndmd_fast.model import enveloped, spectrum
from ndmd_fast.sky import neural as on_sky
from ndmd_fast.training import neural

HOURS = np.linspace(12.6, 14.2, 24)


def sky(scene, *, gains=False):
    options = {"start_hours": 12.6, "duration_hours": 1.6, "cadence_seconds": 60, "fractional_noise": 0.02}
    data, truth = simulate.observe(scene, array="eht2017", gains=gains, seed=3, **options), scene.movie(HOURS, 64, 200)

    def error(recipe):
        movie = nd.fit(data, gains=gains, recipe=recipe, progress=False).movie(HOURS, npix=64, fov_uas=200)
        movie = analysis.align(movie, truth, each_frame=True) if gains else movie
        return analysis.normalised_error(*(analysis.blur(each, 12) for each in (movie, truth))).mean()

    return error


def flow(seed, **options):
    """One of the sky suite's lensed disks, 50 µas across."""
    rng = np.random.default_rng(seed)
    with mock.patch.dict("sky_sources.CHANCES", {"lensed disk": 1}, clear=True):
        return sky(sky_suite._scene(rng, HOURS, 50.0, 2.3, rng.uniform(4, 9)), **options)


def waves():
    """Standing waves of orders up to 8, read at 30 % of 48² pixels. The error is the forecast's RMSE."""
    rng, axis, times = np.random.default_rng(0), np.linspace(0, 1, 48), np.arange(37) / 24
    t, y, x = np.meshgrid(times, axis, axis, indexing="ij")
    orders = rng.integers(1, 9, (3, 2))
    truth = sum(np.sin(m * np.pi * x) * np.sin(n * np.pi * y) * np.cos(np.pi * np.hypot(m, n) * t) for m, n in orders)
    seen = (rng.random(t.shape) < 0.3) & (t <= 1)
    data = nd.Samples(x=x[seen], y=y[seen], time=t[seen], value=truth[seen])

    def error(recipe):
        movie = nd.fit(data, recipe=recipe, progress=False).movie(times[25:], x=axis, y=axis)
        return analysis.rmse(movie, truth[25:]).mean()

    return error


def added_to_the_disk(network, factors, points, multiplied=enveloped.EnvelopedNetwork.multiplied):
    disk = multiplied(network, 0 * factors, points)[:1]
    return factors * disk.max() + torch.nn.functional.pad(disk, (0, 0, 0, len(factors) - 1))


def evenly_spread(scan, *rest, with_spectrum_of=neural.with_spectrum_of):
    scan, count = copy.copy(scan), len(scan.fade)
    omega = 5.0 * (torch.arange(count) + 0.5)
    scan._modules = {"spectrum": spectrum.DirectSpectrum.from_values(0 * omega, omega)}
    return with_spectrum_of(scan, *rest)


def unpaced(alpha, omega, b, **options):
    networks = spectrum.SpectrumNetworks(len(omega), **options)
    networks.assign(alpha, omega, b)
    return networks


PRICES = ("_SIZE_PRICE", "_ROUGHNESS_PRICE", "_STATIC_ROUGHNESS_PRICE")
SKY, ALL = ("flow", "thin ring"), ("flow", "thin ring", "waves")
# Each has the problems that it bears on, and either changes to the recipe or patches.
VARIANTS = {
    "as it is": ((*ALL, "gains"), {}),
    "no envelope": (SKY, [(enveloped.EnvelopedNetwork, "multiplied", added_to_the_disk)]),
    "no encoded radius": (SKY, [(enveloped, "_RADIAL_WEIGHT", 0.0)]),
    "frequencies not from the scan": (ALL, [(each, "with_spectrum_of", evenly_spread) for each in (on_sky, on_fields)]),
    "spectrum not paced": (ALL, [(spectrum.SpectrumNetworks, "near", unpaced)]),
    "no prior": (SKY, [(on_sky, name, 0.0) for name in PRICES]),
    "Adam alone": (ALL, [(neural, "_MATRIX_RATE", 0.0)]),
    "gains free throughout": (("gains",), [(on_sky, "_self_calibrated", lambda scan: None)]),
    "width 32": (ALL, {"width": 32}),
    "width 128": (("flow", "waves"), {"width": 128}),
}


def main():
    warnings.simplefilter("ignore")
    problems = {"flow": flow(41), "thin ring": flow(42), "gains": flow(41, gains=True), "waves": waves()}
    for variant, (names, change) in VARIANTS.items():
        recipe = replace(nd.Recipe.named("neural"), **change if isinstance(change, dict) else {})
        with ExitStack() as stack:
            for patch in change if isinstance(change, list) else ():
                stack.enter_context(mock.patch.object(*patch))
            for name in names:
                began, error = time.process_time(), problems[name](recipe)
                print(f"{variant:30} {name:10} {error:.3g}  {time.process_time() - began:.0f} CPU s", flush=True)


if __name__ == "__main__":
    main()
