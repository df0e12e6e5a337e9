"""What kind of motion a movie has: its frequencies, and the prior variance of every weight at each of them.

Frequencies are in radians over the observed window.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import numpy as np

from ndmd_fast.kernels.reference.atoms import Spectra
from ndmd_fast.kernels.reference.atoms import Vector as Vector
from ndmd_fast.search.dense.basis import Basis

Kind = Literal["still", "broadband", "periodic", "lines"]

MOST_BANK_MODES = 200
NARROWEST = 0.1  # squared width of the spectrum: one window cannot show a sharper line


class Variances(NamedTuple):
    """A weight's log variance is linear in `Basis.features`. These are the coefficients."""

    level: float
    eigenvalue_slope: float
    smoothness: float
    round_extra: float
    leading_extra: float


@dataclass(frozen=True)
class Hypothesis:
    """`broadband`: a fixed, even bank. `periodic`: harmonics of one free frequency. `lines`: free frequencies."""

    kind: Kind = "still"
    static: Variances = Variances(-1.0, 0.0, 0.5, 0.0, 2.0)  # noqa: RUF009 (immutable)
    moving: Variances = Variances(-3.0, 0.0, 0.5, 0.0, -1.0)  # noqa: RUF009
    spin: float = 0.0  # the pattern's angular speed
    log_width: float = 1.5  # of the spectrum about the spin, at large scales
    log_width_growth: float = 1.5  # and its growth with wavenumber
    line_levels: tuple[float, ...] = ()  # what each line or harmonic adds to the log variance
    frequencies: tuple[float, ...] = ()  # the free ones: each line's, or the fundamental
    modes: int = 0
    period: float = 1.5  # of the bank, in windows: the end of the window must not wrap round to its start
    logarithmic: bool = False  # the static weights are those of the mean image's logarithm

    @classmethod
    def expected(cls, logarithmic: bool) -> "Hypothesis":
        """The means of the hyperprior. A log image varies by about 1 about its outline."""
        return cls(static=Variances(0.3, 0.0, 0.5, 0.0, 1.0), logarithmic=True) if logarithmic else cls()

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> "Hypothesis":
        variances = {name: Variances(*fields[name]) for name in ("static", "moving")}
        lists = {name: tuple(fields[name]) for name in ("line_levels", "frequencies")}
        return cls(**{**fields, **variances, **lists})

    def without_motion(self) -> "Hypothesis":
        return Hypothesis(static=self.static, logarithmic=self.logarithmic)

    def broadband(self, band: float, period: float) -> "Hypothesis":
        modes = int(np.clip(band * period / (2 * np.pi), 1, MOST_BANK_MODES))
        bank = replace(self, kind="broadband", line_levels=(), frequencies=(), modes=modes, period=period)
        return bank.at_level(self.moving.level + math.log(self.period / period))  # the same power in more modes

    def periodic(self, fundamental: float, modes: int) -> "Hypothesis":
        return replace(self, kind="periodic", line_levels=(0.0,) * modes, frequencies=(fundamental,), modes=modes)

    def lines(self, omega: Vector, levels: Vector) -> "Hypothesis":
        return replace(self, kind="lines", line_levels=tuple(levels), frequencies=tuple(omega), modes=len(omega))

    def at_level(self, level: float) -> "Hypothesis":
        """With this log variance of the moving modes."""
        return replace(self, moving=self.moving._replace(level=level))

    @property
    def coherent(self) -> bool:
        return self.kind in ("periodic", "lines")

    @property
    def levels(self) -> Vector:
        return np.array(self.line_levels) if self.coherent else np.zeros(self.modes)

    @property
    def omega(self) -> Vector:
        """(1 + modes,), the static mode first."""
        free, ladder = np.array(self.frequencies), np.arange(1.0, self.modes + 1)
        if self.kind == "broadband":  # half-integer rungs: none coincides with the static mode
            return np.append(0, (ladder - 0.5) * 2 * np.pi / self.period)
        return np.append(0, free * ladder if self.kind == "periodic" else free)

    @property
    def widths(self) -> tuple[float, float]:
        """Of the spectrum at large scales, and its growth with wavenumber."""
        return math.exp(self.log_width), math.exp(self.log_width_growth)

    def spectra(self, basis: Basis) -> Spectra:
        """A pattern that turns rigidly puts order m at frequency m × spin."""
        static, moving = np.exp(np.array([self.static, self.moving]) @ basis.features)
        squares = NARROWEST + self.widths[0] ** 2 + (self.widths[1] * basis.wavenumber) ** 2
        static *= 1 + np.sign(basis.order)  # the weight of a negative order is the conjugate of the positive one's
        peak, levels = moving / np.sqrt(1 + squares / 4), np.exp(np.append(0, self.levels))
        return Spectra(static, peak, -self.spin * basis.order, np.sqrt(squares), self.omega, levels)
