"""Rings that the sampler fits in a few seconds."""

import dataclasses
import warnings
from functools import cache

import numpy as np

import ndmd_fast as nd
from ndmd_fast import simulate

RING = simulate.still_ring(centre_uas=(9, -5))
ORDERED = simulate.polarise(RING, spiral=0.3, pitch_deg=35, uniform=0.1, angle_deg=-20)
SEEN = {"start_hours": 9, "duration_hours": 6, "cadence_seconds": 600, "fractional_noise": 0.01}
LEAKAGE = 0.05 * (np.random.default_rng(1).normal(size=(2, 7, 2)) @ [1, 1j])  # R or L, station


def fit(data, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", nd.FitWarning)
        return nd.fit(data, recipe=nd.Recipe(chains=8, posterior_draws=16), progress=False, **options)


@cache
def leaky_result():
    """With leakage, and with gains whose phases are small enough to keep the ring in its place."""
    data = simulate.observe(ORDERED, gains=simulate.GainErrors(phase_rad=0.1), **SEEN)
    index, turn = data.index, np.exp(2j * data._feed_rotation_rad())
    right, left = LEAKAGE[:, None] * [turn, turn.conj()]
    first, second = (index.frame, index.station1), (index.frame, index.station2)
    rl = data.rl + data.vis * (right[first] + left[second].conj())
    lr = data.lr + data.vis * (left[first] + right[second].conj())
    return fit(dataclasses.replace(data, rl=rl, lr=lr), modes=0, gains=(0.1, 0.1), stokes="IQU")


@cache
def nights_result():
    """Two nights, six days apart. The ring is larger on the second."""
    nights = [simulate.observe(simulate.still_ring(size_uas=size), **SEEN) for size in (50, 56)]
    nights[1] = dataclasses.replace(nights[1], mjd=nights[1].mjd + 6)
    return fit(nd.load(nights), gains=False)
