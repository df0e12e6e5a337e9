"""What a still image has shown of the instrument, and the priors on its gains that follow."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

DRIFT_TERMS = 3  # slow cosines over the window; what changes faster counts as scatter
_DRIFT_RANGE = (0.02, 0.3)  # of a station's log-amplitude


@dataclass(frozen=True)
class Calibration:
    """Log-amplitudes by station: each one's constant `offsets`, and its RMS `wander` about that."""

    resolved_jy: float = 0.0  # flux that only the baselines inside one site see
    offsets: Mapping[str, float] = field(default_factory=dict)
    wander: Mapping[str, float] = field(default_factory=dict)

    def offsets_of(self, stations: Sequence[str]) -> np.ndarray:
        return np.array([self.offsets.get(station, 0.0) for station in stations])

    def wander_of(self, stations: Sequence[str]) -> np.ndarray:
        return np.array([self.wander.get(station, 0.0) for station in stations])

    def slow_widths(self, stations: Sequence[str], prior: np.ndarray, learnt: np.ndarray) -> np.ndarray:
        """(1 + DRIFT_TERMS, S) priors of the offset and the drift. A station that is far off gets room of its own."""
        offset = np.where(learnt, np.maximum(prior, np.abs(self.offsets_of(stations))), prior)
        spectrum = 1 / np.arange(1.0, DRIFT_TERMS + 1) ** 0.5  # between white noise and a random walk
        drift = learnt * self.wander_of(stations).clip(*_DRIFT_RANGE) / np.sqrt(2)  # the other half is scatter
        return np.vstack([offset, np.outer(spectrum / np.linalg.norm(spectrum), drift)])
