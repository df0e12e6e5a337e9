"""Seeded, random fields whose eigenvalues are known, read in every way that `fit` takes.

    python benchmarks/spectrum_suite.py [FIRST_SEED [COUNT]]

A field is up to four lines that grow, decay, are steady or real, beside a continuum that may be red, peaked or stormy.
`missed` counts true lines with none found within half a cycle, `false` the other lines found, and `grows` those of
them that grow. `pull` is the largest error of a found rate in its own error bars. `ahead` is the error of the forecast
of the next fifth of the record, over that of the true lines alone, and `cover` the share that the intervals hold.
"""

import sys
import time
import warnings

import numpy as np
from scipy.signal import lfilter

import ndmd_fast as nd

_LAYOUTS = ("stations", "series", "frames", "gappy", "moving", "campaigns", "uneven")
_CONTINUA = ("none", "red", "peaked", "stormy", "none")


def _between(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _eigenvalues(rng, steps, steady):
    """Per record, and at least a cycle and a half apart."""
    omega = 10 * (1 + rng.choice(min(steps // 6, 60), rng.integers(5), replace=False)) + rng.uniform(0, 5)
    alpha = rng.choice([0, 0, 0] if steady else [0, -1, 1], len(omega)) * rng.uniform(1, 4, len(omega))
    omega[:1] *= steady or alpha[:1].sum() == 0 or rng.random() < 0.6
    return alpha + 1j * omega


def _course(rng, kind, steps, count):
    """Complex series of unit variance, on a grid four times as fine as the steps."""
    pole = np.exp((-1 / _between(rng, 2, max(steps / 25, 3)) + 1j * rng.uniform(0.2, 1.2) * (kind == "peaked")) / 4)
    shocks = rng.normal(size=(count, 8 * steps, 2)) @ [1, 1j]
    if kind == "stormy":
        shocks *= np.exp(0.8 * np.interp(np.arange(8 * steps), np.linspace(0, 8 * steps, 30), rng.normal(size=30)))
    series = lfilter([1], [1, -pole], shocks)[:, 2 * steps :]
    return series / series[:, : 4 * steps].std() * (kind != "none")


def simulate(seed):
    """The readings, the true eigenvalues, and functions of (x, y, t) for the lines and for new readings."""
    rng, layout, kind = np.random.default_rng(seed), _LAYOUTS[seed % 7], _CONTINUA[seed % 5]
    steps = round(_between(rng, 50, 150 if layout in ("frames", "moving", "uneven") else 600))
    rates, courses = _eigenvalues(rng, steps, layout == "campaigns"), _course(rng, kind, steps, 12)
    waves, noise, rough = rng.normal(size=(3, 16)) * [[3], [3], [9]], _between(rng, 0.02, 0.3), _between(rng, 0.1, 0.5)
    sizes = rng.uniform(0.7, 2, len(rates)) / np.sqrt(np.exp(2 * np.outer(np.linspace(0, 1), rates.real)).mean(0))
    jump = rng.uniform(20, 3000) * (layout == "campaigns")

    def shapes(x, y):
        return np.exp(1j * (np.c_[x, y, np.ones_like(x)] @ waves))

    def lines(x, y, t):
        return (shapes(x, y)[:, : len(rates)] * sizes * np.exp(np.outer(t, rates))).real.sum(1)

    def readings(x, y, t):
        ticks = 4 * steps * np.where(t > 0.5, t - jump, t)
        moving = np.transpose([np.interp(ticks, np.arange(6 * steps), course) for course in courses])
        return (
            lines(x, y, t)
            + rough * (shapes(x, y)[:, 4:] * moving).real.sum(1) / 6**0.5
            + noise * rng.normal(size=len(t))
        )

    times = np.sort(rng.random(steps)) if layout == "uneven" else np.arange(steps) / steps
    x, y = rng.random((2, 1 if layout == "series" else round(_between(rng, 5, 40))))
    if layout == "frames":
        x, y = np.mgrid[0:1:16j, 0:1:12j].reshape(2, -1)
    jump = round(jump * steps) / steps
    x, y, t = (axis.ravel() for axis in np.broadcast_arrays(x, y, (times + jump * (times > 0.5))[:, None]))
    if layout == "moving":
        x, y, t = rng.random((3, 40 * steps))
    if layout == "gappy":
        x, y, t = np.array([x, y, t])[:, rng.random(len(t)) < 0.6]
    return (
        nd.Samples(x=x, y=y, time=t, value=readings(x, y, t)),
        rates,
        lines,
        readings,
        f"{layout:9} {kind:6} {steps:3}",
    )


def trial(seed):
    data, rates, lines, readings, title = simulate(seed)
    began, rng = time.process_time(), np.random.default_rng(0)
    result = nd.fit(data, progress=False)
    seconds, spectrum = time.process_time() - began, result.spectrum.dropna("mode", subset=["alpha_error"])
    found, errors = (
        spectrum[f"alpha{end}"].values + 1j * spectrum[f"omega{end}"].fillna(1).values for end in ("", "_error")
    )
    misses = np.subtract.outer(found, rates)
    near = np.abs(misses) < np.pi
    pulls = np.maximum(np.abs(misses.real / errors.real[:, None]), np.abs(misses.imag / errors.imag[:, None]))
    rows = rng.integers(len(data), size=600)
    x, y, t = data.x[rows], data.y[rows], data.time.max() + rng.uniform(0, 0.2, 600)
    truth, guess = readings(x, y, t), result.predict(x=x, y=y, time=t)
    return f"{title} {len(rates)} lines", {
        "missed": (~near.any(0)).sum(),
        "false": len(found) - near.any(0).sum(),
        "grows": (found.real[~near.any(1)] > 0).sum(),
        "pull": pulls[near].max(initial=0),
        "ahead": np.linalg.norm(guess.value - truth) / np.linalg.norm(lines(x, y, t) - truth),
        "cover": float(((guess.low < truth) & (truth < guess.high)).mean()),
        "seconds": seconds,
    }


def main(first: int = 0, count: int = 70) -> None:
    rows = []
    warnings.simplefilter("ignore", UserWarning)
    for seed in range(first, first + count):
        title, figures = trial(seed)
        rows.append(figures)
        print(f"{seed:3}  {title}  " + "  ".join(f"{name} {value:.3g}" for name, value in figures.items()), flush=True)
    for name in rows[0]:
        values = np.array([row[name] for row in rows])
        print(f"{name:8} mean {values.mean():.3f}, median {np.median(values):.3f}, at most {values.max():.3f}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
