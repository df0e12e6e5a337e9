"""Choosing the transform of a set of readings."""

import numpy as np

from ndmd_fast.errors import InputError
from ndmd_fast.model.transform import Transform

_MOST_NEGATIVE = 0.1  # An instrument's noise gives a few readings below zero. More mean that the quantity has a sign.
_MOSTLY_ZERO = 0.2  # With this share of zeros, a logarithm would be decided by its shift.
_PLAINLY_SKEWED = 0.3  # the lean of an exponential distribution is 0.64
_WORTH_A_WARNING = 0.4  # Wind speeds, of Weibull shape 1.5 or more, lean up to 0.39 and are fitted well as they are.


def choose_transform(values: np.ndarray, name: str | None) -> Transform:
    if name == "auto":
        name = _best_name(values)
    if name is None:
        return Transform()
    if (negative := np.mean(values < 0)) > _MOST_NEGATIVE or not (values > 0).any():
        raise InputError(
            f"transform={name!r} is for quantities that cannot be negative, but "
            + (f"{negative:.0%} of these readings are below zero" if negative else "these readings are all zero")
            + "; leave it out"
        )
    return Transform(name, _shift(values) if name == "log" else 0.0)


def transform_advice(values: np.ndarray) -> tuple[str, ...]:
    """For readings that were fitted as they are."""
    if len(values) < 100 or _best_name(values, _WORTH_A_WARNING) is None:
        return ()
    return (
        "The readings are plainly skewed, so a few large ones decide the fit, and it may go below zero. "
        "Try transform='auto'.",
    )


def _best_name(values: np.ndarray, least_lean: float = _PLAINLY_SKEWED) -> str | None:
    """The mildest transform that leaves the readings no longer plainly skewed, if they lean that far.

    A stronger one would give the small readings, which matter least, the most say.
    """
    if np.mean(values < 0) > _MOST_NEGATIVE / 2 or not (values > 0).any():
        return None
    if np.mean(values <= 0) > _MOSTLY_ZERO:
        return "sqrt"
    if (lean := _lean(values)) < least_lean:
        return None
    if _lean(Transform("sqrt").forward(values)) < _PLAINLY_SKEWED:
        return "sqrt"
    # Far from zero, as for a pressure, not even a logarithm changes the shape.
    return "log" if _lean(Transform("log", _shift(values)).forward(values)) < 0.9 * lean else None


def _lean(values: np.ndarray) -> float:
    """A skewness from −1 to 1 that a few outliers do not move."""
    low, middle, high = np.quantile(values, [0.025, 0.5, 0.975])
    return float((high + low - 2 * middle) / (high - low)) if high > low else 0.0


def _shift(values: np.ndarray) -> float:
    """Zero if every reading is positive; or else a small reading, so that zeros do not become outliers."""
    return 0.0 if values.min() > 0 else float(np.quantile(values[values > 0], 0.05))
