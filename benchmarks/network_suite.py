"""Seeded, random sensor networks with the flaws of real ones, scored at stations that the fit never saw.

    python benchmarks/network_suite.py [FIRST_SEED [COUNT]]

`space` is the fit's error over that of the better of ordinary kriging and inverse distance. `ahead` is that of the
next three steps, over the better of persistence and each station's mean. `cover` is the share of the unseen readings
that the 90 % intervals hold. Errors are root mean squares, or mean absolute ones where spikes would decide those.
"""

import sys
import time
import warnings
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

import ndmd_fast as nd
from ndmd_fast.fields.interpolators import interpolate
from ndmd_fast.priors.covariance import embed

AHEAD = 3
UNSEEN = 40
_WAVES = 240
# (stations, steps): a survey, a national network, a long record and a dense network
_SIZES = [((10, 30), (18, 50)), ((30, 100), (80, 400)), ((8, 25), (1000, 4000)), ((100, 180), (40, 150))]


@dataclass(frozen=True)
class Network:
    """The last `unseen` stations and the last `AHEAD` times are kept from the fit."""

    x: np.ndarray
    y: np.ndarray
    times: np.ndarray
    readings: np.ndarray  # (time, station), NaN in gaps
    kind: str = "plain"
    flaws: tuple[str, ...] = ()
    unseen: int = UNSEEN
    geographic: bool = False
    height: np.ndarray | None = None

    def covariates(self, sites) -> dict:
        return {} if self.height is None else {"covariates": {"height": self.height[sites]}}

    def samples(self) -> nd.Samples:
        step, site = np.nonzero(np.isfinite(self.readings[:-AHEAD, : -self.unseen]))
        where = {"x": self.x[site], "y": self.y[site], "time": self.times[step], **self.covariates(site)}
        return nd.Samples(**where, value=self.readings[step, site], geographic=self.geographic)


class Trial(NamedTuple):
    """What one fit missed. Errors are (3, readings): the fit's, and then those of its two rivals."""

    space: np.ndarray
    ahead: np.ndarray
    covered: np.ndarray
    seconds: float


