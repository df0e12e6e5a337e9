"""Which samples `holdout` hides, so that the error at them is the error in the data's own gaps; and its scores."""

from __future__ import annotations

from typing import cast

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from ndmd_fast.data import Samples
from ndmd_fast.fields.interpolators import interpolate
from ndmd_fast.fields.layout import Layout, unwrap_longitudes
from ndmd_fast.fields.outcome import choose_left_out, holdout_scores, rms
from ndmd_fast.fields.tabulation import find_stations
from ndmd_fast.fields.timeline import Timeline
from ndmd_fast.priors.covariance import embed
from ndmd_fast.result.channels import stacked_rows
from ndmd_fast.subject import Options

_PROBES = 2000
_FEWEST_BLOCKS = 4  # that are hidden
_LEAST_GAPS = 0.02  # of a grid's cells; with fewer it counts as whole


def hidden_samples(data: Samples, options: Options) -> np.ndarray:
    """Whole stations; on a grid, the gaps of other frames; along tracks, blocks of space and time."""
    first, station = find_stations(data.x, data.y, data.geographic)
    timeline, rng = Timeline.of(data.time), np.random.default_rng([options.seed, 1])
    layout, share = Layout(data, timeline.frame_index, rows=1), cast(float, options.holdout)
    cells = len(np.unique(timeline.frame_index * len(first) + station))
    if layout.kind == "grid" and cells < (1 - _LEAST_GAPS) * len(first) * len(timeline.times):
        hidden = _borrowed_gaps(data, timeline.frame_index, station, share, rng)
    elif layout.kind == "scattered" and not layout.has_stations:
        x = unwrap_longitudes(data.x)[0] if data.geographic else data.x
        hidden = _blocks(np.c_[x, data.y, timeline.times[timeline.frame_index]], share, rng)
    else:
        hidden = np.zeros(len(data), bool)
    return hidden if 0 < hidden.sum() < len(data) else choose_left_out(len(first), options, "stations")[station]


def _borrowed_gaps(
    data: Samples, frame: np.ndarray, cell: np.ndarray, share: float, rng: np.random.Generator
) -> np.ndarray:
    """Lay the gaps of one frame on another, as its clouds might have lain, until the share is hidden."""
    rows = np.split(np.argsort(frame, kind="stable"), np.cumsum(np.bincount(frame))[:-1])
    hidden, wanted = np.zeros(len(data), bool), round(share * len(data))
    order = rng.permutation(len(rows))
    for own, donor in zip(order, np.roll(order, 1), strict=True):
        under = rows[own][~np.isin(cell[rows[own]], cell[rows[donor]])]
        if len(under) >= wanted:  # one side of them, so that they stay in one piece
            under = under[np.argsort(np.c_[data.x[under], data.y[under]] @ rng.normal(size=2))[:wanted]]
        hidden[under], wanted = True, wanted - len(under)
    return hidden


def _blocks(points: np.ndarray, share: float, rng: np.random.Generator) -> np.ndarray:
    """The smallest blocks that leave the hidden samples as far from the rest as a typical point of the map is."""
    points = (points - points.min(0)) / np.where(np.ptp(points, axis=0), np.ptp(points, axis=0), 1)
    # Points between the data's own, since the corners of their box may be land, or beyond a satellite's reach.
    probes = points[rng.integers(len(points), size=(_PROBES, 3)), np.arange(3)]
    gap, hidden = np.median(KDTree(points).query(probes)[0]), np.zeros(len(points), bool)
    for count in np.geomspace(len(points), min(_FEWEST_BLOCKS / share, len(points)), 12).round().astype(int):
        block = KDTree(points[rng.permutation(len(points))[:count]]).query(points)[1]
        hidden = block < max(round(share * count), 1)
        if hidden.all() or np.median(KDTree(points[~hidden]).query(points[hidden][:_PROBES])[0]) >= 0.9 * gap:
            break
    return hidden


def holdout_table(data: Samples, out: np.ndarray, predictions: np.ndarray) -> xr.Dataset:
    """From the value, and the low and the high end of its interval, at the rows left `out`: (channel, 3, n)."""
    if not data.channel_names:
        return _table(data, out, predictions[0])
    tables = {}
    for name, own in zip(data.channel_names, predictions, strict=True):
        if out[seen := ~np.isnan(data.in_channel(name, data.value))].any():
            tables[name] = _table(data.channel(name), out[seen], own[:, seen[out]])
    table = stacked_rows(tables)
    if len(set(data.variables.values())) < 2:  # in one unit, they have scores in common too
        baseline = np.concatenate([np.full(t.attrs["samples"], t.attrs["baseline_rmse"]) for t in tables.values()])
        table.attrs |= _scores(table, baseline)
    return table


def _table(data: Samples, out: np.ndarray, predictions: np.ndarray) -> xr.Dataset:
    places, frame = embed(data.x, data.y, data.geographic), np.unique(data.time, return_inverse=True)[1]
    columns = {name: getattr(data, name)[out] for name in ("x", "y", "time", "value")}
    columns |= dict(zip(("prediction", "low", "high"), predictions, strict=True))
    columns |= interpolate(places, frame, data.value, out)
    table = xr.Dataset({name: ("sample", values) for name, values in columns.items()})
    # The mean of the others at that time, or of them all if none shares it.
    counts = np.bincount(frame, ~out)
    means = np.where(counts > 0, np.bincount(frame, ~out * data.value) / counts.clip(min=1), data.value[~out].mean())
    return table.assign_attrs(_scores(table, (means[frame] - data.value)[out]))


def _scores(table: xr.Dataset, baseline: np.ndarray) -> dict[str, float]:
    """With the coverage of the intervals; and the errors of the other methods, if nearly all the samples have them."""
    value, low, high = (table[name].values for name in ("value", "low", "high"))
    scores = holdout_scores(table["prediction"].values - value, baseline)
    scores["stations"] = len(np.unique(table["x"].values + 1j * table["y"].values))
    if np.isfinite(low).all():
        scores["coverage"] = float(np.mean((low <= value) & (value <= high)))
    if (shared := np.isfinite(table["kriging"].values)).mean() > 0.95:
        for method in ("inverse_distance", "kriging"):
            errors = (table[method].values - value)[shared]
            scores |= {f"{method}_rmse": rms(errors), f"{method}_mae": float(np.abs(errors).mean())}
    return scores
