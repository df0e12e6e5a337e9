"""Movies, modes and forecasts from sparse, noisy measurements, by the NeuralDMD method."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ndmd_fast import views
from ndmd_fast.errors import FitWarning, InputError
from ndmd_fast.version import __version__ as __version__

if TYPE_CHECKING:
    from ndmd_fast import analysis, simulate
    from ndmd_fast.data import Samples, Visibilities
    from ndmd_fast.data.measurements import Measurements
    from ndmd_fast.fitting.fit import fit
    from ndmd_fast.io import load
    from ndmd_fast.result import Result, open_result
    from ndmd_fast.survey import sweep
    from ndmd_fast.training.recipes import Recipe

__all__ = [
    "FitWarning",
    "InputError",
    "Measurements",
    "Recipe",
    "Result",
    "Samples",
    "Visibilities",
    "analysis",
    "fit",
    "load",
    "open_result",
    "simulate",
    "sweep",
]

# Names load on first use: torch takes seconds to import, and `ndmd --help` must not wait for it.
_HOMES = {
    "Measurements": "data.measurements",
    "Recipe": "training.recipes",
    "Result": "result",
    "Samples": "data",
    "Visibilities": "data",
    "fit": "fitting",
    "load": "io",
    "open_result": "result",
    "sweep": "survey",
}


def _notebook_html(result: "Result") -> str:
    from ndmd_fast.report.display import notebook_html

    return notebook_html(result)


views.register_html(_notebook_html)


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    if name in __all__:
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
