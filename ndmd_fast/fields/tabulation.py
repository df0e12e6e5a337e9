"""Samples from fixed stations, arranged as a table of times × stations."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ndmd_fast.fields.timeline import Timeline
from ndmd_fast.inference.table.table import Table
from ndmd_fast.priors.clock import Clock, even_grid
from ndmd_fast.priors.covariance import embed

_LEAST_FILL = 0.08  # An emptier table is learnt too slowly, and holds few readings that share a time.
_COARSENED_FILL, _WELL_FILLED = 0.25, 0.5
_MOST_UNEVEN_TIMES = 1000  # Their basis is a dense matrix. More times are put on an even grid.
_OFF_GRID = 0.02  # of a step
_LONGEST_FILLED_GAP, _SPACERS = 24, 4
_LEAST_NOISE_VARIANCE = 1e-8


@dataclass(frozen=True, eq=False)
class Tabulation:
    """Attributes:
    row, station: Each sample's cell.
    x, y: (P,) the stations' places, as the user gave them.
    origin, axes: The table's places are (embedded − origin) @ axes, and then the covariates' effects.
    repeatability: The variance between readings that share a cell, which the table's means have lost.
    """

    table: Table
    row: np.ndarray
    station: np.ndarray
    x: np.ndarray
    y: np.ndarray
    origin: np.ndarray
    axes: np.ndarray
    repeatability: float


def find_stations(x: np.ndarray, y: np.ndarray, geographic: bool, *others: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first sample of each distinct place, and each sample's place. Places may differ in `others` too."""
    station = np.unique(x % 360 if geographic else x, return_inverse=True)[1]
    for axis in (y, *others):
        rank = np.unique(axis, return_inverse=True)[1]
        _, first, station = np.unique(station * (rank.max() + 1) + rank, return_index=True, return_inverse=True)
    return first, station


def tabulate(
    x: np.ndarray,
    y: np.ndarray,
    times: np.ndarray,
    values: np.ndarray,
    sigma: np.ndarray | None,
    geographic: bool,
    timeline: Timeline | None = None,
    effects: np.ndarray | None = None,
    coarsen: bool = False,
) -> Tabulation | None:
    """From the model's times and values of order one. None if the samples do not form a table.

    With `coarsen`, stations that seldom report together are given shared times.
    """
    effects = np.zeros((len(x), 0)) if effects is None else effects
    first, station = find_stations(x, y, geographic, *effects.T)
    frames, frame = np.unique(times, return_inverse=True)
    if effects.size and len(frames) > 1 and len(values) < 1.5 * len(first):
        return None  # covariates that change with time make a station of each reading
    if timeline and not np.bincount(timeline.frame_index, minlength=len(timeline.times)).all():
        frames, frame = timeline.times, timeline.frame_index  # with rows that only other channels fill
    if len(values) < _WELL_FILLED * len(frames) * len(first):
        frames, frame = _merge_visits(frames, frame, station)
    if coarsen and 3 <= (readings := len(values) / len(first)) < _LEAST_FILL * len(frames):
        frames, frame = _snapped(frames, frame, Clock.of(frames, size=round(readings / _COARSENED_FILL)).step)
    frames, frame, step, even = _regular_times(frames, frame)
    frames, row, spacers = _with_blank_rows(frames, step) if even else (frames, np.arange(len(frames)), frames < -1)
    row, shape = row[frame], (len(frames), len(first))
    if len(values) < _LEAST_FILL * np.prod(shape):
        return None
    if np.abs(lateness := times - frames[row]).max() > 1e-6 * step:
        values = values - lateness * _slopes(times, values, station, step)

    cell, weights = row * len(first) + station, np.ones(len(values)) if sigma is None else sigma**-2.0
    totals = np.bincount(cell, weights, np.prod(shape))
    with np.errstate(invalid="ignore", divide="ignore"):
        means, variances = np.bincount(cell, weights * values, len(totals)) / totals, (1 / totals).reshape(shape)
    floor, extra = np.zeros(len(first)), None
    if sigma is not None:
        floor = variances.min(0)
        extra = variances - floor
    origin, axes = _frame(embedded := embed(x[first], y[first], geographic), geographic)
    table = Table(
        clock=Clock.of(frames, cycles=timeline.cycles if timeline else ()),
        spacers=spacers,
        values=means.reshape(shape),
        floor=floor + _LEAST_NOISE_VARIANCE,
        extra=extra,
        places=np.c_[(embedded - origin) @ axes, effects[first]],
        same_units=geographic,
    )
    misses = np.abs(values - means[cell])
    repeatability = float(np.mean(misses.clip(max=5 * np.quantile(misses, 0.95)) ** 2))
    return Tabulation(table, row, station, x[first], y[first], origin, axes, repeatability)


