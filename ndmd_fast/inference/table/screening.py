"""A first look at a table, before there is a prior: a rough filling, gross errors, and rare but real events."""

import numpy as np

from ndmd_fast.inference.table.settings import SETTINGS
from ndmd_fast.priors.covariance import distances


def screen(values: np.ndarray, places: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A full table by median polish, the extra variance of the gross errors, and the readings of events."""
    # A station may give a missing-value code more often than not, so its own median cannot be the first judge.
    level = _medians(values.reshape(-1, 1), 0)
    gross = _stands_out(values - level, SETTINGS.gross) & ~_is_witnessed(values - level, values, places)
    sound = np.where(gross, np.nan, values)
    by_station = _medians(sound, 0)
    for _ in range(2):
        by_time = _medians(sound - by_station, 1)
        by_station = _medians(sound - by_time, 0)
    rough, departure = by_time + by_station, sound - by_station
    events = _stands_out(departure, SETTINGS.rare) & _is_witnessed(departure, values, places)
    gross |= _stands_out(sound - rough, SETTINGS.gross) & ~events
    return np.where(np.isnan(values) | gross, rough, values), np.where(gross, (values - rough) ** 2, 0), events


def _stands_out(departures: np.ndarray, times: float) -> np.ndarray:
    sizes = np.abs(departures)
    return sizes > times * (np.quantile(sizes[sizes > 0], 0.75) if (sizes > 0).sum() >= 20 else np.inf)


def _is_witnessed(departures: np.ndarray, values: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Whether a neighbour departs the same way. One with the very same value more likely shares a code."""
    witnessed = np.zeros(values.shape, bool)
    for near in np.argsort(distances(places, places), axis=1).T[1 : 1 + SETTINGS.witnesses]:
        witnessed |= (departures[:, near] * departures > SETTINGS.least_support * departures**2) & (
            values[:, near] != values
        )
    return witnessed


def _medians(values: np.ndarray, axis: int) -> np.ndarray:
    """Of the entries that are not NaN; zero where there are none."""
    ranked, counts = np.sort(values, axis), (~np.isnan(values)).sum(axis, keepdims=True)
    return np.nan_to_num(sum(np.take_along_axis(ranked, place // 2, axis) for place in (counts - 1, counts)) / 2)
