"""The arguments of `fit`, checked before any work is done."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from numbers import Integral
from typing import Any

import numpy as np
import torch

from ndmd_fast.data.checks import as_number
from ndmd_fast.errors import InputError
from ndmd_fast.kernels import resolve_backend
from ndmd_fast.likelihood.flux import LightCurve
from ndmd_fast.likelihood.terms import TERM_NAMES
from ndmd_fast.training import Recipe

MOST_MODES = 500
GainPrior = tuple[float, float | None]  # widths of log-amplitude and of phase in radians; None for arbitrary phases


@dataclass(frozen=True)
class Options:
    modes: int | None = None
    fov_uas: float | None = None
    gains: bool | GainPrior | dict[str, GainPrior] = True
    flux: float | tuple[float, ...] | LightCurve | None = None  # a total, one for each frame, or a light curve
    recipe: Recipe = Recipe()  # noqa: RUF009 (frozen)
    seed: int = 0
    device: torch.device = torch.device("cpu")  # noqa: RUF009
    backend: str = "auto"  # resolved by `checked`
    data_terms: dict[str, float] | None = None
    holdout: float | None = None

    @classmethod
    def checked(
        cls,
        modes: Any,
        fov_uas: Any,
        gains: Any,
        flux: Any,
        recipe: Any,
        seed: Any,
        device: Any,
        backend: Any,
        data_terms: Any,
        holdout: Any,
    ) -> "Options":
        device = _device(device, backend)
        return cls(
            modes=None if modes is None else _whole("modes", modes, MOST_MODES),
            fov_uas=None if fov_uas is None else as_number("fov_uas", fov_uas, positive=True),
            gains=_gains(gains),
            flux=None if flux is None else _flux(flux),
            recipe=recipe if isinstance(recipe, Recipe) else Recipe.named(recipe),
            seed=_whole("seed", seed, 2**63 - 1),
            device=device,
            backend=resolve_backend(str(backend), device),
            data_terms=None if data_terms is None else _data_terms(data_terms),
            holdout=_holdout(holdout),
        )

    def as_json(self) -> dict[str, Any]:
        """Plain values, which `fit` takes back if `recipe` is made a `Recipe` again."""
        named = self.recipe == Recipe.named(self.recipe.name)
        return vars(self) | {"recipe": self.recipe.name if named else asdict(self.recipe), "device": str(self.device)}


def _whole(name: str, value: Any, most: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not 0 <= int(value) <= most:
        raise InputError(f"{name} must be a whole number from 0 to {most}, not {value!r}")
    return int(value)


def _holdout(share: Any) -> float | None:
    if share is not None and as_number("holdout", share) >= 1:
        raise InputError(f"holdout is the share of the data to leave out, such as 0.1, not {share!r}")
    return float(share) if share else None


def _device(name: Any, backend: Any) -> torch.device:
    if name == "auto":
        name = "cuda" if backend != "cpu" and torch.cuda.is_available() else "cpu"
    try:
        device = torch.device(name)
    except (RuntimeError, TypeError):
        device = torch.device("meta")
    if device.type == "cpu":
        return torch.device("cpu")
    if device.type != "cuda":
        raise InputError(f"device must be 'auto', 'cpu', 'cuda' or 'cuda:N', not {name!r}")
    found = torch.cuda.device_count() if torch.cuda.is_available() else 0
    if (device.index or 0) >= found:
        raise InputError(f"device={str(name)!r} is not available: torch finds {found} GPUs; use device='cpu'")
    return torch.device("cuda", torch.cuda.current_device() if device.index is None else device.index)


def _gains(gains: Any) -> bool | GainPrior | dict[str, GainPrior]:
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


def _flux(flux: Any) -> float | tuple[float, ...] | LightCurve:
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


def _data_terms(terms: Any) -> dict[str, float]:
    if isinstance(terms, str):
        terms = [name.strip() for name in terms.split(",")]
    if isinstance(terms, list | tuple | set | frozenset):
        terms = dict.fromkeys(map(str, terms), 1.0)
    if not isinstance(terms, Mapping) or not terms or any(name not in TERM_NAMES for name in terms):
        raise InputError(f"data_terms must be one or more of {', '.join(TERM_NAMES)}, not {terms!r}")
    return {
        name: as_number(f"the weight of {name}", terms[name], positive=True) for name in TERM_NAMES if name in terms
    }
