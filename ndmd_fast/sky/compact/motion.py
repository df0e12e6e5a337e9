"""The two models of time: a continuum on a Fourier basis, and the harmonics of one frequency.

Time is counted in windows, from the middle of a night. A pattern that turns at Ω has azimuthal order m at frequency mΩ,
so both give each order its own spectrum, over the waves exp(i(mθ + ωt)) of positive and of negative ω.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from ndmd_fast.ops.graph import Array, phasor
from ndmd_fast.sky.compact.hyperpriors import Hyperparameters

OVERTONES = 1.5  # the link makes further harmonics, and this many times those of the fields are kept
_FREQUENCY_PRIOR = 1.0  # radians in a window, about the frequency that the continuum suggested


def waves(times: np.ndarray, omega: np.ndarray) -> np.ndarray:
    """(..., T, 2K): the cosine and the sine of each frequency (..., K)."""
    angles = times[..., None] * omega[..., None, :]
    return np.stack([np.cos(angles), np.sin(angles)], -1).reshape(*angles.shape[:-1], -1)


@dataclass(frozen=True)
class Continuum:
    harmonics: int
    period: float  # in windows. What lies beyond the window is the forecast
    pace: float  # steps in a window: the unit of time of the hyperpriors

    def slower(self, factor: float) -> "Continuum":
        return replace(self, harmonics=math.ceil(self.harmonics / factor))

    @property
    def omega(self) -> np.ndarray:
        return 2 * np.pi / self.period * np.arange(1, self.harmonics + 1)

    def waves(self, hyper: Hyperparameters, times: np.ndarray) -> np.ndarray:
        return waves(times, self.omega)

    def power(self, hyper: Hyperparameters, orders: np.ndarray) -> Array:
        """(K, ±, orders), summing to one: a Student-t about −mΩ, widened by decay and shear, on a white tail."""
        centre = (hyper("rotation") * orders).stored()
        width = hyper("coherence").reciprocal().square() + (centre * hyper("shear")).square()
        distance = (centre + np.outer(self.omega / self.pace, [1, -1]).reshape(-1, 1)).square() * width.reciprocal()
        power = (1 + distance * (1 / 3)).reciprocal().square().normalised()
        return (power + hyper("white_tail").square() * (0.5 / self.harmonics)).reshape(self.harmonics, 2, -1)

    def log_flux(self, hyper: Hyperparameters, night: int, times: np.ndarray) -> Array:
        """A damped random walk, on more harmonics, with a mean of zero at `times`."""
        finer = self.slower(1 / OVERTONES)
        power = (1 + hyper("flux_coherence").square() * (finer.omega / self.pace) ** 2).reciprocal().normalised()
        size = (power**0.5 * hyper("flux_change")).reshape(-1, 1)
        weights = (size * hyper.graph.normal(f"curve {night}", finer.harmonics, 2)).reshape(-1)
        table = waves(times, finer.omega)
        hyper.record(f"curve mean {night}", (weights * table.mean(0)).sum())
        return (table - table.mean(0)) @ hyper.record(f"curve {night}", hyper.graph.copy(weights))


@dataclass(frozen=True)
class Periodic:
    harmonics: int
    omega: float  # positive for a pattern that turns from north through east

    def waves(self, hyper: Hyperparameters, times: np.ndarray) -> Array:
        if "frequency" not in hyper.recorded:
            hyper.record("frequency", self.omega + _FREQUENCY_PRIOR * hyper.graph.normal("frequency"))
        frequency = Array(hyper.graph, hyper.recorded["frequency"][..., None], 0, 1.0)
        return phasor(frequency * np.outer(times, np.arange(1, self.harmonics + 1))).reshape(len(times), -1)

    def power(self, hyper: Hyperparameters, orders: np.ndarray) -> Array:
        """Order m lies in harmonic m, but for a share that is not rigid."""
        signed = np.outer(np.arange(1, self.harmonics + 1), [1, -1])[..., None]
        return hyper("not_rigid").square() * (0 * orders + 0.3 / signed**2) + (signed == -orders)

    def log_flux(self, hyper: Hyperparameters, night: int, times: np.ndarray) -> Array:
        size = hyper("flux_change") * (1 / np.arange(1, self.harmonics + 1).reshape(-1, 1))
        weights = (size * hyper.graph.normal(f"curve {night}", self.harmonics, 2)).reshape(-1)
        hyper.record(f"curve mean {night}", hyper.graph.array(0.0))
        return self.waves(hyper, times) @ hyper.record(f"curve {night}", weights)


Motion = Continuum | Periodic
