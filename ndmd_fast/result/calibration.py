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
    index = data.index
    first, second = (index.frame, index.station1), (index.frame, index.station2)
    both = gains.values[first] * gains.values[second].conj()
    columns, ratio, leaks = {"vis": data.vis / both, "sigma": data.sigma / abs(both)}, np.ones(1), np.zeros((2, 1))
    if gain_ratio is not None:
        ratio = np.sqrt(gain_ratio.values[first] / gain_ratio.values[second].conj())
    if leakage is not None:
        turn = np.exp(2j * np.nan_to_num(data._feed_rotation_rad()))
        if "epoch" in leakage.dims:
            leakage = leakage.sel(epoch=dates_of(data.mjd, index.times), method="nearest").fillna(0)
        right, left = leakage["right"].values * turn, leakage["left"].values * turn.conj()
        leaks = np.array([right[first] + left[second].conj(), left[first] + right[second].conj()])
    if hands := data._cross_hands:
        for name, gain, leak in zip(("rl", "lr"), (both * ratio, both / ratio), leaks, strict=True):
            columns[name] = hands[name] / gain - leak * columns["vis"]
            columns[f"{name}_sigma"] = hands[f"{name}_sigma"] / abs(gain)
    return data._derive("calibrated by a fit", **columns)
