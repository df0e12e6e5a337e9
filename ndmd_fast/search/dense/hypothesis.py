"""What kind of motion a movie has: its frequencies, and the prior variance of every weight at each of them.

Frequencies are in radians over the observed window. All numbers that the evidence may tune live in one vector.
"""

import math
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from ndmd_fast.search.dense.basis import Basis

Vector = NDArray[np.float64]
Kind = Literal["still", "broadband", "periodic", "lines"]

# A weight's log variance is linear in `Basis.features`. The static and the moving modes each have their coefficients.
STATIC, MOVING = slice(0, 5), slice(5, 10)
# The pattern's angular speed, and the log widths of the spectrum about it at large and at small scales.
SPIN, WIDTH, WIDTH_GROWTH = 10, 11, 12
SHARED = 13
PRIOR_MEAN = np.array([-1.0, 0, 0.5, 0, 2, -3, 0, 0.5, 0, -1, 0, 1.5, 1.5])
PRIOR_DEVIATION = np.array([3.0, 0.2, 1, 1.5, 1, 5, 0.2, 1, 1.5, 2, 100, 3, 3])
LINE_LEVEL_DEVIATION = 2.0
LARGEST_STEP = np.array([2.0, 0.5, 1, 2, 2, 2, 0.5, 1, 2, 2, 3, 1, 1])
LARGEST_FREQUENCY_STEP = 1.0

MOST_BANK_MODES = 200
TAIL = 4.0  # degrees of freedom of the Student-t spectrum


@dataclass(frozen=True)
class Hypothesis:
    """`broadband`: a fixed, even bank. `periodic`: harmonics of one free frequency. `lines`: free frequencies.

    After the shared numbers, `values` holds each line's log level and then the free frequencies.
    """

    kind: Kind
    values: Vector
    modes: int = 0
    period: float = 1.5  # of the bank, in windows: the end of the window must not wrap round to its start

    @classmethod
    def still(cls) -> "Hypothesis":
        return cls("still", PRIOR_MEAN.copy())

    def without_motion(self) -> "Hypothesis":
        return Hypothesis("still", np.r_[self.values[STATIC], PRIOR_MEAN[STATIC.stop :]])

    def broadband(self, band: float, period: float) -> "Hypothesis":
        values = self.values[:SHARED].copy()
        values[MOVING.start] += np.log(self.period / period)  # the same power, shared among more modes
        return Hypothesis("broadband", values, int(np.clip(band * period / (2 * np.pi), 1, MOST_BANK_MODES)), period)

    def periodic(self, fundamental: float, modes: int) -> "Hypothesis":
        return Hypothesis("periodic", np.r_[self.values[:SHARED], np.zeros(modes), fundamental], modes)

    def lines(self, omega: Vector, levels: Vector) -> "Hypothesis":
        return Hypothesis("lines", np.r_[self.values[:SHARED], levels, omega], len(omega))

    def changed(self, changes: dict[int, float]) -> "Hypothesis":
        values = self.values.copy()
        values[list(changes)] = list(changes.values())
        return replace(self, values=values)

    @property
    def coherent(self) -> bool:
        return self.kind in ("periodic", "lines")

    @property
    def levels(self) -> Vector:
        return self.values[SHARED : SHARED + self.modes] if self.coherent else np.zeros(self.modes)

    @property
    def free_frequencies(self) -> slice:
        return slice(SHARED + self.modes * self.coherent, len(self.values))

    @property
    def omega(self) -> Vector:
        """(1 + modes,), the static mode first."""
        free, ladder = self.values[self.free_frequencies], np.arange(1.0, self.modes + 1)
        if self.kind == "broadband":  # half-integer rungs: none coincides with the static mode
            return np.append(0, (ladder - 0.5) * 2 * np.pi / self.period)
        return np.append(0, free * ladder if self.kind == "periodic" else free)

    def omega_slopes(self) -> Vector:
        """(P, 1 + modes): how the frequencies change with each value. They are linear in them."""
        return (
            np.array([self.changed({index: value + 1}).omega for index, value in enumerate(self.values)]) - self.omega
        )

    @property
    def widths(self) -> tuple[float, float]:
        """Of the spectrum at large scales, and its growth with wavenumber."""
        return math.exp(self.values[WIDTH]), math.exp(self.values[WIDTH_GROWTH])

    def log_variance(self, basis: Basis, mode: NDArray[np.int64], function: NDArray[np.int64]) -> Vector:
        """Of these modes on these functions. A pattern that turns rigidly puts order m at frequency m × spin."""
        features = basis.features
        static = np.where(basis.order < 0, -1e3, self.values[STATIC] @ features + np.log(2) * (basis.order > 0))
        width = np.sqrt(0.1 + self.widths[0] ** 2 + (self.widths[1] * basis.wavenumber) ** 2)[function]
        miss = (self.omega[mode] + basis.order[function] * self.values[SPIN]) / width
        spectrum = -0.5 * (TAIL + 1) * np.log1p(miss**2 / TAIL) - 0.5 * np.log1p(width**2 / 4)
        moving = (self.values[MOVING] @ features)[function] + spectrum + np.append(0, self.levels)[mode]
        return np.where(mode == 0, static[function], moving)

    def prior(self) -> tuple[Vector, Vector]:
        """Mean and precision of `values`. Frequencies have a flat prior, charged for by `evidence`."""
        mean, precision = np.zeros((2, len(self.values)))
        mean[:SHARED], precision[:SHARED] = PRIOR_MEAN, PRIOR_DEVIATION**-2
        precision[SHARED : self.free_frequencies.start] = LINE_LEVEL_DEVIATION**-2
        return mean, precision

    def largest_step(self) -> Vector:
        steps = np.r_[LARGEST_STEP, np.full(len(self.values) - SHARED, 2.0)]
        steps[self.free_frequencies] = LARGEST_FREQUENCY_STEP
        return steps
