"""Station gains: what the atmosphere and each telescope do to a signal."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ndmd_fast.errors import InputError
from ndmd_fast.simulate.checks import require_non_negative, require_positive
from ndmd_fast.simulate.coverage import scan_numbers

_STREAM = 1  # keeps the gains independent of the noise that the same seed draws


@dataclass(frozen=True)
class GainErrors:
    """Standard deviations of the station gains' errors: one number, or one for each station by name.

    offset: the part of the log-amplitude that is constant over the observation.
    drift: the part of the log-amplitude that varies, with correlation time `drift_hours`.
    phase_rad: the phase, drawn afresh at every time stamp; infinity gives arbitrary phases.
    scatter: the part of the log-amplitude that is drawn afresh at every time stamp.
    coherent_scans: draw the phase once for each scan, as in files that have been fringe-fitted.
    worse: factors on the offset, drift and scatter of the stations named, such as {"LMT": 4}.
    """

    offset: float | Mapping[str, float] = 0.1
    drift: float | Mapping[str, float] = 0.05
    drift_hours: float = 0.25
    phase_rad: float = math.inf
    scatter: float | Mapping[str, float] = 0.0
    coherent_scans: bool = False
    worse: Mapping[str, float] = field(default_factory=dict, hash=False)

    def __post_init__(self) -> None:
        require_positive(drift_hours=self.drift_hours)
        require_non_negative(phase_rad=None if self.phase_rad == math.inf else self.phase_rad)
        if not isinstance(self.worse, Mapping):
            raise InputError(f"worse must give a factor for each bad station, as in {{'LMT': 4}}, not {self.worse!r}")
        for name in ("offset", "drift", "scatter", "worse"):
            spread = getattr(self, name)
            for value in spread.values() if isinstance(spread, Mapping) else [spread]:
                require_non_negative(**{name: value})

    def draw(self, hours: np.ndarray, stations: Sequence[str], seed: int = 0) -> np.ndarray:
        """Complex gains (time, station). `observe` applies those of its sorted times and station names."""
        rng = np.random.default_rng([seed, _STREAM])
        offset = rng.normal(size=len(stations)) * _by_station(self.offset, stations)
        drift = rng.normal(size=(len(hours), len(stations)))
        remember(drift, hours, self.drift_hours)
        if self.phase_rad == math.inf:
            phase = rng.uniform(-np.pi, np.pi, drift.shape)
        else:
            phase = rng.normal(0, self.phase_rad, drift.shape)
        if self.coherent_scans:
            phase = phase[scan_numbers(hours)]
        scatter = rng.normal(size=drift.shape) * _by_station(self.scatter, stations)
        if absent := sorted(set(self.worse) - set(stations)):
            raise InputError(
                f"worse names {', '.join(absent)}, but the stations that observe are {', '.join(stations)}"
            )
        factor = np.array([self.worse.get(name, 1.0) for name in stations])
        return np.exp(factor * (offset + drift * _by_station(self.drift, stations) + scatter) + 1j * phase)


def remember(draws: np.ndarray, hours: np.ndarray, memory_hours: float) -> None:
    """Give independent draws (time, ...) an exponential correlation in time, in place. Their variance stays."""
    for index, memory in enumerate(np.exp(-np.diff(hours) / memory_hours), start=1):
        draws[index] = memory * draws[index - 1] + math.sqrt(1 - memory**2) * draws[index]


def _by_station(spread: float | Mapping[str, float], stations: Sequence[str]) -> np.ndarray:
    if not isinstance(spread, Mapping):
        return np.full(len(stations), spread)
    if missing := [str(name) for name in stations if name not in spread]:
        raise InputError(f"the gain errors leave out {', '.join(missing)}; name every station, or give one number")
    return np.array([spread[name] for name in stations])
