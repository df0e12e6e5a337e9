"""From the continuum at the observed times to Fourier modes, which also hold its forecast.

The series are put on an even grid that runs past each end of the record, by their posterior mean under the learnt
spectrum. A Fourier transform of that grid gives the modes. Their frequencies are odd multiples of half a cycle, so
that none is zero: the mean belongs to the static mode, which does not fade.

Long gaps take no modes. The period is one at which the record's stretches, wrapped around it, miss each other, and the
model fades in the gaps as it does after the record.
"""

from collections.abc import Iterator

import numpy as np
import torch
from scipy import fft, interpolate

from ndmd_fast.model import DirectSpectrum, ModeField, NeuralDMD
from ndmd_fast.priors.clock import Clock
from ndmd_fast.priors.continuum import Autoregression, foreseen_innovations, pattern_groups
from ndmd_fast.priors.time_basis import oscillations

_ECHO = 0.02  # Fourier modes repeat themselves, and have faded to this share by then.
_REACH, _LONG_REACH, _SHORT_REACH = 0.25, 1.5, 0.07  # of the forecast, in lengths of the record
_LASTING = 0.15  # A correlation that outlasts the usual reach at this size earns the long one,
_MOST_LONG_VALUES = 20_000_000  # if the modes then stay this small.
_FARTHEST = 2048  # steps beyond which nothing is predicted
_LEAST_MEMORY = 24  # rows that inform a forecast
_PATTERNS_FOR_A_SPECTRUM = 32


