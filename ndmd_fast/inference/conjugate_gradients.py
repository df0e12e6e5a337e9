"""Preconditioned conjugate gradients, for NumPy arrays and torch tensors alike."""

from collections.abc import Callable, Iterator
from typing import Any


def conjugate_gradients(
    apply: Callable[[Any], Any], preconditioner: Any, solution: Any, residual: Any, dot: Callable[[Any, Any], Any]
) -> Iterator[tuple[Any, Any]]:
    """Improve `solution` and its `residual` in place, for as long as the caller goes on.

    `dot` may give one number for each of several systems, in a shape that broadcasts against them.

    Yields:
        Before each step: the preconditioned square of the residual, and how far the last step lowered the objective.
    """
    direction = preconditioner * residual
    size, fall = dot(residual, direction), float("inf")
    while True:
        yield size, fall
        change = apply(direction)
        length = size / (dot(direction, change) + 1e-300)
        solution += length * direction
        residual -= length * change
        steepest = preconditioner * residual
        previous, size, fall = size, dot(residual, steepest), length * size
        direction *= size / (previous + 1e-300)
        direction += steepest
