"""The observed times: their step, the stretches that long gaps part them into, and even ticks beside them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

_LONGEST_GAP = 8  # steps. To the basis in time, a longer gap is this long.
_MOST_DENSE_TIMES = 512  # A longer even record is transformed as if its long gaps were not there.
_MOST_EMPTY = 3.0  # A record is parted at its longest gaps until it is at most this many times as long as its readings.


def even_grid(times: np.ndarray) -> tuple[np.ndarray, float, float]:
    """Rising times moved to the even grid of their usual gap, its step, and the longest move in steps."""
    if len(times) == 1:
        return times, 1.0, 0.0
    gaps = np.diff(times)
    step = float(np.median(gaps))
    usual = gaps[np.abs(gaps - step) <= 0.25 * step]
    ticks = np.r_[0, np.cumsum(np.round(gaps / (usual.mean() if len(usual) else step)))]
    step = (times[-1] - times[0]) / ticks[-1]
    moved = times[0] + step * ticks
    return moved, step, float(np.abs(times - moved).max() / step) if np.diff(ticks).min() > 0 else np.inf


@dataclass(frozen=True, eq=False)
class Clock:
    """Attributes:
    times: (T,) distinct and rising, on about [0, 1].
    weights: (T,) each one's share of the data's weight, with a mean of one.
    size: How many functions of time the data can tell apart; at most T.
        cycles: Angular frequencies at which a line is to be expected, the likeliest first.
    """

    times: np.ndarray
    weights: np.ndarray
    size: int
    cycles: Sequence[float] = ()

    @classmethod
    def of(
        cls, times: np.ndarray, weights: np.ndarray | None = None, size: int | None = None, cycles: Sequence[float] = ()
    ) -> "Clock":
        weights = np.ones(len(times)) if weights is None else weights / weights.mean()
        return cls(times, weights, min(len(times), size or len(times)), cycles)

    @cached_property
    def even(self) -> bool:
        """Whether each time is resolved, and lies on one even grid, which may have gaps."""
        return self.size == len(self.times) and even_grid(self.times)[2] < 1e-3

    @cached_property
    def step(self) -> float:
        """The even grid's, or else the time that falls to each function once long gaps are cut short."""
        if self.even:
            return even_grid(self.times)[1]
        gaps, step = np.diff(self.times), np.inf
        for _ in range(64):
            step = float(gaps.clip(max=_LONGEST_GAP * step).sum() / max(self.size - 1, 1))
        return step

    @cached_property
    def elapsed(self) -> np.ndarray:
        """(T,) steps since the first time, with long gaps cut short."""
        return np.r_[0, np.cumsum((np.diff(self.times) / self.step).clip(max=_LONGEST_GAP))]

    @cached_property
    def stretches(self) -> np.ndarray:
        """(K, 2) the first and the last time of each part of the record. Most records are one."""
        gaps = np.diff(self.times)
        ranked = np.sort(gaps)
        longest = ranked[np.cumsum(ranked) <= _MOST_EMPTY * self.step * self.elapsed[-1]].max(initial=0)
        last = np.flatnonzero(gaps > max(1.001 * longest, _LONGEST_GAP * self.step))
        return np.c_[self.times[np.r_[0, last + 1]], self.times[np.r_[last, -1]]]

    @property
    def gaps(self) -> np.ndarray:
        """(K − 1, 2) the start and the end of what lies between the stretches."""
        return self.stretches.ravel()[1:-1].reshape(-1, 2)

    @cached_property
    def rows(self) -> np.ndarray:
        """The numbers of enough of the times to hold every function."""
        return np.unique((2 * self.elapsed).round() if len(self.times) > 2 * self.size else self.times, True)[1]

    @cached_property
    def ticks(self) -> np.ndarray:
        """Times on an even grid, each within a step of a reading."""
        if self.even:
            return self.times
        steps = (self.times - self.times[0]) / self.step
        return self.times[0] + self.step * np.unique(np.r_[np.floor(steps + 0.3), np.ceil(steps - 0.3)])

    @cached_property
    def ages(self) -> np.ndarray:
        """For each tick, how many go before it without a gap."""
        number = np.arange(len(self.ticks))
        return number - np.maximum.accumulate(number * np.r_[True, np.diff(self.ticks) > 1.5 * self.step])

    def on_ticks(self, series: np.ndarray) -> np.ndarray:
        """Series (rows, n) at the ticks."""
        return series if self.even else self._interpolation @ series

    @cached_property
    def _interpolation(self) -> np.ndarray:
        """By a Matérn process, whose nugget keeps readings that all but coincide from making steep slopes."""
        known = self.times[self.rows]
        lags = (np.abs(np.subtract.outer(times, known) / self.step).clip(max=50) for times in (known, self.ticks))
        own, cross = ((1 + lag + lag**2 / 3) * np.exp(-lag) + 1 for lag in lags)
        return np.linalg.solve(own + 2e-3 * np.eye(len(own)), cross.T).T

    @cached_property
    def cosines(self) -> np.ndarray | None:
        """(T, size) cosines of rising frequency times the root of the weights, made orthonormal in that order.

        None if they are those of the discrete cosine transform.
        """
        gaps = np.diff(self.elapsed).round()
        unbroken = (gaps == 1) | ((gaps == _LONGEST_GAP) & (len(gaps) > _MOST_DENSE_TIMES))
        if self.even and unbroken.all() and np.ptp(self.weights) < 1e-9:
            return None
        angles = np.pi * (self.elapsed + 0.5) / (self.elapsed[-1] + 1)
        cosines = np.linalg.qr(np.sqrt(self.weights)[:, None] * np.cos(np.outer(angles, np.arange(self.size))))[0]
        return cosines * np.sign(cosines[:, 0].sum())