class Continuation:
    """Attributes:
    ticks: The even grid, in the model's time.
    omega: The modes' angular frequencies.
    fade: The rate at which they fade outside the record's stretches.
    """

    def __init__(self, clock: Clock, leading: np.ndarray, places: int, oversampling: float, most: int | None) -> None:
        """`leading` (T,) is the course of the strongest pattern. Uneven times get `oversampling` ticks to a step.

        If only the `most` strongest modes will be kept, they are set further apart, and hold little of a forecast.
        """
        self.clock, self._times, origin = clock, clock.times[clock.rows], clock.times[0]
        step = clock.step / (1 if clock.even else oversampling)
        first, last = np.round((clock.stretches - origin) / step).astype(int).T
        inside = int((last - first + 1).sum())
        limited = most is not None and most < (0.5 + _REACH) * inside + 3
        reach = _SHORT_REACH if limited else _REACH
        if most is None and inside < min(_FARTHEST, _MOST_LONG_VALUES / 4 / places):
            lags = np.arange(_REACH * inside, 2 * _REACH * inside) * step
            process = _Process(clock, leading[:, None])
            reach = (
                _LONG_REACH
                if np.abs(process.between(lags, lags[:1] * 0)).max() > _LASTING * process.variance
                else reach
            )
        lead = int(min(max(reach * inside / len(first), 3), *(first[1:] - last[:-1] - 1) // 2, np.inf))
        numbers = np.concatenate([np.arange(a - lead, b + lead + 1) for a, b in zip(first, last, strict=True)])
        self._count = _period(first - lead, last - first + 2 * lead + 1)
        self.ticks, self._rows = (
            origin + step * numbers,
            np.searchsorted(numbers, np.round((self._times - origin) / step)),
        )
        self.omega = np.pi * (2 * np.arange(self._count // 2) + 1) / (self._count * step)
        self.fade = -np.log(_ECHO) / ((2 * lead + 1) * step)
        outside = np.concatenate([np.pad(np.zeros(n + 1), lead, "linear_ramp", end_values=lead) for n in last - first])
        self._kept = np.cos(np.pi / 2 * (outside / (lead + 1)) ** 3) ** 2
        turns, self._slots = np.divmod(numbers, self._count)
        self._gain = (1 - 2 * (turns % 2)) * self._kept * np.exp(self.fade * step * outside * (not limited))

    def modes(self, courses: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rows Re w₁, Im w₁, Re w₂, ... (C, n, P), and at each tick the share of the variance that is unknown.

        Args:
            courses: (T, 1 + n, P) of spatial patterns, strongest first. The spectrum is learnt from the first layer.
            noise: (P,) the variance in each that is no part of the field.
        """
        series = courses[self.clock.rows, 1:]
        extended, unknown, total = np.zeros((len(self.ticks), *series.shape[1:])), np.zeros(len(self.ticks)), 1e-300
        extended[self._rows] = series
        processes = [(group, _Process(self.clock, courses[:, 0, group])) for group in pattern_groups(len(noise))]
        for group, process in processes:
            signal, size = max(process.variance - noise[group].mean(), 0), group.stop - group.start
            missed = np.full(len(self.ticks), signal)
            missed[self._rows] = 0
            for known, wanted in self._tasks(process.memory):
                weights, explained = process.predictor(self._times[known], self.ticks[wanted])
                extended[wanted, :, group] = np.tensordot(weights, series[known, :, group], 1)
                missed[wanted] = (signal - explained).clip(0) + process.level_error * (1 - weights.sum(1)) ** 2
            unknown, total = unknown + size * missed, total + size * signal
        if self.clock.even:
            innovations = [
                each.autoregression.whiten(courses[:, 0, group], self.clock.ages) for group, each in processes
            ]
            ahead, foreseen = extended[self._rows[-1] + 1 :][:_FARTHEST], foreseen_innovations(np.hstack(innovations))
            foreseen = np.pad(foreseen, [(0, len(ahead)), (0, 0)])[: len(ahead)]
            for group, process in processes:
                ahead[..., group] += process.autoregression.colour(foreseen[:, group])[:, None]
        far = (unknown / total).max(initial=1)
        return self._transformed(extended, series), far - (far - unknown / total) * self._kept * (2 - self._kept)

    def _transformed(self, extended: np.ndarray, series: np.ndarray) -> np.ndarray:
        """The rows that follow `extended` once they have faded, and meet `series` at the observed times."""
        count, wrapped = self._count, np.zeros((self._count, extended[0].size))
        wrapped[self._slots] = self._gain[:, None] * extended.reshape(len(extended), -1)
        waves = fft.rfft(wrapped, 2 * count, axis=0)[1::2] * np.exp(-1j * self.omega * self.clock.times[0])[:, None]
        rows = np.stack([waves.real, waves.imag], axis=1).reshape(count, -1) / count
        if not self.clock.even:
            design = oscillations(self._times, 1j * self.omega)[:, 1:] * np.tile([2, -2], count // 2)
            gram, misses = design @ design.T, series.reshape(len(series), -1) - design @ rows
            rows += design.T @ np.linalg.solve(gram + 1e-4 * gram[0, 0] * np.eye(len(gram)), misses)
        return rows.reshape(count, *series.shape[1:])

    def _tasks(self, memory: int) -> Iterator[tuple[slice, np.ndarray | slice]]:
        """Pairs of observed rows and the ticks that they predict."""
        if not self.clock.even:
            yield slice(None), slice(None)
            return
        bounds = np.r_[-1, self._rows, len(self.ticks)]
        for row in np.flatnonzero(np.diff(bounds) > 1):
            wanted = np.arange(bounds[row] + 1, bounds[row + 1])
            near = np.minimum(wanted - bounds[row], bounds[row + 1] - wanted) <= _FARTHEST
            yield slice(max(row - memory, 0), row + memory), wanted[near]


def _period(starts: np.ndarray, lengths: np.ndarray) -> int:
    """A short, even number of ticks, around which intervals with these starts and lengths do not overlap."""
    whole = 2 * fft.next_fast_len(int(starts[-1] + lengths[-1] - starts[0] + 1) // 2, real=True)
    for count in (2 * (np.geomspace(lengths.sum(), whole, 2000 * (len(starts) > 1)) // 2 + 1)).astype(int).tolist():
        wrapped = starts % count
        order = wrapped.argsort()
        if (np.diff(wrapped[order], append=wrapped.min() + count) >= lengths[order]).all():
            return int(count)
    return whole


class _Process:
    """The stationary process of the autoregression that some courses (T, n) follow, at any lag."""

    def __init__(self, clock: Clock, courses: np.ndarray) -> None:
        self._step, self.variance = clock.step, float(np.mean(courses**2)) + 1e-200
        some = clock.on_ticks(courses[clock.rows, :_PATTERNS_FOR_A_SPECTRUM]) / self.variance**0.5
        self.autoregression = autoregression = Autoregression.fit(some, [slice(0, len(some.T))], clock.ages, 1e-8)[0]
        self.memory = max(len(autoregression.reflections), _LEAST_MEMORY)
        self._reach, fine = min(2 * len(some), _FARTHEST) + self.memory, 4
        power = autoregression.spectrum(count := fft.next_fast_len(max(4 * self._reach, 2048)))
        power *= self.variance / power.mean()
        # The record's mean misses the true one, and what is left about it is smaller by as much again.
        self.level_error = min(2 * power[: count // len(some) + 1].mean() / len(some), self.variance)
        self._white = power.min() + 1e-9 * self.variance
        lagged = fine * fft.irfft(power - power.min(), 2 * count * fine)
        lagged -= (power[-1] - power.min()) / (2 * count) * np.cos(np.pi * np.arange(len(lagged)) / fine)
        self._coloured = interpolate.CubicSpline(
            np.arange(size := fine * self._reach + 1) / fine, lagged[:size], 0, "clamped"
        )

    def predictor(self, known: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Weights (wanted, known), and the variance that they explain."""
        cross = self.between(wanted, known)
        weights = np.linalg.solve(self.between(known, known) + 1e-4 * self._white * np.eye(len(known)), cross.T).T
        return weights, (weights * cross).sum(1)

    def between(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        lags = np.abs(np.subtract.outer(first, second)) / self._step
        return self._coloured(lags.clip(max=self._reach)) * (lags < self._reach) + self._white * (1 - lags).clip(0)


def strongest_modes(power: np.ndarray, most: int | None) -> tuple[np.ndarray, np.ndarray, float]:
    """From the power (2M,) of each row: the `most` strongest modes, their rows, and their share of the power."""
    kept = np.sort(np.argsort(-power.reshape(-1, 2).sum(1))[:most])
    rows = np.arange(len(power)).reshape(-1, 2)[kept].ravel()
    return kept, rows, float((power[rows].sum() + 1e-300) / (power.sum() + 1e-300))


def assemble(
    modes: ModeField, lines: np.ndarray, omega: np.ndarray, fourier: Continuation | None, clock: Clock
) -> NeuralDMD:
    """The model whose modes are lines, which never fade, and then those of the continuum at the frequencies `omega`."""
    rates = np.r_[lines, 1j * omega]
    spectrum = DirectSpectrum.from_values(rates.real.copy(), rates.imag.copy())
    fade = np.r_[np.zeros(len(lines)), np.full(len(omega), fourier.fade if fourier else 0.0)]
    return NeuralDMD(modes, spectrum, torch.tensor(fade), torch.tensor(clock.gaps))
