"""How a data type plugs into `fit`: a module of this package with the two functions of `SetUp`."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from importlib import import_module
from typing import Any, Protocol, cast

import numpy as np
import xarray as xr

from ndmd_fast.errors import InputError
from ndmd_fast.fitting.options import Options
from ndmd_fast.model import Domain
from ndmd_fast.result.data_kinds import kind_of
from ndmd_fast.training import Progress, Start

# For each kind of data: its module, and the options that only it takes.
_SET_UPS = {
    "visibilities": ("visibilities", ("fov_uas", "flux", "data_terms", "gains")),
    "samples": ("samples", ("holdout",)),
    "measurements": ("operator", ("holdout",)),
}


@dataclass(frozen=True, kw_only=True, eq=False)
class Assessment:
    """How a finished model compares with the data. The fields are those of `Result`."""

    domain: Domain
    chi2: float
    prediction: np.ndarray
    chi2_terms: Mapping[str, float] = field(default_factory=dict)
    gains: Callable[[], xr.DataArray] | None = None
    holdout: xr.Dataset | None = None
    warnings: tuple[str, ...] = ()
    notes: Mapping[str, Any] = field(default_factory=dict)  # joins the start's notes in the provenance


class SetUp(Protocol):
    def begin(self, data: Any, options: Options, progress: Progress) -> Start:
        """Check the options against the data; then search, or call `training.paper.paper_start`."""

    def assess(self, data: Any, options: Options, start: Start) -> Assessment:
        """Judge `start.model`, now trained and frozen, and still on the fit's device. Gradients are off."""


def load_data(source: Any) -> Any:
    if kind_of(source):
        return source
    from ndmd_fast.io import load  # astropy is slow to import, and data in memory do not need it

    return load(source)


def set_up_for(data: Any, options: Options) -> SetUp:
    kind = str(kind_of(data))
    module, own = _SET_UPS[kind]
    for name in (name for _, names in _SET_UPS.values() for name in names if name not in own):
        if not isinstance(getattr(options, name), bool | None):
            raise InputError(f"{name}= does not apply to {kind}, which these data are; leave it out")
    return cast(SetUp, import_module(f"{__package__}.{module}"))
