"""From series at a table's times to a bank of modes, which also holds their forecast.

The series are put on an even grid that runs a quarter of the record past each end, by the best linear prediction
under the learnt spectrum. A Fourier transform of that grid gives the modes. Its frequencies are odd multiples of
half a cycle, so that none is zero: the mean belongs to the static mode, which does not fade.
"""

from collections.abc import Iterator

import numpy as np
from scipy import fft, interpolate

from ndmd_fast.inference.table.basis import Basis
from ndmd_fast.priors.bands import octave_groups
from ndmd_fast.priors.covariance import BandCovariance
from ndmd_fast.priors.time_basis import BANK_PERIOD, oscillations

_ECHO = 0.02  # A bank repeats itself half a window past the data, and fades to this share by then.
_MEMORY, _GAP_MEMORY = 128, 32  # rows that inform the forecast, and each side of an outage
_FARTHEST = 2048  # steps beyond which nothing is predicted
_MOST_TICKS_FOR_A_TIME = 6


class Continuation:
    """Attributes:
    ticks: The even grid, in the model's time.
    omega: The bank's angular frequencies.
        fade: The rate at which they fade outside the window.
    """

    def __init__(self, basis: Basis) -> None:
        self.basis, table = basis, basis.table
        self._times, span = table.times[~table.spacers], table.times[-1] - table.times[0]
        step = table.step
        if not table.even:
            wanted = np.ceil(1.5 * span / np.diff(self._times).min())
            step = span / min(wanted, max(_MOST_TICKS_FOR_A_TIME * len(self._times), 256))
        inside = round(span / step) + 1
        count = 2 * fft.next_fast_len(max(int(np.ceil(BANK_PERIOD * inside / 2)), inside // 2 + 3), real=True)
        self._lead = (count - inside) // 2
        self.ticks = table.times[0] + step * (np.arange(count) - self._lead)
        self.omega = np.pi * (2 * np.arange(count // 2) + 1) / (count * step)
        self._rows = np.round((self._times - self.ticks[0]) / step).astype(int)
        outside = np.abs(self.ticks - self.ticks.clip(0, 1))
        self._kept = np.cos(np.pi / 2 * (outside / ((self._lead + 1) * step)).clip(0, 1) ** 3) ** 2
        self.fade = -np.log(_ECHO) / (count * step - span)
        self._gain = self._kept * np.exp(self.fade * outside)  # the model's fade takes this out again
        self._design = None if table.even else oscillations(self._times, 1j * self.omega)[:, 1:]

    def extend(self, series: np.ndarray, covariance: BandCovariance) -> tuple[np.ndarray, np.ndarray]:
        """Series (T, n, P) on the ticks, and the share of their variance, noise apart, that stays unknown at each."""
        basis = self.basis
        matrices, counts = covariance.matrices()[basis.first_bank_band :], basis.counts[basis.first_bank_band :]
        # Large patterns last longer than small ones, so each is continued with its own spectrum.
        patterns = np.linalg.eigh(np.tensordot(counts, matrices, 1))[1][:, ::-1]
        spectra, noise = ((matrices @ patterns) * patterns).sum(1), covariance.noise @ patterns**2
        series = np.tensordot(series[~basis.table.spacers], patterns, 1)
        sizes = np.bincount(octave_groups(len(patterns), 1, 2.5))
        extended, unknown, total = np.zeros((len(self.ticks), *series.shape[1:])), np.zeros(len(self.ticks)), 1e-300
        extended[self._rows] = series
        for size, end in zip(sizes, np.cumsum(sizes), strict=True):
            group = slice(end - size, end)
            process = _Process(basis, spectra[:, group].mean(1))
            signal = max(process.variance - noise[group].mean(), 0)
            missed = np.full(len(self.ticks), signal)
            missed[self._rows] = 0
            for known, wanted in self._stretches():
                weights, explained = process.predictor(self._times[known], self.ticks[wanted])
                extended[wanted, :, group] = np.tensordot(weights, series[known, :, group], 1)
                missed[wanted] = (signal - explained).clip(0)
            unknown, total = unknown + size * missed, total + size * signal
        return np.tensordot(extended, patterns.T, 1), 1 - (1 - unknown / total) * self._kept * (2 - self._kept)

    def modes(self, extended: np.ndarray, series: np.ndarray) -> np.ndarray:
        """The rows Re w₁, Im w₁, Re w₂, ... that follow `extended`, and meet `series` at the table's times."""
        count = len(self.ticks)
        waves = fft.rfft(self._gain[:, None] * extended.reshape(count, -1), 2 * count, axis=0)[1::2] / count
        waves *= np.exp(-1j * self.omega * self.ticks[0])[:, None]
        rows = np.stack([waves.real, waves.imag], axis=1).reshape(count, -1)
        if self._design is not None:
            design = self._design * np.tile([2, -2], count // 2)
            gram = design @ design.T
            misses = series.reshape(len(series), -1) - design @ rows
            rows += design.T @ np.linalg.solve(gram + 1e-4 * gram[0, 0] * np.eye(len(gram)), misses)
        return rows.reshape(extended.shape)

    def _stretches(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Pairs of the table's rows and the ticks that they predict."""
        rows, everything = self._rows, np.arange(len(self._rows))
        if not self.basis.table.even:
            yield everything, np.arange(len(self.ticks))
            return
        yield everything[:_MEMORY], np.arange(max(rows[0] - _FARTHEST, 0), rows[0])
        yield everything[-_MEMORY:], np.arange(rows[-1] + 1, min(rows[-1] + _FARTHEST, len(self.ticks)))
        for last in np.flatnonzero(np.diff(rows) > 1):
            around = everything[max(last + 1 - _GAP_MEMORY, 0) : last + 1 + _GAP_MEMORY]
            yield around, np.arange(rows[last] + 1, rows[last + 1])


class _Process:
    """A stationary process whose spectrum runs smoothly through the variances of the bank's bands."""

    def __init__(self, basis: Basis, variances: np.ndarray) -> None:
        count, self._step = len(basis.table.times), basis.table.step
        bands = basis.bands[basis.first_bank_band :]
        centres = [np.log(basis.orders[band.start - basis.sharp : band.stop - basis.sharp]).mean() for band in bands]
        orders = np.arange(4 * count + 1) / 4
        power = np.exp(np.interp(np.log(orders.clip(0.1)), centres, np.log(variances)))
        self._white = power.min() + 1e-5 * power.mean()
        fine = 4
        self._reach = min(2 * count, _FARTHEST + _MEMORY) if basis.table.even else 2 * count
        lagged = fine * fft.irfft(power - power.min(), 8 * count * fine)[: fine * self._reach + 1]
        self._coloured = interpolate.CubicSpline(np.arange(len(lagged)) / fine, lagged, bc_type="clamped")
        self.variance = float(lagged[0] + self._white)

    def predictor(self, known: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Weights (wanted, known), and the variance that they explain."""
        cross = self._between(wanted, known)
        own = self._between(known, known) + 1e-4 * self._white * np.eye(len(known))
        weights = np.linalg.solve(own, cross.T).T
        return weights, (weights * cross).sum(1)

    def _between(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        lags = np.abs(np.subtract.outer(first, second)) / self._step
        return self._coloured(lags.clip(max=self._reach)) * (lags < self._reach) + self._white * (1 - lags).clip(0)
