"""Lines beside a continuum, in a few series: their generalised least squares, their evidence, and their refinement."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ndmd_fast.priors.clock import Clock
from ndmd_fast.priors.continuum import Autoregression, pattern_groups
from ndmd_fast.priors.time_basis import oscillations

# Of the motion's variance. Below this, what is left of noise-free data is the solver's error, not a line.
NEGLIGIBLE = 4e-6
_WHITE = Autoregression(np.zeros(0))


@dataclass(frozen=True)
class LineSettings:
    """Rates are per window, and odds are natural logarithms."""

    most_lines: int = 80
    first_lines: int = 6  # that are added one by one however little they explain
    most_greedy_lines: int = 24
    patience: int = 2  # batches of peaks that may lower the evidence
    most_hops: int = 5
    oversampling: int = 4
    background_cycles: int = 16  # The background under a peak is the median over at least this many.
    proven: float = 0.1  # of the variance, that lines may leave and still be tried as a forecast
    clear: float = 4.0  # standard errors of α. Fewer do not earn a trial.
    most_patterns: int = 32
    most_values: int = 200_000  # ticks × patterns
    most_order: int = 64  # of the continuum's autoregression. A longer one can mimic lines.
    fastest_decay: float = 60.0
    fastest_growth: float = 30.0
    amplitude_variance: float = 30.0  # of a line's prior, over the variance of its series
    odds_against_decay: float = 3.0  # beside the Occam factors; more for a fast one, which the continuum can mimic
    odds_against_growth: float = 10.0
    odds_against_cycle: float = 2.0  # for the clock's first, in place of the search over frequency


SETTINGS = LineSettings()


@dataclass(frozen=True, eq=False)
class Series:
    """The courses of the data's leading spatial patterns.

    Attributes:
        values: (ticks, n) at the clock's ticks, strongest first, in units of the noise.
        floor: The least variance that the continuum may be given.
        negligible: The power below which a line is not believed.
        used: (ticks,) which values count.
    """

    clock: Clock
    values: np.ndarray
    floor: float
    negligible: float
    used: np.ndarray | bool = True

    @classmethod
    def of(cls, clock: Clock, courses: np.ndarray, floor: float = 0.0, precision: float = NEGLIGIBLE) -> Series:
        """From courses (T, n), of which the strongest are kept. Their variance is exact to the share `precision`."""
        count = max(min(SETTINGS.most_patterns, clock.size // 2, SETTINGS.most_values // clock.size), 2)
        values = clock.on_ticks(courses[clock.rows, :count])
        negligible = precision * values.var(0).sum()
        return cls(clock, values, max(floor, negligible / 40, 1e-12), negligible)

    @cached_property
    def root_weights(self) -> np.ndarray:
        return np.sqrt(self.clock.weights if self.clock.even else np.ones(len(self.values)))[:, None] * np.c_[self.used]

    def columns(self, rates: np.ndarray, levers: np.ndarray | None = None) -> np.ndarray:
        """`oscillations` at the ticks, each with an envelope of unit mean square, and times `levers` (rows,)."""
        times = self.clock.times[self.clock.rows]
        columns = oscillations(times, rates)
        columns[:, 1:] /= np.sqrt((columns[:, 1::2] ** 2 + columns[:, 2::2] ** 2).mean(0)).repeat(2)
        return self.clock.on_ticks(columns if levers is None else levers[:, None] * columns)


class LineFit:
    """The amplitudes of lines with given eigenvalues, for a given continuum.

    A line with α = 0 is steady, one with ω = 0 is real, one on a cycle of the clock is that cycle, and `refined`
    keeps them so.

    Attributes:
        continuum: The autoregression of each group of patterns, or None for white noise of one level.
        scales: (n,) the size of each pattern's innovations.
        amplitudes, residual, innovations: (1 + 2L, n), and what they leave (ticks, n), as it is and whitened.
    """

    def __init__(
        self,
        series: Series,
        rates: np.ndarray,
        continuum: list[Autoregression] | None = None,
        scales: np.ndarray | None = None,
    ) -> None:
        self.series, self.rates, self.continuum, self.columns = series, rates, continuum, series.columns(rates)
        count = series.values.shape[1]
        self.scales = np.ones(count) if scales is None else scales
        self.groups = [slice(0, count)] if continuum is None else pattern_groups(count)
        self.amplitudes, self.innovations = np.empty((len(self.columns.T), count)), np.empty_like(series.values)
        self.misfit, self._solved = 0.0, []
        for number, group in enumerate(self.groups):
            values, scales = series.values[:, group], self.scales[group]
            design, target = np.split(self.whiten(number, np.c_[self.columns, values]), [len(self.columns.T)], axis=1)
            ridge = (scales**2).sum() / (SETTINGS.amplitude_variance * (values.var(0) + series.floor).sum())
            penalty = np.r_[1e-9 * ridge, np.full(2 * len(rates), max(ridge, 1e-11 * len(values)))]
            inverse = np.linalg.inv(design.T @ design + np.diag(penalty))
            self.amplitudes[:, group] = amplitudes = inverse @ (design.T @ target)
            self.innovations[:, group] = (target - design @ amplitudes) / scales
            self.misfit += float(
                (self.innovations[:, group] ** 2).sum() + penalty @ ((amplitudes / scales) ** 2).sum(1)
            )
            self._solved.append((design, inverse))
        self.residual = series.values - self.columns @ self.amplitudes

    @property
    def is_cycle(self) -> np.ndarray:
        return np.isin(self.rates.imag, self.series.clock.cycles)

    @property
    def _free(self) -> np.ndarray:
        """Which of α₁, ω₁, α₂, ... are fitted."""
        return np.c_[self.rates.real != 0, (self.rates.imag != 0) & ~self.is_cycle].ravel()

    def whiten(self, group: int, columns: np.ndarray) -> np.ndarray:
        process = _WHITE if self.continuum is None else self.continuum[group]
        return self.series.root_weights * process.whiten(columns, self.series.clock.ages)

    def at(self, rates: np.ndarray) -> LineFit:
        return LineFit(self.series, rates, self.continuum, self.scales)

    def relearnt(self, *, white: bool = False) -> LineFit:
        """With the continuum learnt from what the lines leave."""
        series, ages = self.series, self.series.clock.ages
        groups = pattern_groups(len(self.scales))
        most = SETTINGS.most_order
        continuum = (
            [_WHITE] * len(groups) if white else Autoregression.fit(self.residual, groups, ages, series.floor, most)
        )
        innovations = np.hstack(
            [each.whiten(self.residual[:, g], ages) for each, g in zip(continuum, groups, strict=True)]
        )
        variances = ((series.root_weights * innovations) ** 2).mean(0).clip(series.floor)
        if white:
            return LineFit(series, self.rates, None, np.full(len(variances), variances.mean() ** 0.5))
        return LineFit(series, self.rates, continuum, np.sqrt(variances))

    @cached_property
    def strengths(self) -> np.ndarray:
        """(group, L) the χ² that each line takes away, with the others fitted anew."""
        count, strengths = len(self.rates), []
        for group, (_, inverse) in zip(self.groups, self._solved, strict=True):
            blocks = np.einsum("icid->icd", inverse[1:, 1:].reshape(count, 2, count, 2))
            pairs = (self.amplitudes[1:, group] / self.scales[group]).reshape(count, 2, group.stop - group.start)
            strengths.append((pairs * np.linalg.solve(blocks, pairs)).sum((1, 2)))
        return np.array(strengths)

    @cached_property
    def _amplitude_costs(self) -> np.ndarray:
        """(group, L) the Occam factor of a line's amplitudes, at the prior variance of greatest evidence."""
        freedom = np.outer([group.stop - group.start for group in self.groups], 1 + (self.rates.imag != 0))
        return (np.minimum(self.strengths, freedom) + freedom * np.log((self.strengths / freedom).clip(1))) / 2

    @cached_property
    def costs(self) -> np.ndarray:
        """(L,) the log evidence that each line must earn: its Occam factors, and the prior odds against it."""
        alpha, turns = self.rates.real, 1.0 * self._free[1::2]
        costs = self._amplitude_costs.sum(0) + np.log1p(self.strengths.sum(0)) / 2 * (turns + (alpha != 0))
        # The chance of a line at any one frequency is learnt too: a record with many is likely to have more.
        costs += turns * np.log(2 * len(self.residual) / max(int(np.count_nonzero(self.rates.imag)), 1))
        costs += turns * (len(self.groups) - 1)  # each further group's prior variance was chosen from the data too
        cycles = np.array(self.series.clock.cycles)
        costs += (self.rates.imag[:, None] == cycles) @ (
            SETTINGS.odds_against_cycle + 1.5 * np.log1p(np.arange(len(cycles)))
        )
        costs += SETTINGS.odds_against_decay * (alpha < 0) * (1 - alpha / 20) + SETTINGS.odds_against_growth * (
            alpha > 0
        )
        # A storm at one end of the record is not a line: where the innovations are large, χ² counts for less.
        envelopes = self.columns[:, 1::2] ** 2 + self.columns[:, 2::2] ** 2
        energy = (self.innovations**2).sum(1) + 1e-30
        return costs * (energy @ envelopes / energy.mean() / envelopes.sum(0)).clip(1)

    @property
    def powers(self) -> np.ndarray:
        return (self.amplitudes[1:] ** 2).sum(1).reshape(-1, 2).sum(1)

    @property
    def gains(self) -> np.ndarray:
        """(L,) the log evidence that each line adds, if the continuum stayed as it is."""
        return (self.powers > self.series.negligible) * self.strengths.sum(0) / 2 - self.costs

    @cached_property
    def evidence(self) -> float:
        """The logarithm, up to a constant."""
        ages, total = self.series.clock.ages, -self.misfit / 2 - self.costs.sum()
        for number, (group, (design, _)) in enumerate(zip(self.groups, self._solved, strict=True)):
            process, scales = _WHITE if self.continuum is None else self.continuum[number], self.scales[group]
            volume = process.log_volume(ages) + np.log(np.linalg.norm(design[:, 0]))  # the level is unknown
            total -= (len(ages) - 1) * np.log(scales).sum() + len(scales) * volume + process.occam
            total -= max(self._joint_cost(number) - self._amplitude_costs[number].sum(), 0)
        return float(total)

    def _joint_cost(self, number: int) -> float:
        """The Occam factor of all a group's amplitudes. Lines that cancel cost more together than one by one."""
        group, (design, inverse), count = self.groups[number], self._solved[number], len(self.rates)
        measured, errors = self.amplitudes[1:, group] / self.scales[group], inverse[1:, 1:]
        live = np.diag(design.T @ design)[1:] > 0
        measured, errors, line = measured[live], errors[np.ix_(live, live)], np.arange(2 * count)[live] // 2
        prior = (np.bincount(line, (measured**2).mean(1), count) / np.bincount(line, minlength=count))[line]
        for _ in range(4):  # MacKay's updates
            precision = np.linalg.inv(errors + np.diag(prior))
            pulls = precision @ measured
            cost = (pulls * measured).sum() - len(measured.T) * np.linalg.slogdet(errors @ precision)[1]
            prior *= (np.bincount(line, (pulls**2).mean(1), count) / np.bincount(line, precision.diagonal(), count))[
                line
            ]
        return float(cost) / 2

    def curvature(self, *, coherent: bool = True) -> tuple[np.ndarray, np.ndarray]:
        """Kaufman's Gauss-Newton matrix and the gradient of the log likelihood, over α₁, ω₁, α₂, ...

        Unless `coherent`, they leave out what the phases of the record's stretches say of each other.
        """
        clock, count = self.series.clock, len(self.rates)
        times = clock.times[clock.rows]
        middles = np.median(times) if coherent else clock.stretches.mean(1)[np.searchsorted(clock.gaps[:, 0], times)]
        moved = self.series.columns(self.rates, times - middles)[:, 1:]
        hessian, gradient = np.zeros((count, 2, count, 2)), np.zeros((count, 2))
        for number, (group, (design, inverse)) in enumerate(zip(self.groups, self._solved, strict=True)):
            slopes = self.whiten(number, moved)
            overlap = slopes.T @ design
            gram = (slopes.T @ slopes - overlap @ inverse @ overlap.T).reshape(count, 2, count, 2)
            pairs = (self.amplitudes[1:, group] / self.scales[group]).reshape(count, 2, -1)
            # With amplitudes (a, b) on (cos, sin), α moves the model by t (a, b) and ω by t (b, −a).
            moves = np.stack([pairs, pairs[:, ::-1] * [[1], [-1]]], axis=1)
            for c, d in np.ndindex(2, 2):
                products = moves[:, :, c].reshape(2 * count, -1) @ moves[:, :, d].reshape(2 * count, -1).T
                hessian += products.reshape(hessian.shape) * gram[:, None, c, :, None, d]
            gradient += np.einsum("ipcn,icn->ip", moves, (slopes.T @ self.innovations[:, group]).reshape(count, 2, -1))
        return hessian.reshape(2 * count, -1), gradient.ravel()

    def refined(self, steps: int) -> LineFit:
        """Levenberg-Marquardt on the eigenvalues, with the amplitudes projected out."""
        fit, damping, free = self, 1e-4, self._free
        for _ in range(steps * bool(free.any())):
            hessian, gradient = fit.curvature()
            hessian, step = hessian[np.ix_(free, free)], np.zeros(len(free))
            for _ in range(6):
                step[free] = np.linalg.solve(
                    hessian + np.diag(damping * np.abs(hessian.diagonal()) + 1e-9), gradient[free]
                )
                if step @ gradient < 0.02 * fit.misfit / fit.residual.size:
                    return fit
                moved = fit.rates + step.clip(-3, 3).view(complex)
                alpha = moved.real.clip(-SETTINGS.fastest_decay, SETTINGS.fastest_growth)
                trial = fit.at(alpha + 1j * np.abs(moved.imag).clip(max=np.pi / fit.series.clock.step))
                if trial.misfit < fit.misfit:
                    break
                damping = max(10 * damping, 1e-3)
            else:
                break
            fit, damping = trial, damping / 10
        return fit

    def errors(self, *, coherent: bool = True) -> np.ndarray:
        """(L,) standard errors of α and ω, as the real and imaginary parts. A real eigenvalue's ω has none."""
        free, errors = (
            np.c_[np.ones(len(self.rates), bool), self.rates.imag != 0].ravel(),
            np.zeros(2 * len(self.rates)),
        )
        if free.any():
            hessian = self.curvature(coherent=coherent)[0][np.ix_(free, free)]
            hessian *= 1 - min(self.columns.shape[1] / len(self.columns), 0.9)  # the scales were fitted to less
            width = np.ptp(self.series.clock.times) if coherent else np.ptp(self.series.clock.stretches, axis=1).max()
            errors[free] = np.sqrt(np.abs(np.linalg.inv(hessian + np.eye(len(hessian)) * (width / 30) ** 2).diagonal()))
        return errors.view(complex)
