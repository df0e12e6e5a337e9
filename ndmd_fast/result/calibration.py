"""The user's visibilities with the instrument taken out.

To first order in the leakage D, with the feeds at angles φ, the gains g and their ratios ρ = g_R / g_L:

    RL = g₁ conj(g₂) √(ρ₁ / conj ρ₂) [Q + iU + I (D_R1 exp(2iφ₁) + conj(D_L2) exp(2iφ₂))]

and LR likewise, with R and L swapped and the angles negated.
"""

import numpy as np
import xarray as xr

from ndmd_fast.data import Visibilities
from ndmd_fast.data.epochs import dates_of


def calibrated(
    data: Visibilities, gains: xr.DataArray, leakage: xr.Dataset | None, gain_ratio: xr.DataArray | None
) -> Visibilities:
    index, columns = data.index, data._divided(data.index.on_baselines(gains.values))
    if gain_ratio is not None:
        ratio = np.sqrt(gain_ratio.values[index.first] / gain_ratio.values[index.second].conj())
        for name, factor in (("rl", ratio), ("lr", 1 / ratio)):
            columns |= {name: columns[name] / factor, f"{name}_sigma": columns[f"{name}_sigma"] / abs(factor)}
    if leakage is not None:
        if "epoch" in leakage.dims:
            leakage = leakage.sel(epoch=dates_of(data.mjd, index.times), method="nearest").fillna(0)
        rl, lr = data._leaked_shares(leakage["right"].values, leakage["left"].values) * columns["vis"]
        columns |= {"rl": columns["rl"] - rl, "lr": columns["lr"] - lr}
    return data._derive("calibrated by a fit", **columns)
