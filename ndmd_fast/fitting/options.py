"""The arguments of `fit`, checked before any work is done."""

from numbers import Integral
from typing import Any

from ndmd_fast.data.checks import as_number
from ndmd_fast.errors import InputError
from ndmd_fast.fitting.devices import checked_device
from ndmd_fast.kernels import resolve_backend
from ndmd_fast.sky.options import checked_data_terms, checked_flux, checked_gains, checked_imager, checked_stokes
from ndmd_fast.subject import Options
from ndmd_fast.training import Recipe

MOST_MODES = 500


def checked_options(**given: Any) -> Options:
    def optional(name: str, check: Any) -> Any:
        return None if given[name] is None else check(given[name])

    recipe = given["recipe"] if isinstance(given["recipe"], Recipe) else Recipe.named(given["recipe"])
    device = checked_device(given["device"], given["backend"], recipe)
    return Options(
        modes=optional("modes", lambda modes: _whole("modes", modes, MOST_MODES)),
        fov_uas=optional("fov_uas", lambda fov_uas: as_number("fov_uas", fov_uas, positive=True)),
        gains=checked_gains(given["gains"]),
        flux=optional("flux", checked_flux),
        recipe=recipe,
        seed=_whole("seed", given["seed"], 2**63 - 1),
        device=device,
        backend=resolve_backend(str(given["backend"]), device),
        data_terms=optional("data_terms", checked_data_terms),
        holdout=_holdout(given["holdout"]),
        stokes=checked_stokes(given["stokes"]),
        imager=checked_imager(given["imager"]),
        transform=_transform(given["transform"]),
    )


def _whole(name: str, value: Any, most: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not 0 <= int(value) <= most:
        raise InputError(f"{name} must be a whole number from 0 to {most}, not {value!r}")
    return int(value)


def _holdout(share: Any) -> float | None:
    if share is not None and as_number("holdout", share) >= 1:
        raise InputError(f"holdout is the share of the data to leave out, such as 0.1, not {share!r}")
    return float(share) if share else None


def _transform(name: Any) -> str | None:
    if name is None:
        return None
    if not isinstance(name, str) or name not in ("log", "sqrt", "auto"):
        raise InputError(f"transform must be 'log', 'sqrt', 'auto' or None, not {name!r}")
    return str(name)
