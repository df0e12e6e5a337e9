"""Which kind of motion the data support: none, broadband, one period, or a few free lines."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ndmd_fast.search.dense.basis import Basis
from ndmd_fast.search.dense.evidence import occam_cost, tune
from ndmd_fast.search.dense.hypothesis import Hypothesis
from ndmd_fast.search.dense.lines import greedy_lines, strongest_frequency, strongest_lines
from ndmd_fast.search.dense.problem import FrameGrams
from ndmd_fast.search.dense.solve import Solution, solve

MOST_HARMONICS = 16
# Margins in −2 log evidence. Motion and a forecast that never fades are strong claims, so each needs strong support.
MOTION_MARGIN = 20.0
COHERENCE_MARGIN = 20.0
WITHIN_REACH = 100.0  # a candidate this far behind may yet win when it is tuned further
CYCLES_TO_REPEAT = 1.5  # fewer, and harmonics can follow any movie
CROWD_OF_LINES = 8  # so can this many free lines, if they lie close
FIRST_PERIOD = 1.5  # of the bank, in windows, until the coherence time is known
SLOWEST_START, SLOWEST_ORBIT = 4.0, 2.0  # radians over the window: slower change is a trend, with no frequency to it
STRONG_LEVEL, FAINT_LEVEL = -1.0, -5.0  # log variances that tuning starts from; it falls faster than it rises
RIGID_WIDTH = 0.45  # of the fundamental: simulated orbits stay under 0.35, and turbulence above 0.5


def first_broadband(
    grams: FrameGrams, basis: Basis, band: float, most_atoms: int, still: Hypothesis | None = None
) -> Solution:
    """A bank whose width, and spin if the basis has one, start from the strongest frequency in the data."""
    still = still or Hypothesis()
    omega = max(strongest_frequency(solve(grams, basis, still, most_atoms), band), SLOWEST_START)
    width = math.log(omega / 2 if basis.pairs else omega)
    bank = replace(still, log_width=width, log_width_growth=width).broadband(band, FIRST_PERIOD).at_level(STRONG_LEVEL)
    starts = [replace(bank, spin=share * omega) for share in ((-1, -0.5, 0.5, 1) if basis.pairs else (0,))]
    return min((solve(grams, basis, start, most_atoms) for start in starts), key=lambda solution: solution.cost)


def without_motion(moving: Solution, most_atoms: int) -> Solution:
    return tune(solve(moving.grams, moving.atoms.basis, moving.hypothesis.without_motion(), most_atoms), 3, most_atoms)


def is_still(moving: Solution, band: float, most_atoms: int) -> bool:
    """Whether neither the bank nor any one sharp line does clearly better than a still image."""
    still = without_motion(moving, most_atoms)
    limit = occam_cost(still, band) - MOTION_MARGIN
    if occam_cost(moving, band) < limit:
        return False
    line = still.hypothesis.lines(np.array([strongest_frequency(still, band)]), np.zeros(1))
    line = replace(line, log_width=math.log(line.omega[1] + 2)).at_level(FAINT_LEVEL)
    return occam_cost(tune(solve(still.grams, still.atoms.basis, line, most_atoms), 3, most_atoms), band) > limit


def best_motion(
    broadband: Solution, band: float, most_atoms: int, on_no_orbit: Callable[[], None] = lambda: None
) -> Solution:
    """`on_no_orbit` is called if the bank has beaten its likeliest rival, before the long search for other lines."""
    grams, basis = broadband.grams, broadband.atoms.basis
    best, lowest = broadband, occam_cost(broadband, band) - COHERENCE_MARGIN

    def consider(start: Solution, steps: int) -> None:
        nonlocal best, lowest
        solution = tune(start, 3, most_atoms)
        if solution.cost - lowest < max(start.cost - solution.cost, WITHIN_REACH):
            solution = tune(solution, steps, most_atoms)
        if (
            solution.cost < lowest
            and _is_credible(solution.hypothesis)
            and (cost := occam_cost(solution, band)) < lowest
        ):
            best, lowest = solution, cost

    def harmonics(like: Hypothesis, fundamental: float) -> Solution:
        count = int(np.clip(band / max(fundamental, 1.0), 1, MOST_HARMONICS))
        return solve(grams, basis, like.periodic(fundamental, count), most_atoms)

    spin = abs(broadband.hypothesis.spin)
    if basis.pairs and spin > SLOWEST_ORBIT:
        consider(harmonics(broadband.hypothesis, spin), 4)
    if best is broadband:
        on_no_orbit()
        lines = greedy_lines(without_motion(broadband, most_atoms), broadband, band, most_atoms)
        if lines.hypothesis.modes and lines.cost < broadband.cost + 0.1 * abs(broadband.cost):
            consider(lines, 2)
            consider(harmonics(lines.hypothesis, abs(lines.hypothesis.omega[1:4]).min()), 4)
    return best


def _is_credible(hypothesis: Hypothesis) -> bool:
    """Harmonics of a period near the window's length can follow any movie. They count only for a rigid pattern.

    So can a crowd of free lines that lie as close together.
    """
    if hypothesis.kind == "lines":
        gaps = np.diff(np.sort(abs(hypothesis.omega)))
        return bool(hypothesis.modes < CROWD_OF_LINES or np.median(gaps) > 2 * math.pi * CYCLES_TO_REPEAT)
    fundamental = abs(hypothesis.omega[1])
    return bool(
        fundamental > 2 * math.pi * CYCLES_TO_REPEAT or np.hypot(*hypothesis.widths) < RIGID_WIDTH * fundamental
    )


def with_room_to_forget(broadband: Solution, band: float, most_atoms: int) -> Solution:
    """A bank repeats itself. Make its period leave two coherence times after the window before it does."""
    width = np.hypot(*broadband.hypothesis.widths)
    longer = broadband.hypothesis.broadband(band, 1 + float(np.clip(2 / width, 0.1, 1.5)))
    return solve(broadband.grams, broadband.atoms.basis, longer, most_atoms)


def with_mode_count(solution: Solution, count: int) -> Hypothesis:
    """The nearest hypothesis with exactly `count` modes. Spare ones get prior weight only where the data put some."""
    hypothesis = solution.hypothesis
    if hypothesis.kind == "periodic":
        return hypothesis.periodic(hypothesis.omega[1], count)
    used = len(solution.atoms.mode.unique()) - 1
    if hypothesis.kind == "broadband" and (count >= used or count > MOST_HARMONICS):
        return replace(hypothesis, modes=count, period=max(1.1, hypothesis.period * min(1, count / max(used, 1))))
    lines = strongest_lines(solution, count)
    spare = abs(lines.omega).max() + 2 * np.pi * np.arange(1, count - lines.modes + 1)
    return lines.lines(np.r_[lines.omega[1:], spare], np.r_[lines.levels, np.full(len(spare), -2.0)])
