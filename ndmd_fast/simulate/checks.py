"""Checks of the numbers that users hand to the simulator."""

import math
from collections.abc import Callable

from ndmd_fast.errors import InputError


def require_positive(**values: float | None) -> None:
    _require(values, lambda value: value > 0, "a positive number")


def require_non_negative(**values: float | None) -> None:
    _require(values, lambda value: value >= 0, "zero or a positive number")


def require_finite(**values: float | None) -> None:
    _require(values, lambda value: True, "a finite number")


def _require(values: dict[str, float | None], holds: Callable[[float], bool], wanted: str) -> None:
    """None passes: it stands for an option's default."""
    for name, value in values.items():
        try:
            acceptable = value is None or (math.isfinite(value) and holds(value))
        except TypeError:
            acceptable = False
        if not acceptable:
            raise InputError(f"{name} must be {wanted}, not {value!r}")
