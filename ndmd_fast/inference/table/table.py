"""What the tabular search needs to know of the data."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Table:
    """Readings of order one, in rows of one time and columns of one station.

    Attributes:
        times: (T,) rising, on about [0, 1].
        step: The step of the even grid that holds the times, or else their typical gap.
        even: Whether there is such a grid. Long outages are left out of it, but for a few `spacers`.
        spacers: (T,) the empty rows that keep the two sides of such an outage apart.
        values: (T, P), NaN where there is no reading.
        floor: (P,) the least noise variance of each station.
        extra: (T, P) the variance that a reading is known to have beyond that, or None.
        places: (P, 3) points whose straight distances are true ones. The last two axes run along x and y.
        same_units: Whether x and y are known to be in the same unit.
    """

    times: np.ndarray
    step: float
    even: bool
    spacers: np.ndarray
    values: np.ndarray
    floor: np.ndarray
    extra: np.ndarray | None
    places: np.ndarray
    same_units: bool
