"""Functions of time that are orthonormal over the observations: a constant, sharp lines and a broadband bank.

Every function is a combination of the model's own columns 1, exp(αt) cos ωt and exp(αt) sin ωt, so a solution
converts to modes exactly. Orthonormal functions keep the solver's normal matrix close to diagonal.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ndmd_fast.priors.bands import octave_groups

BANK_PERIOD = 1.5  # Windows. The spare half lets the two ends of the record differ.
BANK_STEP = 2 * np.pi / BANK_PERIOD
# A bank repeats itself half a window past the data. This rate leaves 5 % of that echo.
SLOWEST_BANK_FADE = 6.0
NO_LINES = np.zeros(0, complex)


def oscillations(times: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """The columns 1, Re exp(rate t), Im exp(rate t), ... for complex rates α + iω: (T, 1 + 2M)."""
    waves = np.exp(np.multiply.outer(times, rates.astype(complex)))
    return np.concatenate([np.ones((len(times), 1)), waves.view(float)], axis=1)


@dataclass(frozen=True)
class Clock:
    """The distinct observed times on [0, 1], and each one's share of the data's weight."""

    times: np.ndarray
    weights: np.ndarray

    @property
    def nyquist_modes(self) -> int:
        """The size of the bank that reaches the Nyquist rate of the typical time step."""
        if len(self.times) < 2:
            return 0
        steps = min(1 / np.median(np.diff(self.times)), 4 * len(self.times))
        return int(np.ceil(BANK_PERIOD * steps / 2 - 1e-6))


@dataclass(frozen=True)
class TimeBasis:
    """J functions of time: the constant, two for each line, then the bank's in order of frequency."""

    clock: Clock
    lines: np.ndarray  # (L,) complex rates
    bank: np.ndarray  # (B,) frequencies
    mixing: np.ndarray  # (1 + 2L + 2B, J): functions = oscillations @ mixing
    values: np.ndarray  # (T, J)
    frequency: np.ndarray  # The typical frequency of each of the bank's functions

    @classmethod
    def build(cls, clock: Clock, lines: np.ndarray = NO_LINES, bank_modes: int = 0) -> TimeBasis:
        bank = BANK_STEP * np.arange(1, bank_modes + 1)
        columns = oscillations(clock.times, np.concatenate([lines, 1j * bank]))
        weighted = np.sqrt(clock.weights)[:, None] * columns
        sharp = 1 + 2 * len(lines)
        mixing = np.zeros((columns.shape[1], sharp))
        mixing[:sharp] = _orthonormal_lines(weighted[:, :sharp])
        frequency = np.zeros(0)
        if bank_modes:
            spread = np.repeat((1 + (0.1 * bank) ** 2) ** -0.75, 2)
            rest = _bank_remainder(weighted, sharp) * spread
            power, vectors = np.linalg.eigh((weighted @ rest).T @ (weighted @ rest))
            power, vectors = power[::-1], vectors[:, ::-1]
            # Functions that live almost wholly in gaps or outside the window would amplify noise there.
            seen = power > 0.005 * ((spread[:, None] * vectors) ** 2).sum(0)
            mixing = np.concatenate([mixing, rest @ vectors[:, seen] / np.sqrt(power[seen])], axis=1)
            frequency = np.sort(np.exp(np.repeat(np.log(bank), 2) @ vectors[:, seen] ** 2))
        return cls(clock, lines, bank, mixing, columns @ mixing, frequency)

    def __len__(self) -> int:
        return self.values.shape[1]

    @property
    def sharp(self) -> int:
        """How many leading functions belong to the constant and the lines."""
        return 1 + 2 * len(self.lines)

    @property
    def rates(self) -> np.ndarray:
        return np.concatenate([self.lines, 1j * self.bank])

    @property
    def groups(self) -> np.ndarray:
        """For each function, the group with which it shares a prior spectrum."""
        return np.concatenate(
            [(np.arange(self.sharp) + 1) // 2, 1 + len(self.lines) + octave_groups(len(self) - self.sharp, first=2)]
        )

    @property
    def energy(self) -> np.ndarray:
        """Mean square of each function: one, unless lines coincide or sit at the Nyquist rate."""
        return self.clock.weights @ self.values**2

    def project(self, series: np.ndarray) -> np.ndarray:
        """Coefficients (J, n) of series (T, n)."""
        return self.values.T @ (self.clock.weights[:, None] * series)

    def continuation(self, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """Extend the functions past the data as a process with the learned spectrum would go on.

        Args:
            variance: (J,) prior variance of each function's coefficient.

        Returns:
            A mixing matrix that gives the same functions at the observed times; a matrix that turns white noise
            into the columns' amplitudes that those times cannot see; and the rate at which the bank fades.
        """
        if len(self) == self.sharp:
            return self.mixing, np.zeros((len(self.mixing), 0)), SLOWEST_BANK_FADE
        power = _smooth_spectrum(self.bank, self.frequency, variance[self.sharp :])
        weighted = np.sqrt(self.clock.weights)[:, None] * oscillations(self.clock.times, self.rates)
        rest = _bank_remainder(weighted, self.sharp) * np.sqrt(np.repeat(power, 2))
        seen = (np.sqrt(self.clock.weights)[:, None] * self.values[:, self.sharp :]).T @ weighted @ rest
        inverse = np.linalg.pinv(seen, rcond=1e-9)
        unseen, fade = rest - rest @ inverse @ seen, _fade_rate(self.bank, power)
        bank = self._with_gentle_onset(rest @ inverse, unseen, power.sum(), fade)
        return np.concatenate([self.mixing[:, : self.sharp], bank], axis=1), unseen, fade

    def _with_gentle_onset(self, mixing: np.ndarray, unseen: np.ndarray, total: float, fade: float) -> np.ndarray:
        """Use the amplitudes that no observation sees to make the fade start late, as exp(−(fade d)² / 2).

        The continuation already loses what is unpredictable. A fade from the first step on would take it twice.
        """
        strength, vectors = np.linalg.eigh(unseen.T @ unseen)
        kept = strength > 1e-12 * total
        free = unseen @ (vectors[:, kept] / np.sqrt(strength[kept]))
        times = np.linspace(0.5 - BANK_PERIOD / 2, 0.5 + BANK_PERIOD / 2, 3 * len(self.bank) + 8)
        faded = fade * np.abs(times - times.clip(0, 1))[:, None]
        columns = oscillations(times, 1j * self.bank)[:, 1:]
        design = np.exp(-faded) * (columns @ free[self.sharp :])
        wanted = (np.exp(-(faded**2) / 2) - np.exp(-faded)) * (columns @ mixing[self.sharp :])
        ridge = 0.01 * len(times) * np.eye(design.shape[1])
        return mixing + free @ np.linalg.solve(design.T @ design + ridge, design.T @ wanted)


def _orthonormal_lines(weighted: np.ndarray) -> np.ndarray:
    """Centre the lines' columns, then orthonormalise them symmetrically, so that each stays close to its line."""
    mixing = np.eye(weighted.shape[1])
    mixing[0, 1:] = -weighted[:, 0] @ weighted[:, 1:]
    centred = weighted @ mixing[:, 1:]
    power, vectors = np.linalg.eigh(centred.T @ centred)
    mixing[:, 1:] = mixing[:, 1:] @ (vectors / np.sqrt(np.abs(power) + 1e-6)) @ vectors.T
    return mixing


def _bank_remainder(weighted: np.ndarray, sharp: int) -> np.ndarray:
    """The mixing that gives each of the bank's columns less what the constant and the lines explain of it."""
    explained = np.linalg.lstsq(weighted[:, :sharp], weighted[:, sharp:], rcond=1e-5)[0]
    return np.concatenate([-explained, np.eye(explained.shape[1])])


def _smooth_spectrum(bank: np.ndarray, frequency: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Variance of each of the bank's columns, interpolated between the groups of functions."""
    groups = octave_groups(len(variance), first=2)
    log_frequency, log_variance = (np.bincount(groups, np.log(x)) / np.bincount(groups) for x in (frequency, variance))
    power = np.exp(np.interp(np.log(bank), log_frequency, log_variance))
    # A steeper spectrum would extrapolate the noise of the last few frames.
    power = np.maximum(power, power.max() * 1e-2 * (bank / bank[power.argmax()]).clip(1) ** -3)
    return power * variance.sum() / power.sum()


def _fade_rate(bank: np.ndarray, power: np.ndarray) -> float:
    """Half the rate at which the autocorrelation falls to 1/e: the modes' own dephasing supplies the other half."""
    lags = np.geomspace(0.1 / bank[-1], 0.5, 200)
    lost = np.cos(np.outer(lags, bank)) @ power < power.sum() / np.e
    return max(SLOWEST_BANK_FADE, 0.5 / lags[lost.argmax()] if lost.any() else 0)
