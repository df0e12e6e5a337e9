"""The covariates at which a result is evaluated: those that the user gives, and a guess of the rest."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ndmd_fast.data import Samples
from ndmd_fast.data.checks import as_numbers, listed
from ndmd_fast.errors import InputError
from ndmd_fast.model import Domain
from ndmd_fast.priors.covariance import embed

_NEIGHBOURS = 6


def checked_covariates(domain: Domain, given: Any) -> dict[str, np.ndarray]:
    names = [each.name for each in domain.covariates]
    if not isinstance(given := {} if given is None else given, Mapping):
        raise InputError(f'covariates must map names to values, as in {{"{[*names, "elevation"][0]}": z}}')
    if unknown := [name for name in given if name not in names]:
        raise InputError(f"this fit has no covariate {unknown[0]!r}; it has {listed(names) or 'none'}")
    return {name: as_numbers(f"covariates[{name!r}]", values) for name, values in given.items()}


def completed(
    domain: Domain, data: Samples, x: np.ndarray, y: np.ndarray, given: Mapping[str, np.ndarray]
) -> tuple[dict[str, np.ndarray], str]:
    """Each covariate at the places x and y, and a sentence on those that had to be assumed."""
    found, said = dict(given), []
    for name in (each.name for each in domain.covariates if each.name not in given):
        values, how = _guess(data, data.covariates[name], x.ravel(), y.ravel())
        found[name] = values.reshape(x.shape)
        said.append(f"{name!r} was not given, so it is {how}")
    return found, "; ".join(said)


def _guess(data: Samples, values: np.ndarray, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, str]:
    """What belongs to the place, as its height does, is interpolated. A depth or a rainfall is held at its median."""
    from scipy.spatial import KDTree

    _, first, place = np.unique(data.x + 1j * data.y, return_index=True, return_inverse=True)
    median, own = np.quantile(values, 0.5, method="nearest"), values[first]
    if np.array_equal(own[place], values):
        tree = KDTree(embed(data.x[first], data.y[first], data.geographic))
        if len(values) >= 2 * len(own) or np.var(own[tree.query(tree.data, [2])[1][:, 0]] - own) < np.var(own):
            distance, near = tree.query(embed(x, y, data.geographic), 1 + np.arange(min(_NEIGHBOURS, len(own))))
            weights = 1 / (distance**2 + 1e-100)
            return np.average(own[near], 1, weights), "interpolated between the places of the readings"
    return np.full(len(x), median), f"taken as {median:g}, the median of the readings"
