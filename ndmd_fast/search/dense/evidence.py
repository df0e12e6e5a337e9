"""Tuning a hypothesis by its marginal likelihood, with Newton steps on the average information matrix."""

import math

import numpy as np
from torch import Tensor

from ndmd_fast.kernels.reference.atoms import TAIL
from ndmd_fast.search.dense.basis import Basis
from ndmd_fast.search.dense.host import host, placed
from ndmd_fast.search.dense.hypothesis import Hypothesis, Vector
from ndmd_fast.search.dense.packing import frequency_part, hyperprior, largest_step, omega_slopes, pack, unpack
from ndmd_fast.search.dense.problem import FrameGrams
from ndmd_fast.search.dense.solve import Solution, solve

SMALLEST_GAIN = 3.0  # in −2 log evidence; less is not worth a factorisation
RETREAT = 0.3  # share of a failed step that the next may take
_MOST_ATOMS_HELD_TWICE = 1000  # beyond, to factor again after a failed step is better than to hold two factors


def tune(solution: Solution, steps: int, most_atoms: int, smallest_gain: float = SMALLEST_GAIN) -> Solution:
    """Take up to `steps` trial steps, keeping those that raise the evidence."""
    if not steps:
        return solution
    reach = 1.0
    gradient, information = derivatives(solution)
    for remaining in reversed(range(steps)):
        step = solution.grams.kernels.bounded_step(gradient, information, reach * largest_step(solution.hypothesis))
        if not -(gradient @ step + 0.5 * step @ information @ step) >= smallest_gain:  # NaN stops it too
            break
        moved = unpack(pack(solution.hypothesis) + step, solution.hypothesis)
        if len(solution.atoms) > _MOST_ATOMS_HELD_TWICE:
            solution.shed_factor()
        trial = solve(solution.grams, solution.atoms.basis, moved, most_atoms)
        if trial.cost >= solution.cost:
            reach = RETREAT * float(np.abs(step / largest_step(solution.hypothesis)).max())
            del trial  # before the next takes as much memory
            continue
        solution, reach = trial, min(1.0, 2 * reach)
        if remaining:
            gradient, information = derivatives(solution)
    return solution


def solved_and_tuned(grams: FrameGrams, basis: Basis, hypothesis: Hypothesis, most_atoms: int, steps: int) -> Solution:
    if hypothesis.coherent:
        # A forecast multiplies any error in a frequency, so those are tuned well inside their error bars.
        return tune(solve(grams, basis, hypothesis, most_atoms), steps + 1, most_atoms, 0.2)
    return tune(solve(grams, basis, hypothesis, most_atoms), steps, most_atoms)


def derivatives(solution: Solution) -> tuple[Vector, Vector]:
    """Gradient and approximate Hessian of `solution.cost` in the packed hypothesis.

    The log-determinant's slight dependence on the frequencies is left out.
    """
    atoms, grams, hypothesis = solution.atoms, solution.grams, solution.hypothesis
    variance_slopes, whitened = _variance_slopes(solution), host(solution.whitened)
    gradient = variance_slopes @ (host(solution.determined) - whitened[::2] ** 2 - whitened[1::2] ** 2)
    # A change of variances moves the movie within the atoms' own span, so its information needs no Gram matrix.
    changes = variance_slopes.repeat(2, 1) * whitened
    information = changes @ changes.T
    if hypothesis.frequencies:
        free = frequency_part(hypothesis)
        by_omega = frequency_changes(solution, omega_slopes(hypothesis))
        weighted = grams.applied(by_omega)
        flat = host(by_omega).reshape(len(by_omega), -1)
        gradient[free] -= 2 * flat @ host(solution.residual).ravel()
        information[free, free] += 2 * flat @ host(weighted).reshape(flat.shape).T
        changes[free] -= math.sqrt(2) * host(atoms.project(weighted, grams.times))
    explained = host(grams.kernels.substitute(solution.upper, placed(changes, solution.upper), transposed=True))
    mean, precision = hyperprior(hypothesis)
    return (
        gradient + 2 * precision * (pack(hypothesis) - mean),
        information - explained @ explained.T + np.diag(2 * precision + 1e-6),
    )


def frequency_changes(solution: Solution, omega_changes: Vector) -> Tensor:
    """Small changes (B, J) of the frequencies -> the changes (B, T, columns) of the trajectories."""
    atoms, times, weights = solution.atoms, solution.grams.times, host(solution.whitened)
    turned = 1j * omega_changes.take(host(atoms.mode), 1) * (weights[::2] + 1j * weights[1::2])
    return atoms.trajectories(placed(turned.view(float), times), times).mul_(placed(host(times)[:, None] - 0.5, times))


def occam_cost(solution: Solution, band: float) -> float:
    """`cost`, plus the price of every number that was tuned, so that kinds of motion can be compared."""
    _, information = derivatives(solution)
    precision = hyperprior(solution.hypothesis)[1].copy()
    precision[frequency_part(solution.hypothesis)] = 12 / band**2
    scaled = information / np.sqrt(4 * np.outer(precision, precision))
    return solution.cost + float(np.log(np.linalg.eigvalsh(scaled).clip(min=1)).sum())


def _variance_slopes(solution: Solution) -> Vector:
    """How each atom's log variance changes with each of the P packed values: (P, A)."""
    basis, hypothesis = solution.atoms.basis, solution.hypothesis
    mode, column = host(solution.atoms.mode), host(solution.atoms.column)
    in_basis, moves = column < len(basis), mode > 0
    column, spectra = column * in_basis, hypothesis.spectra(basis)
    features, width = basis.features[:, column], spectra.width[column]
    miss = (spectra.omega[mode] - spectra.centre[column]) / width
    by_omega = -(TAIL + 1) * miss / (TAIL + miss**2) / width * moves
    by_squared_width = -by_omega * miss / width - moves / (4 + width**2)  # twice the slope
    slopes = [
        features * (in_basis & ~moves),
        features * moves,
        by_omega * basis.order[column],
        by_squared_width * hypothesis.widths[0] ** 2,
        by_squared_width * (hypothesis.widths[1] * basis.wavenumber[column]) ** 2,
        np.arange(1, 1 + len(hypothesis.line_levels))[:, None] == mode,
        by_omega * omega_slopes(hypothesis)[:, mode],
    ]
    return np.vstack(slopes)
