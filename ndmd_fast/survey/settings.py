"""One flat table of settings that says how to read, prepare and fit data. `ndmd fit` and `sweep` both speak it."""

import dataclasses
import difflib
import inspect
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ndmd_fast.data import Visibilities
from ndmd_fast.data.measurements import Measurements
from ndmd_fast.data.scattering import sgra_kernel
from ndmd_fast.errors import InputError
from ndmd_fast.fitting import fit
from ndmd_fast.io import load
from ndmd_fast.io.options import HELP as LOADING
from ndmd_fast.training.recipes import Recipe

Settings = Mapping[str, Any]

_SELECTION = ("uv_min", "uv_max", "time_min", "time_max", "snr_min", "stations", "drop_stations")
_PREPARATION = ("average", "average_channels", "noise_fraction", "noise_jy", *_SELECTION, "deblur")
_FITTING = {
    name: parameter.default
    for name, parameter in inspect.signature(fit).parameters.items()
    if name not in ("data", "progress", "checkpoint", "resume")
}
_RECIPE = {f"recipe.{field.name}": field.name for field in dataclasses.fields(Recipe)}
_DEFAULTS = _FITTING | {"average": 0, "noise_fraction": 0, "noise_jy": 0}
_DEFAULTS |= dict.fromkeys(("average_channels", "merge_channels", "speed", "deblur"), False)


def check_names(names: Iterable[str]) -> None:
    known = [*_FITTING, *_PREPARATION, *LOADING, *_RECIPE]
    for name in names:
        if name not in known:
            close = difflib.get_close_matches(str(name), known, 1)
            advice = f"did you mean {close[0]!r}?" if close else f"choose from {', '.join(known)}"
            raise InputError(f"there is no setting {name!r}; {advice}")


def without_defaults(settings: Settings) -> dict[str, Any]:
    """The settings that change anything, so that two spellings of one fit count as one."""
    return {
        name: value
        for name, value in settings.items()
        if value is not None and not (np.isscalar(value) and value == _DEFAULTS.get(name))
    }


def prepare(source: Any, settings: Settings) -> Any:
    """Load the data, then average, inflate the errors, select and deblur, as far as the settings ask."""
    settings = without_defaults(settings)
    data = source if isinstance(source, Measurements) else load(source, **_among(settings, LOADING))
    steps = _among(settings, _PREPARATION)
    if not isinstance(data, Visibilities):
        if steps:
            raise InputError(
                f"only visibilities can be prepared with {', '.join(steps)}; these data are of another kind"
            )
        return data
    if "average" in steps or "average_channels" in steps:
        data = data.average(steps.get("average", 0), channels=steps.get("average_channels", False))
    if "noise_fraction" in steps or "noise_jy" in steps:
        data = data.inflate_sigma(steps.get("noise_fraction", 0), steps.get("noise_jy", 0))
    if selection := _among(steps, _SELECTION):
        data = data.select(**selection)
    return data.deblur() if "deblur" in steps else data


def uninflated_sigma(data: Any, settings: Settings) -> np.ndarray | None:
    """What σ of prepared data would be without the noise that `prepare` added; None if it added none."""
    fraction, jy = settings.get("noise_fraction") or 0, settings.get("noise_jy") or 0
    if not (fraction or jy):
        return None
    if settings.get("deblur"):
        jy = jy / sgra_kernel(data.u, data.v, data.channel_hz)
    variance = data.sigma**2 - (fraction * np.abs(data.vis)) ** 2 - jy**2
    return np.sqrt(np.maximum(variance, np.finfo(float).eps * data.sigma**2))


def fit_options(settings: Settings) -> dict[str, Any]:
    """The keywords of `fit`."""
    options = _among(without_defaults(settings), _FITTING)
    if changes := {_RECIPE[name]: value for name, value in _among(settings, _RECIPE).items()}:
        recipe = options.get("recipe", "fast")
        options["recipe"] = dataclasses.replace(
            recipe if isinstance(recipe, Recipe) else Recipe.named(recipe), **changes
        )
    if isinstance(options.get("flux"), str | os.PathLike):
        options["flux"] = _read_light_curve(Path(options["flux"]).expanduser())
    return options


def _among(settings: Settings, names: Iterable[str]) -> dict[str, Any]:
    return {name: settings[name] for name in names if name in settings}


def _read_light_curve(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """Hours and Jy from the first two columns of a text table, which may have one header line."""
    try:
        lines = path.read_text(encoding="utf-8-sig", errors="replace").replace(",", " ").splitlines()
    except OSError as error:
        raise InputError(f"flux must be a number in Jy or a light-curve file, but {path}: {error.strerror}") from error
    rows = [line for line in lines if line.partition("#")[0].strip()]
    if rows and rows[0].lstrip(" \t\"'")[:1].isalpha():
        rows = rows[1:]
    try:
        if not rows or any(";" in row for row in rows):
            raise ValueError("it has semicolons" if rows else "it has no rows")
        hours, jy = np.loadtxt(rows, usecols=(0, 1), ndmin=2).T
    except ValueError as error:
        raise InputError(f"{path} is not a light curve ({error}); give two columns, UT hours and Jy") from error
    return hours, jy
