"""A hypothesis as the one vector that a Newton step needs, with each number's hyperprior and largest step."""

from dataclasses import replace
from functools import cache

import numpy as np

from ndmd_fast.search.dense.hypothesis import Hypothesis, Variances, Vector

# The hyperprior's widths. They are broad, but for the slope, which would otherwise undo the kernel's power law.
DEVIATIONS = Hypothesis(
    static=Variances(3.0, 0.2, 1.0, 1.5, 1.0),
    moving=Variances(5.0, 0.2, 1.0, 1.5, 2.0),
    spin=100.0,
    log_width=3.0,
    log_width_growth=3.0,
)
# Sparse data seldom ask for contrast in a log image, and left free the evidence would flatten it to its outline.
LOG_DEVIATIONS = replace(DEVIATIONS, static=Variances(0.15, 0.1, 0.7, 1.0, 0.3))
LINE_LEVEL_DEVIATION = 2.0
# How far the quadratic model of the evidence is trusted in one step.
_VARIANCE_STEPS = Variances(2.0, 0.5, 1.0, 2.0, 2.0)
STEPS = Hypothesis(static=_VARIANCE_STEPS, moving=_VARIANCE_STEPS, spin=3.0, log_width=1.0, log_width_growth=1.0)
LINE_LEVEL_STEP, FREQUENCY_STEP = 2.0, 1.0


def pack(of: Hypothesis) -> Vector:
    shared = (*of.static, *of.moving, of.spin, of.log_width, of.log_width_growth)
    return np.array([*shared, *of.line_levels, *of.frequencies])


def unpack(values: Vector, like: Hypothesis) -> Hypothesis:
    remaining = iter(values.tolist())

    def take(count: int) -> tuple[float, ...]:
        return tuple(next(remaining) for _ in range(count))

    return replace(
        like,
        static=Variances(*take(len(like.static))),
        moving=Variances(*take(len(like.moving))),
        spin=next(remaining),
        log_width=next(remaining),
        log_width_growth=next(remaining),
        line_levels=take(len(like.line_levels)),
        frequencies=take(len(like.frequencies)),
    )


def frequency_part(hypothesis: Hypothesis) -> slice:
    size = len(pack(hypothesis))
    return slice(size - len(hypothesis.frequencies), size)


def omega_slopes(hypothesis: Hypothesis) -> Vector:
    """(free frequencies, 1 + modes): how the modes' frequencies change with each. They are linear in them."""
    if hypothesis.kind == "periodic":
        return np.arange(1.0 + hypothesis.modes)[None]
    return np.eye(len(hypothesis.frequencies), 1 + hypothesis.modes, 1)


def hyperprior(hypothesis: Hypothesis) -> tuple[Vector, Vector]:
    """Mean and precision. Frequencies have a flat prior, which `evidence` charges for."""
    return _tables(hypothesis.logarithmic, len(hypothesis.line_levels), len(hypothesis.frequencies))[:2]


def largest_step(hypothesis: Hypothesis) -> Vector:
    return _tables(hypothesis.logarithmic, len(hypothesis.line_levels), len(hypothesis.frequencies))[2]


@cache
def _tables(logarithmic: bool, levels: int, frequencies: int) -> tuple[Vector, Vector, Vector]:
    def filled(shared: Hypothesis, level: float, frequency: float) -> Vector:
        return pack(replace(shared, line_levels=(level,) * levels, frequencies=(frequency,) * frequencies))

    tables = (
        filled(Hypothesis.expected(logarithmic), 0.0, 0.0),
        filled(LOG_DEVIATIONS if logarithmic else DEVIATIONS, LINE_LEVEL_DEVIATION, np.inf) ** -2,
        filled(STEPS, LINE_LEVEL_STEP, FREQUENCY_STEP),
    )
    for table in tables:
        table.flags.writeable = False
    return tables