def _merge_visits(frames: np.ndarray, frame: np.ndarray, station: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give one time to readings that are far closer in time than a station's own are, such as one round of visits."""
    order = np.lexsort((frame, station))
    gaps = np.diff(frames[frame[order]])[np.diff(station[order]) == 0]
    if not (gaps > 0).any():
        return frames, frame
    cadence = np.median(gaps[gaps > 0])
    group = np.r_[0, np.cumsum(np.diff(frames) > 0.2 * cadence)]
    counts = np.bincount(frame, minlength=len(frames)).clip(1)
    centres = np.bincount(group, counts * frames) / np.bincount(group, counts)
    if np.quantile(np.abs(frames - centres[group])[frame], 0.98) < 0.3 * cadence:
        return centres, group[frame]
    # Clocks that share nothing. A short record can afford finer steps than these.
    if np.ptp(frames) > _MOST_UNEVEN_TIMES / 2 * cadence and len(frame) < _LEAST_FILL * len(frames) * station.max():
        return _snapped(frames, frame, cadence)
    return frames, frame


def _regular_times(frames: np.ndarray, frame: np.ndarray) -> tuple[np.ndarray, np.ndarray, float, bool]:
    """The times, each sample's own, their step, and whether they lie on an even grid."""
    moved, step, off_grid = even_grid(frames)
    long = len(frames) > _MOST_UNEVEN_TIMES
    if off_grid < (0.45 if long else _OFF_GRID):
        return moved, frame, step, True
    step = float(np.median(np.diff(frames)))
    return (*_snapped(frames, frame, step), step, True) if long else (frames, frame, step, False)


def _snapped(frames: np.ndarray, frame: np.ndarray, step: float) -> tuple[np.ndarray, np.ndarray]:
    ticks, tick = np.unique(np.round((frames - frames[0]) / step), return_inverse=True)
    return frames[0] + step * ticks, tick[frame]


def _with_blank_rows(frames: np.ndarray, step: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Times with short outages filled and long ones cut short, the rows of the given ones, and the spacers."""
    ticks = np.round((frames - frames[0]) / step).astype(int)
    blank, spacers = [ticks], [ticks[:0]]
    for last in np.flatnonzero(np.diff(ticks) > 1):
        gap = range(ticks[last] + 1, ticks[last + 1])
        if len(gap) <= _LONGEST_FILLED_GAP:
            blank.append(np.array(gap))
        else:
            spacers.append(np.r_[gap[:_SPACERS], gap[-_SPACERS:]])
    rows = np.sort(np.concatenate(blank + spacers))
    return frames[0] + step * rows, np.searchsorted(rows, ticks), np.isin(rows, np.concatenate(spacers))


def _slopes(times: np.ndarray, values: np.ndarray, station: np.ndarray, step: float) -> np.ndarray:
    """Each reading's rate of change. The harmonic mean of the two sides is not carried away by one outlier."""
    order = np.lexsort((times, station))
    rates = np.diff(values[order]) / np.diff(times[order]).clip(step / 2) * (np.diff(station[order]) == 0)
    before, after, slopes = np.r_[0, rates], np.r_[rates, 0], np.zeros(len(values))
    agree = before * after > 0
    slopes[order[agree]] = 2 * before[agree] * after[agree] / (before + after)[agree]
    return slopes


def _frame(places: np.ndarray, geographic: bool) -> tuple[np.ndarray, np.ndarray]:
    """The centre of the places, and axes there that point up, east and north."""
    centre = places.mean(0)
    if not geographic:
        return centre, np.eye(3)
    longitude = np.arctan2(centre[1], centre[0])
    east = np.array([-np.sin(longitude), np.cos(longitude), 0])
    # A network around the world is stretched, if at all, along the Earth's axis.
    up = centre / length if (length := np.linalg.norm(centre)) > 0.5 else np.cross(east, [0, 0, 1])
    return centre, np.stack([up, east, np.cross(up, east)], axis=1)
