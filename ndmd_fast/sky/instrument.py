"""The one model of the instrument, which every imager fits in its own way:

    V₁₂ = g₁ conj(g₂) sky + noise        log g = offset + scatter + i phase
    variance = (scale σ)² + (systematic |V|)² + floor²

Offsets have a Student-t prior, and the scatter and the phase Gaussian ones. The noise has heavy tails.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch
import xarray as xr

from ndmd_fast import ops
from ndmd_fast.data import Visibilities, site_of
from ndmd_fast.data.checks import listed
from ndmd_fast.data.epochs import dates_of, epoch_hours, epoch_slices
from ndmd_fast.errors import InputError
from ndmd_fast.model import Domain
from ndmd_fast.result.labels import time_coordinate
from ndmd_fast.subject import Options
from ndmd_fast.training import Start

USUAL_AMPLITUDE = 0.1  # the width of a log-amplitude's prior
FREE_AMPLITUDE = 0.3  # a width that leaves only the closure quantities
OFFSET_TAIL = 3.0  # degrees of freedom of the offsets' Student-t, which leaves room for a bad station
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


class GainPriors(NamedTuple):
    """For each station (S,). Widths of zero say that the data are calibrated."""

    amplitude: np.ndarray
    phase: np.ndarray  # radians; infinite if it is arbitrary, or if the data terms are blind to it
    is_given: np.ndarray  # by the user, so that a fit leaves the widths alone

    @classmethod
    def of(cls, stations: tuple[str, ...], options: Options) -> "GainPriors":
        gains = (0.0, 0.0) if options.gains is False else options.gains
        named = gains if isinstance(gains, dict) else dict.fromkeys(stations, gains) if isinstance(gains, tuple) else {}
        if unknown := sorted(set(named) - {*stations, *map(site_of, stations)}):
            raise InputError(f"gains= names {listed(unknown)}, but the data's stations are {listed(stations, 40)}")
        given = [named.get(station, named.get(site_of(station))) for station in stations]
        is_blind = "visibility" not in (options.data_terms or ["visibility"])
        amplitude = [USUAL_AMPLITUDE if prior is None else prior[0] for prior in given]
        phase = [np.inf if is_blind or prior is None or prior[1] is None else prior[1] for prior in given]
        return cls(np.array(amplitude), np.array(phase), np.array([prior is not None for prior in given]))

    def of_part(self, whole: Visibilities, part: Visibilities) -> "GainPriors":
        kept = np.searchsorted(whole.index.stations, part.index.stations)
        return GainPriors(*(each[kept] for each in self))


class Noise(NamedTuple):
    scale: Any
    systematic: Any
    floor_jy: Any = 0.0

    def variance(self, sigma: Any, amplitude: Any) -> Any:
        """Of each real component, for arrays or tensors."""
        return (self.scale * sigma) ** 2 + (self.systematic * amplitude) ** 2 + self.floor_jy**2


@dataclass(frozen=True, kw_only=True, eq=False)
class Calibration:
    """What a fit has learnt of it, at the user's own rows. Widths are (S,), or (E, S) if each epoch has its own."""

    slow: np.ndarray  # (T, S) the offsets and drifts of the log-amplitudes
    scatter: np.ndarray  # the width of the log-amplitudes about those
    phase: np.ndarray  # that of the phases
    sigma: np.ndarray  # (N,)
    resolved_jy: np.ndarray  # (N, I, Q or U) that each row sees beside the image
    figures: Mapping[str, Any] = field(default_factory=dict)  # for `Result.noise`
    leakage: np.ndarray | None = None  # (draw, S, R or L) complex; of a series of jets, (draw, epoch, S, R or L)
    gain_ratio: np.ndarray | None = None  # (T, S) complex

    @classmethod
    def as_given(cls, data: Visibilities, priors: GainPriors) -> "Calibration":
        slow, resolved_jy = np.zeros((len(data.index.times), len(priors.phase))), np.zeros((len(data), 1))
        return cls(slow=slow, scatter=priors.amplitude, phase=priors.phase, sigma=data.sigma, resolved_jy=resolved_jy)

    def solve_gains(self, data: Visibilities, sky: np.ndarray, backend: str) -> tuple[np.ndarray, float]:
        """The likeliest (T, S) for the visibilities `sky` of a finished movie, and the freedom that they leave."""
        index, gains, freedom = data.index, np.exp(self.slow + 0j), 2.0 * len(data)
        model, epochs = sky * index.on_baselines(gains), epoch_slices(index.times)
        widths = (np.broadcast_to(each, (len(epochs), len(index.stations))) for each in (self.scatter, self.phase))
        for rows, frames, *priors in zip(epoch_slices(data.time), epochs, *widths, strict=True):
            if np.any(priors):
                offsets = index.offsets[frames.start : frames.stop + 1] - rows.start
                plan = ops.plan_gains(index.station1[rows], index.station2[rows], offsets, len(index.stations))
                own, observed, sigma = (torch.tensor(each[rows]) for each in (model, data.vis, self.sigma))
                scatter, phase = map(torch.tensor, priors)
                solution = ops.gain_marginal(own, observed, sigma, plan, scatter, phase, iterations=50, backend=backend)
                gains[frames] *= np.exp(solution.log_gains.numpy())
                freedom -= float(solution.dof.sum())
        return gains, freedom

    def noise_table(self, data: Visibilities) -> xr.Dataset:
        table = xr.Dataset()
        for name, values in self.figures.items():
            dims = ("station" if name.startswith("gain_") else "epoch",) * np.ndim(values)
            table[name] = dims, values, {"long_name": _MEANINGS[name]}
        return _labelled(table, data)

    def leakage_table(self, data: Visibilities) -> xr.Dataset | None:
        if self.leakage is None:
            return None
        table, dims = xr.Dataset(), ("epoch", "station")[4 - self.leakage.ndim :]
        for name, feed, values in zip(("right", "left"), "RL", np.moveaxis(self.leakage, -1, 0), strict=True):
            table[name] = dims, values.mean(0), {"long_name": f"complex leakage of the {feed} feed"}
            error = np.sqrt(values.var(0) / 2)
            table[f"{name}_error"] = dims, error, {"long_name": "standard deviation of its real and imaginary parts"}
        return _labelled(table, data)


@dataclass(frozen=True, kw_only=True, eq=False)
class SkyStart(Start):
    instrument: Calibration


def gain_table(data: Visibilities, domain: Domain, gains: np.ndarray, name: str = "gains") -> xr.DataArray:
    index, present = data.index, np.zeros(gains.shape, bool)
    present[index.first] = present[index.second] = True
    coords = {"time": time_coordinate(domain, index.times), "station": np.array(index.stations)}
    values = np.where(present, gains, complex(np.nan, np.nan))
    return xr.DataArray(values, coords, tuple(coords), name, {"long_name": "complex station gain"})


def _labelled(table: xr.Dataset, data: Visibilities) -> xr.Dataset:
    labels = {"station": np.array(data.index.stations), "epoch": dates_of(data.mjd, epoch_hours(data.index.times))}
    labels["epoch"] = labels["epoch"].astype("datetime64[ns]")
    return table.assign_coords({name: values for name, values in labels.items() if name in table.dims})
