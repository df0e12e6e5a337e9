"""Finding sharp lines in the spectrum, one at a time, anywhere in the band."""

import math
from dataclasses import replace

import numpy as np
import torch

from ndmd_fast.search.dense.evidence import tune
from ndmd_fast.search.dense.hypothesis import Hypothesis
from ndmd_fast.search.dense.solve import Solution, solve

MOST_LINES = 12
SCAN_STEP = 0.4  # radians over the window: a line is about 2π wide
SCANNED_STRENGTH = 0.1  # of the mode that the scan tries, as a share of the source
CLEARANCE = 1.5  # radians over the window between a new line and the modes that are there
LINE_PRICE = 12.0  # in −2 log evidence, for a free frequency and a free level


def strongest_frequency(solution: Solution, band: float) -> float:
    """The frequency at which a new mode would explain most of the residual, were the coverage steady."""
    grams, size = solution.grams, len(solution.atoms.basis)
    precision = 0.5 * grams.total[:size, :size]
    precision.diagonal().add_(SCANNED_STRENGTH**-2)
    whitened = torch.linalg.solve_triangular(
        torch.linalg.cholesky(precision), solution.residual[:, :size].T, upper=False
    )
    scan = torch.arange(1.0, max(band, 1.5), SCAN_STEP, dtype=torch.float64, device=whitened.device)
    power = []
    for part in scan.split(1024):
        phase = grams.times[:, None] * part
        power.append(((whitened @ phase.cos()).square() + (whitened @ phase.sin()).square()).sum(0))
    # Next to a mode that is there already, a second one would only mimic a change of its frequency.
    clear = (scan[:, None] - solution.atoms.omega).abs().amin(1) > CLEARANCE
    return float(scan[(torch.cat(power) * clear).argmax()])


def greedy_lines(still: Solution, rival: Solution, band: float, most_atoms: int) -> Solution:
    """Add lines to `still` while they pay, and while at that rate they could still overtake the broadband `rival`."""
    bank = rival.hypothesis  # its spectrum is widened, so that a line may lie well outside it
    wider = replace(bank, log_width=max(bank.log_width, 0) + 1, log_width_growth=max(bank.log_width_growth, 0) + 1)
    best, hypothesis = still, wider.lines(np.zeros(0), np.zeros(0))

    def fitted(candidate: Hypothesis, steps: int) -> Solution:
        return tune(solve(still.grams, still.atoms.basis, candidate, most_atoms), steps, most_atoms)

    for count in range(1, MOST_LINES + 1):
        omega, levels = hypothesis.omega[1:], hypothesis.levels
        trial = fitted(hypothesis.lines(np.r_[omega, strongest_frequency(best, band)], np.r_[levels, 0]), 2)
        gain = best.cost - trial.cost - LINE_PRICE
        if gain < 0:
            break
        best, hypothesis = trial, trial.hypothesis
        if best.cost + count * LINE_PRICE - gain * math.sqrt(MOST_LINES - count) > rival.cost:
            return best

    # A line may have seemed to pay only because the earlier ones were tuned further with it.
    while best.hypothesis.modes > 1:
        fewer = fitted(strongest_lines(best, best.hypothesis.modes - 1), 0)
        if fewer.cost > best.cost + LINE_PRICE:
            break
        best = fewer
    return best


def strongest_lines(solution: Solution, count: int) -> Hypothesis:
    """The `count` modes that add most to the movie, strongest first, as free lines."""
    hypothesis, functions = solution.hypothesis, solution.atoms.basis.functions.flatten(1)
    weights = torch.view_as_real(solution.mode_weights[1:, : len(functions)]).mT.float()
    chosen = (weights @ functions).square().sum((1, 2)).argsort(descending=True)[:count].cpu().numpy()
    return hypothesis.lines(hypothesis.omega[1:][chosen], hypothesis.levels[chosen])
