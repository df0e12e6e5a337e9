"""The series in which a filled table's lines are sought, and whether anything but noise is left beside them."""

import numpy as np

from ndmd_fast.inference.lines import NEGLIGIBLE, Series
from ndmd_fast.inference.table.completion import Completion
from ndmd_fast.inference.table.hyperparameters import Prior
from ndmd_fast.inference.table.settings import SETTINGS
from ndmd_fast.priors.covariance import distances


def series_of(completion: Completion, prior: Prior) -> Series:
    """The patterns that stand above the noise, in units of it."""
    basis = completion.basis
    table, covariance = basis.table, prior.covariance(basis, completion.stations)
    root = np.sqrt(covariance.noise)
    quietest = covariance.matrices()[-1] / np.outer(root, root)
    values = completion.drawn()[~table.spacers] / (root * np.sqrt(np.median(np.linalg.eigvalsh(quietest))))
    values -= values.mean(0)
    energy, vectors = np.linalg.eigh(values.T @ values)
    count = max((energy > np.sqrt(values.shape).sum() ** 2).sum(), 1)
    return Series.of(table.observed, values @ vectors[:, : -count - 1 : -1])


def leaves_only_noise(completion: Completion, prior: Prior) -> bool:
    """Whether the readings, less the constant and the lines, are uncorrelated in time and between neighbours."""
    basis, seen = completion.basis, completion.trusted
    coefficients = basis.analyse(np.ascontiguousarray(completion.filled))
    motion = np.sum(coefficients[1 : basis.sharp] ** 2)
    coefficients[: basis.sharp] = 0
    if np.sum(coefficients**2) <= NEGLIGIBLE * motion + 1e-12 * coefficients.size:
        return True
    covariance = prior.covariance(basis, completion.stations)
    rest = np.where(seen, basis.synthesise(coefficients), 0)
    rest /= np.sqrt((rest**2).sum(0) / seen.sum(0).clip(1)) + 1e-30
    # What is left of a short record sums to nothing, which alone makes successive values differ.
    bias = basis.sharp / len(rest) * (seen[1:] & seen[:-1])
    nearest = np.argsort(distances(covariance.positions, covariance.positions), axis=1)[:, 1:]
    products = [rest[1:] * rest[:-1] + bias]
    products += [rest * rest[:, nearest[:, :count]].sum(2) / 2**0.5 for count in (1, 6) if nearest.size]
    products += [rest * (rest.sum(1, keepdims=True) - rest) / 2**0.5]
    if seen.sum() < 100:
        return False  # too few to tell, and a continuum does no harm
    return all(terms.sum() / 2**0.5 <= SETTINGS.chance * np.linalg.norm(terms) for terms in products[1:]) and bool(
        abs(products[0].sum()) <= SETTINGS.chance * np.linalg.norm(products[0])
    )
