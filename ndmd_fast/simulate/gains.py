"""Station gains: what the atmosphere and each telescope do to a signal."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ndmd_fast.errors import InputError
from ndmd_fast.simulate.checks import require_non_negative, require_positive

_STREAM = 1  # keeps the gains independent of the noise that the same seed draws


@dataclass(frozen=True)
class GainErrors:
    """Standard deviations of the station gains' errors: one number, or one for each station by name.

    offset: the part of the log-amplitude that is constant over the observation.
    drift: the part of the log-amplitude that varies, with correlation time `drift_hours`.
    phase_rad: the phase, drawn afresh at every time stamp; infinity gives arbitrary phases.
    """

    offset: float | Mapping[str, float] = 0.1
    drift: float | Mapping[str, float] = 0.05
    drift_hours: float = 0.25
    phase_rad: float = math.inf

    def __post_init__(self) -> None:
        require_positive(drift_hours=self.drift_hours)
        require_non_negative(phase_rad=None if self.phase_rad == math.inf else self.phase_rad)
        for name, spread in (("offset", self.offset), ("drift", self.drift)):
            for value in spread.values() if isinstance(spread, Mapping) else [spread]:
                require_non_negative(**{name: value})

    def draw(self, hours: np.ndarray, stations: Sequence[str], seed: int = 0) -> np.ndarray:
        """Complex gains (time, station). `observe` applies those of its sorted times and station names."""
        rng = np.random.default_rng([seed, _STREAM])
        offset = rng.normal(size=len(stations)) * _by_station(self.offset, stations)
        drift = rng.normal(size=(len(hours), len(stations)))
        for index, memory in enumerate(np.exp(-np.diff(hours) / self.drift_hours), start=1):
            drift[index] = memory * drift[index - 1] + math.sqrt(1 - memory**2) * drift[index]
        if self.phase_rad == math.inf:
            phase = rng.uniform(-np.pi, np.pi, drift.shape)
        else:
            phase = rng.normal(0, self.phase_rad, drift.shape)
        return np.exp(offset + drift * _by_station(self.drift, stations) + 1j * phase)


def _by_station(spread: float | Mapping[str, float], stations: Sequence[str]) -> np.ndarray:
    if not isinstance(spread, Mapping):
        return np.full(len(stations), spread)
    if missing := [str(name) for name in stations if name not in spread]:
        raise InputError(f"the gain errors leave out {', '.join(missing)}; name every station, or give one number")
    return np.array([spread[name] for name in stations])
