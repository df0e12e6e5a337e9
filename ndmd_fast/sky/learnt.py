"""What a fit has learnt of the instrument, at the user's own rows, and the gains that follow from it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch
import xarray as xr

from ndmd_fast import ops
from ndmd_fast.data import Visibilities
from ndmd_fast.data.epochs import dates_of, epoch_hours
from ndmd_fast.training import Start

_MEANINGS = {
    "sigma_scale": "true thermal error over the stated σ",
    "systematic_fraction": "error that does not close, as a share of each amplitude",
    "resolved_flux_jy": "flux that only the shortest baselines see",
    "floor_jy": "error added to every visibility, for what the model could not follow",
    "averaged_seconds": "longest time over which the fit averaged",
    "gain_offset": "mean log-amplitude of the station's gain",
    "gain_drift": "RMS of its slow change",
    "gain_scatter": "RMS of its change from frame to frame",
}


@dataclass(frozen=True, kw_only=True, eq=False)
class Learnt:
    slow: np.ndarray  # (T, S) the offsets and drifts of the log-amplitudes
    scatter: np.ndarray  # (S,) about those
    phase: np.ndarray  # (S,) the widths of the phases' priors
    sigma: np.ndarray  # (N,)
    resolved_jy: np.ndarray  # (N, I, Q or U) that each row sees beside the image
    figures: Mapping[str, float | np.ndarray] = field(default_factory=dict)  # for `Result.noise`
    leakage: np.ndarray | None = None  # (draw, S, R or L) complex; of a series of jets, (draw, epoch, S, R or L)
    gain_ratio: np.ndarray | None = None  # (T, S) complex

    def noise_table(self, stations: tuple[str, ...]) -> xr.Dataset:
        columns = {
            name: (("station",) * np.ndim(v), v, {"long_name": _MEANINGS[name]}) for name, v in self.figures.items()
        }
        table = xr.Dataset(columns)
        return table.assign_coords(station=np.array(stations)) if "station" in table.dims else table


@dataclass(frozen=True, kw_only=True, eq=False)
class SkyStart(Start):
    learnt: Learnt


class Solved(NamedTuple):
    prediction: np.ndarray  # (N,) with the gains
    gains: np.ndarray  # (T, S)
    freedom: float  # that the gains leave to the data


def solve_gains(data: Visibilities, sky: np.ndarray, learnt: Learnt, backend: str) -> Solved:
    """The likeliest at each of the user's time stamps, for the visibilities `sky` of a finished movie."""
    index, logs, freedom = data.index, learnt.slow + 0j, 2.0 * len(data)
    first, second = (index.frame, index.station1), (index.frame, index.station2)
    if learnt.scatter.any() or learnt.phase.any():
        plan = ops.plan_gains(index.station1, index.station2, index.offsets, len(index.stations))
        model, observed, sigma = map(torch.tensor, (sky * np.exp(logs[first] + logs[second]), data.vis, learnt.sigma))
        widths = torch.tensor(learnt.scatter), torch.tensor(learnt.phase)
        solution = ops.gain_marginal(model, observed, sigma, plan, *widths, iterations=50, backend=backend)
        logs, freedom = logs + solution.log_gains.numpy(), freedom - float(solution.dof.sum())
    gains = np.exp(logs)
    return Solved(sky * gains[first] * gains[second].conj(), gains, freedom)


def leakage_table(draws: np.ndarray, data: Visibilities) -> xr.Dataset:
    table, dims = xr.Dataset(coords={"station": np.array(data.index.stations)}), ("epoch", "station")[4 - draws.ndim :]
    if "epoch" in dims:
        table["epoch"] = dates_of(data.mjd, epoch_hours(data.index.times)).astype("datetime64[ns]")
    for name, feed, values in zip(("right", "left"), "RL", np.moveaxis(draws, -1, 0), strict=True):
        table[name] = dims, values.mean(0), {"long_name": f"complex leakage of the {feed} feed"}
        error = np.sqrt(values.var(0) / 2)
        table[f"{name}_error"] = dims, error, {"long_name": "standard deviation of its real and imaginary parts"}
    return table
