"""Sharp lines in a filled table, and whether anything but noise is left beside them."""

import numpy as np

from ndmd_fast.inference import lines
from ndmd_fast.inference.table.completion import Completion
from ndmd_fast.inference.table.hyperparameters import Prior
from ndmd_fast.priors.covariance import distances

_MOST_SERIES = 32
_MOST_LINES, _FIRST_LINES = 24, 6
_MOST_GREEDY_TIMES = 800  # In a longer record, any true line stands out of the periodogram.
_CHANCE = 4.0  # standard errors of a correlation


def series_of(completion: Completion, prior: Prior) -> lines.Series:
    """The patterns that stand above the noise, in units of it."""
    basis = completion.basis
    table, covariance = basis.table, prior.covariance(basis, completion.stations)
    root = np.sqrt(covariance.noise)
    quietest = covariance.matrices()[-1] / np.outer(root, root)
    fill = completion.seen.mean(1)
    rows = fill > 0
    weights = np.sqrt(fill[rows] / fill.max())
    values = completion.drawn()[rows] / (root * np.sqrt(np.median(np.linalg.eigvalsh(quietest))))
    values = weights[:, None] * (values - np.average(values, 0, weights**2))
    energy, vectors = np.linalg.eigh(values.T @ values)
    count = int(np.clip((energy > np.sqrt(values.shape).sum() ** 2).sum(), 1, _MOST_SERIES))
    return lines.Series(
        times=table.times[rows],
        root_weights=weights / np.linalg.norm(weights),
        values=values @ vectors[:, -count:],
        noise=count,
        functions=len(values),
        left_out=0.0,
        highest=np.pi / table.step,
        step=table.step if table.even else None,
    )


def find(series: lines.Series, start: np.ndarray) -> tuple[np.ndarray, bool]:
    """Lines that carry nearly all the motion and persist (True); or else those that stand out of it (False)."""
    most = min(_MOST_LINES, (series.functions - 2) // 3)
    if most < 1:
        return start[:0], False
    if series.functions <= _MOST_GREEDY_TIMES:
        rates = lines.find_lines(series, start, min(most, max(_FIRST_LINES, len(start))))
        if len(rates) >= _FIRST_LINES and series.unexplained(rates) < 0.3:
            rates = lines.find_lines(series, rates, most)
        left = series.unexplained(rates)
        if len(rates) and left < 0.1:
            few = left < 0.02 and len(rates) <= most // 3
            if few or lines.backtest(series, rates)[1] < 0.1:
                return rates, True
    return lines.prominent_lines(series)[:most], False


def leaves_only_noise(completion: Completion, prior: Prior) -> bool:
    """Whether the readings, less the constant and the lines, are uncorrelated in time and between neighbours."""
    basis, seen = completion.basis, completion.trusted
    coefficients = basis.analyse(np.ascontiguousarray(completion.filled))
    motion = np.sum(coefficients[1 : basis.sharp] ** 2)
    coefficients[: basis.sharp] = 0
    if np.sum(coefficients**2) <= lines.NEGLIGIBLE * motion + 1e-12 * coefficients.size:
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
        return False  # too few to tell, and a bank does no harm
    return all(terms.sum() / 2**0.5 <= _CHANCE * np.linalg.norm(terms) for terms in products[1:]) and bool(
        abs(products[0].sum()) <= _CHANCE * np.linalg.norm(products[0])
    )
