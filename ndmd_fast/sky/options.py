"""Checks of the arguments of `fit` that only visibilities take."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np

from ndmd_fast.data.checks import as_number
from ndmd_fast.errors import InputError
from ndmd_fast.sky.terms import TERM_NAMES
from ndmd_fast.subject import GainPrior, LightCurve


def checked_gains(gains: Any) -> bool | GainPrior | dict[str, GainPrior]:
    if isinstance(gains, bool | np.bool_):
        return bool(gains)
    if isinstance(gains, Mapping):
        return {str(station): _gain_prior(f"gains[{station!r}]", prior) for station, prior in gains.items()}
    if isinstance(gains, Integral):
        raise InputError(f"gains={gains!r} is ambiguous; pass True, False, or a prior width such as 0.1")
    return _gain_prior("gains", gains)


def _gain_prior(name: str, prior: Any) -> GainPrior:
    amplitude, phase = prior if isinstance(prior, tuple | list) and len(prior) == 2 else (prior, None)
    amplitude = as_number(f"the prior width in {name}", amplitude)
    if amplitude > 2:
        raise InputError(f"{name} is the width of a log-amplitude, so for {amplitude:g} % pass {amplitude / 100:g}")
    return amplitude, None if phase in (None, np.inf) else as_number(f"the phase width in {name}", phase)


def checked_flux(flux: Any) -> float | tuple[float, ...] | LightCurve:
    if hasattr(flux, "to_series") and flux.ndim == 1:  # a DataArray
        flux = flux.to_series()
    if hasattr(flux, "to_frame"):  # a Series
        flux = flux.index, flux.to_numpy()
    try:
        dated = isinstance(flux, tuple) and np.asarray(flux[0]).dtype.kind == "M"
        values = np.empty((0, 0, 0)) if dated else np.asarray(flux, float)
    except (TypeError, ValueError, IndexError):
        values = np.empty((0, 0, 0))
    if values.ndim == 0:
        return as_number("flux", flux, positive=True)
    if values.ndim == 2 and len(values) != 2:
        values = values.T  # a table of two columns
    if not values.size or values.shape[:-1] not in ((), (2,)):
        raise InputError("flux must be a total in Jy, one total for each time stamp, or a light curve (hours, Jy)")
    if not np.isfinite(values).all() or (np.atleast_2d(values)[-1] <= 0).any():
        raise InputError("flux holds values that are missing, infinite or not positive; remove them")
    if values.ndim == 1:
        return tuple(map(float, values))
    hours, jy = values[:, np.argsort(values[0], kind="stable")].tolist()
    return tuple(hours), tuple(jy)


def checked_data_terms(terms: Any) -> dict[str, float]:
    if isinstance(terms, str):
        terms = [name.strip() for name in terms.split(",")]
    if isinstance(terms, list | tuple | set | frozenset):
        terms = dict.fromkeys(map(str, terms), 1.0)
    if not isinstance(terms, Mapping) or not terms or any(name not in TERM_NAMES for name in terms):
        raise InputError(f"data_terms must be one or more of {', '.join(TERM_NAMES)}, not {terms!r}")
    return {
        name: as_number(f"the weight of {name}", terms[name], positive=True) for name in TERM_NAMES if name in terms
    }


def checked_stokes(stokes: Any) -> str:
    if not isinstance(stokes, str) or stokes.upper() not in ("I", "IQU"):
        raise InputError(f"stokes must be 'I' or 'IQU', not {stokes!r}; Q and U rest on I, and V is not fitted")
    return stokes.upper()


def checked_imager(imager: Any) -> str:
    if not isinstance(imager, str) or imager not in ("auto", "compact", "jet"):
        raise InputError(f"imager must be 'auto', 'compact' or 'jet', not {imager!r}")
    return imager