def _between(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _memory(rng, times, durations):
    """Complex series of unit variance that forget their past over `durations`."""
    series = rng.normal(size=(len(times), len(durations), 2)) @ [1, 1j]
    for step, gap in enumerate(np.diff(times), 1):
        kept = np.exp(-gap / durations)
        series[step] = kept * series[step - 1] + np.sqrt(1 - kept**2) * series[step]
    return series


def _waves(rng, length, stretch):
    """Wave vectors of a field with a random, power-law roughness."""
    freedom = _between(rng, 0.7, 8)
    return rng.normal(size=(_WAVES, 2)) @ stretch / length / np.sqrt(rng.chisquare(freedom, (_WAVES, 1)) / freedom)


def _terrain(rng, places, length, stretch):
    return np.cos(places @ _waves(rng, length, stretch).T + rng.uniform(0, 7, _WAVES)).sum(1) / np.sqrt(_WAVES / 2)


def _weather(rng, places, times, length, stretch):
    """Small features die sooner than large ones, and all drift with one wind."""
    waves, duration = _waves(rng, length, stretch), _between(rng, 0.7, 15)
    wind = rng.normal(size=2) * length / duration * rng.uniform(0, 1)
    series = _memory(rng, times, duration / (1 + np.hypot(*waves.T) * length) ** rng.uniform(0, 1))
    return ((series * np.exp(-1j * np.outer(times, waves @ wind))) @ np.exp(1j * waves @ places.T)).real / _WAVES**0.5


def simulate(seed: int) -> Network:
    rng, flaws = np.random.default_rng(seed), []

    def has(flaw, chance):
        flaws.extend([flaw] * (present := bool(rng.random() < chance)))
        return present

    known, steps = (round(_between(rng, *span)) for span in _SIZES[seed % len(_SIZES)])
    count = known + UNSEEN
    places = rng.random((count, 2))
    if has("towns", 0.4):
        near = rng.random(count) < 0.6
        places[near] = rng.random((5, 2))[rng.integers(5, size=near.sum())] + 0.03 * rng.normal(size=(near.sum(), 2))
    if has("twins", 0.25):
        places[: known // 4] = places[known // 4 : 2 * (known // 4)] + 1e-4 * rng.normal(size=(known // 4, 2))
    times = np.arange(steps + AHEAD, dtype=float)
    if steps < 60 and has("uneven", 0.6):
        times = np.cumsum(rng.gamma(3, 1 / 3, len(times)))
    elif has("outage", 0.2):
        times[steps // 2 :] += steps // 4

    angle, length = rng.uniform(0, np.pi), _between(rng, 0.15, 1.2)
    stretch = np.diag([_between(rng, 0.5, 1), 1]) @ [[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]
    field = _weather(rng, places, times, length, stretch)
    field += _between(rng, 0.2, 1.5) * _terrain(rng, places, _between(rng, 0.1, 1), stretch)
    field += _between(rng, 0.1, 1) * _memory(rng, times, np.array([_between(rng, 3, 100)])).real
    if has("cycle", 0.4):
        size = _between(rng, 0.3, 2) * (1 + 0.3 * _terrain(rng, places, length, stretch))
        field += size * np.cos(2 * np.pi * times / _between(rng, 7, max(steps / 4, 8)))[:, None]
    if has("offsets", 0.8):
        field += _between(rng, 0.1, 0.7) * rng.standard_t(5, count)
    if has("drifts", 0.5):
        field += _between(rng, 0.05, 0.4) * _memory(rng, times, np.full(count, _between(rng, 2, 50))).real
    if has("hills", 0.4):  # part of the map is far rougher than the rest
        hilly = 1 / (1 + np.exp(-3 * _terrain(rng, places, 0.6, stretch)))
        field += hilly * _between(rng, 0.3, 1) * (rng.normal(size=count) + _weather(rng, places, times, 0.1, stretch))
    if has("plume", 0.2):  # something new begins in one corner
        near = np.exp(-(((places - places[0]) / _between(rng, 0.1, 0.3)) ** 2).sum(1))
        field += _between(rng, 1, 6) * np.outer(np.arange(len(times)) > rng.uniform(0.3, 0.9) * steps, near)
    height = None
    if seed % 3 == 2:  # a known height, whose effect bends, and changes with time and place; from a stream of its own
        own = np.random.default_rng([seed, 1])
        height = np.exp(0.5 * _terrain(own, places, _between(own, 0.02, 0.3), stretch))
        lapse = 1 + _between(own, 0.1, 1) * _weather(own, places, times, _between(own, 0.5, 5), stretch)
        field += _between(own, 0.3, 3) * lapse * (height + own.normal() * np.exp(-2 * height))
        flaws.append("height")
    if has("gains", 0.5):
        field *= np.exp(0.15 * rng.normal(size=count))
    levels = _between(rng, 0.05, 0.5) * np.exp(0.6 * has("levels", 0.7) * rng.normal(size=count))
    field += levels * rng.standard_t(8, field.shape)

    kind = str(rng.choice(["plain", "dust", "rain"], p=[0.55, 0.3, 0.15]))
    field = (field - field.mean()) / field.std()
    if kind == "dust":
        field = np.round(20 * np.exp(rng.uniform(0.4, 1) * field))
    elif kind == "rain":
        field = np.round((field - rng.uniform(0, 0.9)).clip(0) ** 1.6 * 3, 1)
    if has("wild", 0.3):  # only where the fit sees them
        wild = rng.random((steps, known)) < _between(rng, 0.001, 0.02)
        field[:steps, :known] += wild * field.std() * _between(rng, 5, 100) * rng.exponential(size=wild.shape)
    gone = np.zeros(field.shape, bool)
    if has("dropouts", 0.6):
        gone |= rng.random(field.shape) < rng.uniform(0.02, 0.5)
    if has("gaps", 0.6):
        first, spell = rng.uniform(-0.3, 1, count) * steps, rng.uniform(0, 0.7, count) * steps
        gone |= (np.arange(len(times))[:, None] > first) & (np.arange(len(times))[:, None] < first + spell)
    gone[0, :known] &= ~gone[:steps, :known].all(0)
    gone[:, known:] = False
    return Network(*(1e5 * places.T), times, np.where(gone, np.nan, field), kind, tuple(flaws), height=height)


def trial(network: Network, transform: str | None = "auto") -> Trial:
    known = len(network.x) - network.unseen
    past, future = network.readings[:-AHEAD], network.readings[-AHEAD:, :known]

    def predict(sites, times):
        site, when = (each.ravel() for each in np.meshgrid(np.arange(len(network.x))[sites], times))
        return result.predict(x=network.x[site], y=network.y[site], time=when, **network.covariates(site))

    def errors(truth, *guesses):
        misses = np.array([np.ravel(guess - truth) for guess in guesses])
        return misses[:, np.isfinite(misses).all(0)]

    with warnings.catch_warnings(action="ignore", category=UserWarning):
        began = time.process_time()
        result = nd.fit(network.samples(), transform=transform, progress=False)
        seconds = time.process_time() - began
        there = predict(slice(known, None), network.times[:-AHEAD])
        ahead = predict(slice(known), network.times[-AHEAD:]).value.values.reshape(future.shape)
    step, site = np.nonzero(np.isfinite(past))
    places = embed(network.x[site], network.y[site], network.geographic)
    rivals = interpolate(places, step, past[step, site], site >= known)
    truth, seen = past[:, known:].ravel(), past[:, :known]
    truth, there = truth[np.isfinite(truth)], there.isel(point=np.isfinite(truth))
    last = seen[len(seen) - 1 - np.isfinite(seen[::-1]).argmax(0), np.arange(known)]
    return Trial(
        space=errors(truth, there.value.values, *rivals.values()),
        ahead=errors(future, ahead, last, np.nanmean(seen, axis=0)),
        covered=(there.low.values <= truth) & (truth <= there.high.values),
        seconds=seconds,
    )


def score(trials: list[Trial], power: int) -> dict[str, float]:
    """Of all the trials' readings together. `power` is 2 for root mean squares, and 1 for mean absolute errors."""

    def ratio(errors):
        ours, *rivals = np.mean(np.abs(errors) ** power, axis=1) ** (1 / power)
        return float(ours / min(rivals)) if min(rivals) > 0 else 1.0

    space, ahead, covered, seconds = (np.hstack(column) for column in zip(*trials, strict=True))
    return {"space": ratio(space), "ahead": ratio(ahead), "cover": covered.mean(), "seconds": seconds.mean()}


def main(first: int = 0, count: int = 40) -> None:
    rows = []
    for seed in range(first, first + count):
        network = simulate(seed)
        rows.append(score([trial(network)], power=2 if network.kind == "plain" else 1))
        shape = f"{network.readings.shape[1] - UNSEEN:3} × {len(network.times) - AHEAD:<4}"
        figures = "  ".join(f"{name} {value:.3f}" for name, value in rows[-1].items())
        print(f"{seed:3}  {shape} {network.kind:5}  {figures}  {' '.join(network.flaws)}", flush=True)
    for name in rows[0]:
        values = np.array([row[name] for row in rows])
        print(f"{name:8} median {np.median(values):.3f}, from {values.min():.3f} to {values.max():.3f}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
