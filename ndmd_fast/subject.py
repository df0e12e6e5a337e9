"""What `fit` hands to a subject (the sky, sensors, a user's operator), and what it gets back."""

from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, field
from typing import Any, Protocol

import numpy as np
import torch
import xarray as xr

from ndmd_fast.kernels import resolve_backend
from ndmd_fast.model import Domain
from ndmd_fast.training import Progress, Recipe, Start

GainPrior = tuple[float, float | None]  # widths of log-amplitude and of phase in radians; None for arbitrary phases
LightCurve = tuple[tuple[float, ...], tuple[float, ...]]  # hours, Jy


@dataclass(frozen=True)
class Options:
    """The arguments of `fit`, once they are checked."""

    modes: int | None = None
    fov_uas: float | None = None
    gains: bool | GainPrior | dict[str, GainPrior] = True
    flux: float | tuple[float, ...] | LightCurve | None = None  # a total, one for each frame, or a light curve
    recipe: Recipe = Recipe()  # noqa: RUF009 (frozen)
    seed: int = 0
    device: torch.device = torch.device("cpu")  # noqa: RUF009
    backend: str = "auto"  # resolved by `checked_options`
    data_terms: dict[str, float] | None = None
    holdout: float | None = None
    stokes: str = "I"
    imager: str = "auto"
    transform: str | None = None

    @property
    def host_backend(self) -> str:
        """For work that stays on the CPU, whatever the device."""
        return self.backend if self.device.type == "cpu" else resolve_backend("auto", "cpu")

    def as_json(self) -> dict[str, Any]:
        """Plain values, which `fit` takes back if `recipe` is made a `Recipe` again."""
        named = self.recipe == Recipe.named(self.recipe.name)
        recipe = self.recipe.name if named else asdict(self.recipe)
        return vars(self) | {"recipe": recipe, "device": str(self.device)}


@dataclass(frozen=True, kw_only=True, eq=False)
class Assessment:
    """How a finished model compares with the data. The fields are those of `Result`."""

    domain: Domain
    chi2: float
    prediction: np.ndarray
    channels: Mapping[str, Domain] = field(default_factory=dict)  # the names and domains of the start's
    chi2_terms: Mapping[str, float] = field(default_factory=dict)
    gains: Callable[[], xr.DataArray] | None = None
    holdout: xr.Dataset | None = None
    noise: Callable[[], xr.Dataset] | xr.Dataset | None = None
    leakage: xr.Dataset | None = None
    gain_ratio: xr.DataArray | None = None
    warnings: tuple[str, ...] = ()
    notes: Mapping[str, Any] = field(default_factory=dict)  # joins the start's notes in the provenance


class Subject(Protocol):
    """A module with these two functions."""

    def begin(self, data: Any, options: Options, progress: Progress) -> Start:
        """Check the options against the data; then search, or call `training.paper.paper_start`."""

    def assess(self, data: Any, options: Options, start: Start) -> Assessment:
        """Judge `start.model`, now trained and frozen, and still on the fit's device. Gradients are off."""
