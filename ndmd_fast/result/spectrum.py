"""The modes and their rates as users read them: in their units, with ω ≥ 0, the strongest first."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
import xarray as xr

from ndmd_fast.model import Channel, NeuralDMD
from ndmd_fast.result.grid import Grid
from ndmd_fast.result.labels import value_attrs


class SharedSpectrum:
    """The modes of all the channels, each once. On the sky, Stokes I sets their order; otherwise all have a say.

    Attributes:
        numbers: (channel, M) each model's number for each mode, from 0, or −1 if it lacks it.
        amplitudes: (channel, M) the RMS that the mode adds, over the grid and the observed window.
    """

    def __init__(self, channels: Sequence[Channel], grid: Grid) -> None:
        self._channels, owners = channels, [numbered_rates(each.model, len(channels) > 1) for each in channels]
        rates = dict.fromkeys(key for own in owners for key in own)
        numbers = np.array([[own.get(key, -1) for key in rates] for own in owners], int)
        sizes = (np.append(_amplitudes(each.model, grid.on(each.domain)), 0) for each in channels)
        amplitudes = np.array([own[number] for own, number in zip(sizes, numbers, strict=True)])
        if grid.domain.kind == "sky":
            order = np.lexsort([-np.linalg.norm(amplitudes[1:], axis=0), -amplitudes[0]])
        else:
            scales = np.array([[each.domain.value_scale] for each in channels])
            order = np.argsort(-np.linalg.norm(amplitudes / scales, axis=0), kind="stable")
        self.numbers, self.amplitudes = numbers[:, order], amplitudes[:, order]

    def modes(self, channel: int, grid: Grid) -> np.ndarray:
        """(1 + M, ny, nx), with the static mode first."""
        model, domain, _ = self._channels[channel]
        modes = complex_modes(model, grid.on(domain))[np.r_[0, self.numbers[channel] + 1]]
        modes[1:][self.numbers[channel] < 0] = 0
        return modes

    def table(self) -> xr.Dataset:
        """The rates, as the first channel that has each mode gives them."""
        found, domain = np.zeros((5, self.numbers.shape[1])), self._channels[0].domain
        for (model, _, posterior), numbers in reversed(list(zip(self._channels, self.numbers, strict=True))):
            own = np.r_[_rates(model), np.zeros((2, len(model.fade)))]
            if posterior is not None:
                own[3:] = [draws.square().mean(0).sqrt().numpy() for draws in (posterior.omega, posterior.alpha)]
            found[:, numbers >= 0] = own[:, numbers[numbers >= 0]] / domain.time_span
        found[3:][found[3:] == 0] = np.nan  # a rate that was not fitted is not thereby exact
        alpha, omega, fade, omega_error, alpha_error = found
        rates = {
            "omega": (omega, "angular frequency", "rad/h"),
            "omega_error": (omega_error, "standard deviation of the angular frequency", "rad/h"),
            "alpha": (alpha + 0.0, "growth rate", "1/h"),  # adding zero turns −0 into 0
            "alpha_error": (alpha_error, "standard deviation of the growth rate", "1/h"),
            "fade": (fade, "rate of fading outside the observed window", "1/h"),
        }
        table = xr.Dataset(coords={"mode": mode_coordinate(1, len(omega))})
        for name, (values, label, units) in rates.items():
            table[name] = "mode", values, {"long_name": label} | ({"units": units} if domain.epoch else {})
        table["amplitude"] = "mode", self.amplitudes[0], value_attrs(domain.of_modes, "RMS that the mode adds to {}")
        return table


def _rates(model: NeuralDMD) -> np.ndarray:
    """α, |ω| and the fade: (3, M)."""
    alpha, omega = model.spectrum()[:2]
    return np.array([each.numpy(force=True) for each in (alpha, omega.abs(), model.fade)])


def numbered_rates(model: NeuralDMD, only_used: bool) -> dict[tuple, int]:
    """Each mode's number, by its rates and by how many before it have the same. A mode with b = 0 is not used."""
    seen: Counter[tuple] = Counter()
    numbers, rates = {}, _rates(model).astype(np.float32).T.tolist()
    for number in np.flatnonzero((model.spectrum().modulus != 0).numpy(force=True) | (not only_used)).tolist():
        seen[key := tuple(rates[number])] += 1
        numbers[*key, seen[key]] = number
    return numbers


def complex_modes(model: NeuralDMD, grid: Grid) -> np.ndarray:
    """bⱼwⱼ in the model's order, static mode first: (1 + M, ny, nx). One with ω < 0 is given as its conjugate."""
    _, omega, modulus, phase, static = (values.numpy(force=True) for values in model.spectrum())
    rows = grid.sample(model.modes, 1 + 2 * len(omega)).double().numpy()
    dynamic = (rows[1::2] + 1j * rows[2::2]) * (modulus * np.exp(1j * phase))[:, None, None]
    dynamic[omega < 0] = dynamic[omega < 0].conj()
    return np.concatenate([static * rows[:1] + grid.domain.value_offset, dynamic])


def _amplitudes(model: NeuralDMD, grid: Grid) -> np.ndarray:
    """The RMS of 2 Re(w exp(Ωt)) has a closed form."""
    (alpha, omega, _), modes = _rates(model), complex_modes(model, grid)[1:, grid.exists]

    def mean_exponential(rate: np.ndarray) -> np.ndarray:
        rate = np.where(np.abs(rate) < 1e-12, 1e-12, rate)
        return np.expm1(rate) / rate

    steady = (np.abs(modes) ** 2).mean(1) * mean_exponential(2 * alpha)
    beating = (modes**2).mean(1) * mean_exponential(2 * (alpha + 1j * omega))
    return np.sqrt(np.maximum(2 * (steady + beating.real), 0))


def mode_coordinate(first: int, last: int) -> xr.Variable:
    return xr.Variable("mode", np.arange(first, last + 1, dtype=np.int32), {"long_name": "mode, by falling amplitude"})
