"""The user's times on the model's clock, and how finely the data resolve them."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ndmd_fast.priors.clock import Clock

_MOST_FUNCTIONS = 850
# The day, the year and the week, with overtones; then the principal tides of the moon: M2, N2, O1 and K1.
_CALENDAR_HOURS = (24, 12, 8765.82, 8, 4382.91, 168, 6, 84, 2921.94, 12.4206012, 12.6583475, 25.8193417, 23.9344696)
_MOST_FRAMES = 20_000
_TICKS = 16_383  # More distinct times than `_MOST_FRAMES` are rounded to this many steps.


@dataclass(frozen=True)
class Timeline:
    """Distinct times on [0, 1], the one that each given time falls on, and the map back to the user's times."""

    times: np.ndarray
    frame_index: np.ndarray
    start: float
    span: float
    epoch: str | None

    @classmethod
    def of(cls, time: np.ndarray) -> Timeline:
        epoch = None
        if time.dtype.kind == "M":
            first = time.min().astype("datetime64[s]")
            # Microseconds reach further than the 292 years of nanoseconds.
            epoch, time = str(first), (time.astype("datetime64[us]") - first) / np.timedelta64(3600, "s")
        start, span = float(time.min()), float(np.ptp(time)) or 1.0
        times, frame_index = np.unique((time - start) / span, return_inverse=True)
        if len(times) > _MOST_FRAMES:
            step = Clock.of(times, size=_TICKS + 1).step
            times, tick = np.unique(np.round(times / step) * step, return_inverse=True)
            frame_index = tick[frame_index]
        return cls(times, frame_index, start, span, epoch)

    def clock(self, size: int, weights: np.ndarray | None = None) -> Clock:
        totals = np.bincount(self.frame_index, weights, len(self.times))
        return Clock.of(self.times, np.where(totals > 0, totals, totals[totals > 0].min()), size, self.cycles)

    def take(self, rows: np.ndarray) -> Timeline:
        """For some of the samples. All the times stay, so that channels with gaps of their own share one basis."""
        return replace(self, frame_index=self.frame_index[rows])

    @property
    def cycles(self) -> list[float]:
        """If the times are dates: the angular frequencies of the sun, the week and the moon."""
        return [2 * np.pi * self.span / hours for hours in _CALENDAR_HOURS if self.epoch]

    def functions(self, measurements: int, places: int) -> int:
        """One for each time, unless the data are too thin to tell so many apart, or memory forbids."""
        supported = max(4 * measurements ** (1 / 3), 3.3 * measurements / places)
        affordable = min(8e6 / len(self.times), max(24, 1.3e7 / places))
        return int(min(len(self.times), _MOST_FUNCTIONS, supported, affordable))
