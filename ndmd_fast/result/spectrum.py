"""The modes and their rates as users read them: in their units, with ω ≥ 0, the strongest first."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from ndmd_fast.inference.kriging.posterior import KrigedPosterior
from ndmd_fast.model import Domain, NeuralDMD, Posterior
from ndmd_fast.result.grid import Grid
from ndmd_fast.result.labels import value_attrs


class Ranking(NamedTuple):
    order: np.ndarray  # (M,) the model's number, from 0, of each reported mode
    amplitude: np.ndarray  # (M,) in that order


def complex_modes(model: NeuralDMD, grid: Grid) -> np.ndarray:
    """bⱼwⱼ in the model's order, static mode first: (1 + M, ny, nx). One with ω < 0 is given as its conjugate."""
    _, omega, modulus, phase, static = (values.numpy(force=True) for values in model.spectrum())
    rows = grid.sample(model.modes, 1 + 2 * len(omega)).double().numpy()
    dynamic = (rows[1::2] + 1j * rows[2::2]) * (modulus * np.exp(1j * phase))[:, None, None]
    dynamic[omega < 0] = dynamic[omega < 0].conj()
    return np.concatenate([static * rows[:1] + grid.domain.value_offset, dynamic])


def rank_modes(model: NeuralDMD, domain: Domain, grid: Grid | None = None) -> Ranking:
    """By the RMS of 2 Re(w exp(Ωt)) over the default grid and the observed window, which has a closed form."""
    alpha, omega = (values.numpy(force=True) for values in model.spectrum()[:2])
    modes = complex_modes(model, grid or Grid(domain))[1:]

    def mean_exponential(rate: np.ndarray) -> np.ndarray:
        rate = np.where(np.abs(rate) < 1e-12, 1e-12, rate)
        return np.expm1(rate) / rate

    steady = (np.abs(modes) ** 2).mean((1, 2)) * mean_exponential(2 * alpha)
    beating = (modes**2).mean((1, 2)) * mean_exponential(2 * (alpha + 1j * np.abs(omega)))
    amplitude = np.sqrt(np.maximum(2 * (steady + beating.real), 0))
    order = np.argsort(-amplitude, kind="stable")
    return Ranking(order, amplitude[order])


def spectrum_table(
    model: NeuralDMD, domain: Domain, posterior: Posterior | KrigedPosterior | None, ranking: Ranking
) -> xr.Dataset:
    alpha, omega = (values.numpy(force=True) for values in model.spectrum()[:2])
    errors = np.zeros((2, len(omega)))
    if posterior is not None:
        errors[:] = [draws.square().mean(0).sqrt().numpy() for draws in (posterior.omega, posterior.alpha)]
    errors[errors == 0] = np.nan  # a rate that was not fitted is not thereby exact
    rates = {
        "omega": (np.abs(omega), "angular frequency", "rad/h"),
        "omega_error": (errors[0], "standard deviation of the angular frequency", "rad/h"),
        "alpha": (alpha + 0.0, "growth rate", "1/h"),  # adding zero turns −0 into 0
        "alpha_error": (errors[1], "standard deviation of the growth rate", "1/h"),
        "fade": (model.fade.numpy(), "rate of fading outside the observed window", "1/h"),
    }
    table = xr.Dataset(coords={"mode": mode_coordinate(1, len(omega))})
    for name, (values, label, units) in rates.items():
        attrs = {"long_name": label} | ({"units": units} if domain.epoch else {})
        table[name] = "mode", values[ranking.order] / domain.time_span, attrs
    table["amplitude"] = "mode", ranking.amplitude, value_attrs(domain.of_modes, "RMS that the mode adds to {}")
    return table


def mode_coordinate(first: int, last: int) -> xr.Variable:
    return xr.Variable("mode", np.arange(first, last + 1, dtype=np.int32), {"long_name": "mode, by falling amplitude"})
