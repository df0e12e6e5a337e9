"""Thirty-day forecasts at two real tide gauges, beside UTide's. Prints the table of docs/sensors.md.

    NDMD_TEST_DATA=FOLDER python benchmarks/real_tides.py [FIGURE.png]

It needs utide. FOLDER/fields/dutch_tides.npz holds `x`, `y`, hourly `time` and `value` (time, gauge) in cm.
"""

import os
import sys
from pathlib import Path

import numpy as np
import utide
from matplotlib.figure import Figure

import ndmd_fast as nd

_AHEAD = 720  # hours
_ORIGINS = {30: range(4000, 25_000, 4000), 90: range(9000, 25_000, 5000), 365: (14_000, 24_000)}  # for days of data


def forecast(stored, time, past, future):
    """The value and the ends of its 90 % interval, each (time, gauge)."""
    place = {"x": stored["x"], "y": stored["y"]}
    data = nd.Samples(**place, time=time[past, None], value=stored["value"][past], geographic=True)
    where = {name: np.tile(axis, _AHEAD) for name, axis in place.items()}
    found = nd.fit(data, progress=False).predict(**where, time=np.repeat(time[future], len(stored["x"])))
    return [found[name].values.reshape(_AHEAD, -1) for name in ("value", "low", "high")]


def harmonic_analysis(stored, time, past, future):
    options = {"lat": 51.5, "trend": False, "conf_int": "none", "verbose": False}
    fits = (utide.solve(time[past], level.astype(float), **options) for level in stored["value"][past].T)
    return np.transpose([utide.reconstruct(time[future], fit, min_SNR=0, min_PE=0, verbose=False).h for fit in fits])


def draw(path, truth, ours, rival):
    figure, days = Figure((9, 4), layout="constrained"), np.arange(_AHEAD) / 24
    level, error = figure.subplots(2, sharex=True)
    level.plot(days, truth, color="0.6", linewidth=1.6, label="measured")
    level.plot(days, ours, linewidth=0.6, label="forecast")
    for name, guess in (("ndmd_fast", ours), ("UTide", rival)):
        error.plot(days, guess - truth, linewidth=0.7, label=name)
    level.set(ylabel="level (cm)")
    error.set(xlabel="days after the data", ylabel="error (cm)")
    for axes in (level, error):
        axes.legend(ncols=2, loc="upper right")
    figure.savefig(path, dpi=90)


def main(figure: str | None = None) -> None:
    if not (path := Path(os.environ.get("NDMD_TEST_DATA", "")) / "fields/dutch_tides.npz").is_file():
        sys.exit("set NDMD_TEST_DATA to a folder that holds fields/dutch_tides.npz")
    stored = dict(np.load(path))
    dates = stored["time"].astype("M8[s]")
    print("| Days fitted | Origins | UTide | With dates | With numbers | Coverage |\n" + "|---" * 6 + "|")
    for days, origins in _ORIGINS.items():
        errors, covered = [], []
        for end in origins:
            spans = slice(end - 24 * days, end), slice(end, end + _AHEAD)
            truth, rival = stored["value"][spans[1]], harmonic_analysis(stored, dates, *spans)
            (ours, low, high), (plain, *_) = (forecast(stored, t, *spans) for t in (dates, np.arange(len(dates))))
            errors.append([guess - truth for guess in (rival, ours, plain)])
            covered.append((low <= truth) & (truth <= high))
            if figure and (days, end) == (90, origins[0]):
                draw(figure, truth[:, 0], ours[:, 0], rival[:, 0])
        cells = " | ".join(f"{each:.1f} cm" for each in np.sqrt(np.mean(np.square(errors), axis=(0, 2, 3))))
        print(f"| {days} | {len(origins)} | {cells} | {100 * np.mean(covered):.0f} % |", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
