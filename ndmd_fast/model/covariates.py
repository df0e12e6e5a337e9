"""How a field depends on a covariate z:  f(x, t, z) = f₀(x, t) + Σₖ φₖ(z) fₖ(x, t).  The φₖ(z) are its effects."""

from typing import NamedTuple

import numpy as np

_LEVELS, _STEPS = 9, 6  # quantiles, and knots from one to the next
_BENDS = 0.5 ** np.arange(1, 4)  # the root mean squares of the effects that are not linear; the linear one has 1


class Covariate(NamedTuple):
    """Effects that are linear between the `knots`. Beyond them the first goes on, and the others stay level."""

    name: str
    knots: tuple[float, ...]
    heights: tuple[tuple[float, ...], ...]  # of each effect, at the knots

    @classmethod
    def of(cls, name: str, values: np.ndarray) -> "Covariate":
        """A line, then the lowest polynomials in the values' rank that a line cannot give."""
        from scipy.interpolate import PchipInterpolator

        distinct = np.unique(values)
        levels = distinct[np.unique(np.linspace(0, len(distinct) - 1, _LEVELS).round().astype(int))]
        rank = np.linspace(0, 1, _STEPS * (len(levels) - 1) + 1)
        # A few depths, far apart, need curves that also bend between them.
        knots = PchipInterpolator(rank[::_STEPS], levels)(rank)
        line = (knots - knots.mean()) / np.ptp(knots)
        plain = np.c_[np.ones(len(knots)), line / line.std()] / len(knots) ** 0.5
        orders = np.arange(1, len(levels))
        bends = np.polynomial.legendre.legvander(2 * rank - 1, len(orders))[:, 1:] / orders**2
        curves = np.linalg.svd(bends - plain @ (plain.T @ bends))[0].T[: len(levels) - 2]
        heights = len(knots) ** 0.5 * np.array([plain[:, 1], *map(np.multiply, _BENDS, curves)])
        return cls(name, tuple(knots.tolist()), tuple(map(tuple, heights.tolist())))

    def effects(self, values: np.ndarray) -> np.ndarray:
        """(..., F)"""
        (low, *_, high), (line, *curves) = self.knots, self.heights
        straight = line[0] + (values - low) / (high - low) * (line[-1] - line[0])
        return np.stack([straight, *(np.interp(values, self.knots, curve) for curve in curves)], axis=-1)
