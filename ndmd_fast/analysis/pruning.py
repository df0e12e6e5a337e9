"""The paper's last step: dropping the modes that die away early in the observed window."""

import math
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import torch
import xarray as xr
from numpy.typing import ArrayLike

from ndmd_fast.errors import InputError
from ndmd_fast.model import DirectSpectrum, NeuralDMD
from ndmd_fast.result.insulation import insulated

if TYPE_CHECKING:
    from ndmd_fast.result import Result

# The paper drops α < −0.05, in units where the observed window lasts about 100.
_DEFAULT_DECAY_PER_WINDOW = 5.0


def prune(
    result: "Result", time: ArrayLike | None = None, *, min_alpha: float | None = None, **grid: Any
) -> xr.DataArray:
    """`result.movie(time, **grid)` without the modes whose `alpha` in `result.spectrum` is below `min_alpha`.

    By default these are the modes that fall by more than e⁵ over the observed window. Their numbers are in
    `attrs["dropped_modes"]`. The others are not fitted again.
    """
    span = result.domain.time_span
    if min_alpha is None:
        min_alpha = -_DEFAULT_DECAY_PER_WINDOW / span
    if math.isnan(min_alpha) or min_alpha > 0:
        raise InputError(f"decay rates are negative, so min_alpha must be zero or less, not {min_alpha}")
    with torch.no_grad(), insulated():
        alpha, omega, modulus, phase, static = result.model.spectrum()
        b = torch.cat([static.reshape(1), torch.polar(modulus * (alpha / span >= min_alpha), phase)])
        model = NeuralDMD(
            result.model.modes, DirectSpectrum.from_values(alpha, omega, b), result.model.fade, result.model.gaps
        )
    dropped = result.spectrum["mode"].values[result.spectrum["alpha"].values < min_alpha]
    return replace(result, model=model).movie(time, **grid).assign_attrs(dropped_modes=dropped)
