"""What the tabular search needs to know of the data."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ndmd_fast.priors.clock import Clock


@dataclass(frozen=True, eq=False)
class Table:
    """Readings of order one, in rows of one time and columns of one station.

    Attributes:
        clock: The rows' times. If they are even, long outages are left out of them, but for a few `spacers`.
        spacers: (T,) the empty rows that keep the two sides of such an outage apart.
        values: (T, P), NaN where there is no reading.
        floor: (P,) the least noise variance of each station.
        extra: (T, P) the variance that a reading is known to have beyond that, or None.
        places: (P, 3 + F) up, x and y, in which straight distances are true ones; then the covariates' effects.
        same_units: Whether x and y are known to be in the same unit.
    """

    clock: Clock
    spacers: np.ndarray
    values: np.ndarray
    floor: np.ndarray
    extra: np.ndarray | None
    places: np.ndarray
    same_units: bool

    @cached_property
    def observed(self) -> Clock:
        """The rows but the spacers, each weighted by its number of readings."""
        rows = ~self.spacers
        return Clock.of(self.clock.times[rows], np.isfinite(self.values[rows]).sum(1) + 1e-3, None, self.clock.cycles)
