"""Which lines a record holds. Periodograms propose them, and the evidence against a continuum alone decides."""

from collections.abc import Iterator
from dataclasses import replace
from operator import attrgetter
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, special

from ndmd_fast.inference.lines import SETTINGS, LineFit, Series
from ndmd_fast.priors.time_basis import NO_LINES

_ENVELOPES = np.array([-20.0, -6.0, 0.0, 6.0])  # the α at which a new line is sought
_REAL_RATES = np.array([-32.0, -16, -8, -4, -2, -1, 1, 2, 4, 8, 16])
_EVIDENCE = attrgetter("evidence")
_TINY_RATE = 1e-3  # sets a rate free


class Lines(NamedTuple):
    """Eigenvalues α + iω, strongest first, and their standard errors as the real and imaginary parts."""

    rates: np.ndarray = NO_LINES
    errors: np.ndarray = NO_LINES

    def agree(self, other: "Lines") -> bool:
        """Whether they are the same lines, well within their errors."""
        return len(self.rates) == len(other.rates) and bool(
            (abs(self.rates - other.rates) < abs(self.errors) / 2).all()
        )


def find_lines(series: Series, start: np.ndarray = NO_LINES, most: int | None = None, *, white: bool = False) -> Lines:
    """The lines of greatest evidence, up to `most`. With `white` the continuum is taken to be white noise."""
    most = min(SETTINGS.most_lines, (series.clock.size - 1) // 3, SETTINGS.most_lines if most is None else most)
    if most < 1:
        return Lines()
    search = _Search(series, most, white)
    fits = [search.polished(NO_LINES), *([search.simplified(search.polished(start))] if len(start) else [])]
    if not white:
        if len(cycles := search.cycles()) and not len(start):
            fits.append(search.simplified(search.polished(cycles)))
        fits.append(search.with_peaks(max(fits, key=_EVIDENCE)))
    best = max(fits, key=_EVIDENCE)
    if len(best.rates) < SETTINGS.most_greedy_lines and (path := search.greedy(start)):
        judged = (
            path
            if white
            else [each.relearnt() for each in (*path[: SETTINGS.first_lines], *path[: SETTINGS.first_lines - 1 : -3])]
        )
        fit = search.simplified(search.polished(max(judged, key=_EVIDENCE).rates))
        if fit.evidence > best.evidence:
            best = fit if white else search.with_peaks(fit)
        if not white and (proven := _proven(path, best)):
            best = proven.relearnt()
    if not white and len(best.rates) > SETTINGS.first_lines and len(series.values) > 20 * series.values.shape[1]:
        # The lines set these patterns, so one continuum may show in several, and each of its peaks count twice.
        axes = np.linalg.eigh(best.residual.T @ best.residual)[1][:, ::-1]
        search = _Search(replace(series, values=series.values @ axes), most, white)
        best = search.simplified(search.polished(best.rates))
    errors = best.errors()
    if len(series.clock.gaps):  # where the count of cycles across a gap is in doubt, only each stretch tells ω
        apart = best.errors(coherent=False)
        errors = errors.real + 1j * np.where(apart.imag > 1, apart.imag, errors.imag)
    order = np.argsort(-best.powers)
    return Lines(best.rates[order], errors[order])


def with_one_more(series: Series, rates: np.ndarray) -> Lines:
    """These lines and the steady one that would explain most of what they leave, whatever its evidence."""
    search = _Search(series, len(rates) + 1, white=True)
    fit = search.polished(rates)
    fit = search.polished(np.append(fit.rates, 1j * search.strongest(fit)[0].imag))
    return Lines(fit.rates, fit.errors())


def _proven(path: list[LineFit], best: LineFit) -> LineFit | None:
    """The lines that forecast nearly all of the record's last quarter from the rest, if the `best` do far worse.

    Smooth data with little noise suit an autoregression as well as their own lines, but only these go on for ever.
    """
    series = best.series
    late = np.arange(len(series.values)) >= 0.75 * len(series.values)
    whole, early = series.values.var(0).sum(), replace(series, used=~late)

    def missed(fit: LineFit) -> float:
        refit = LineFit(early, fit.rates, scales=path[-1].scales).refined(10)
        return float(np.mean(refit.residual[late] ** 2, axis=0).sum())

    trials = [(missed(each), each) for each in path if each.residual.var(0).sum() < SETTINGS.proven * whole]
    least = min((error for error, _ in trials), default=np.inf)
    if least > SETTINGS.proven * np.mean((series.values[late] - series.values[~late].mean(0)) ** 2, axis=0).sum():
        return None
    if missed(best) < 3 * least:
        return None
    fit = next(each for error, each in trials if error < 1.3 * least)
    simple = _Search(series, len(fit.rates), white=True).simplified(fit)
    return simple if missed(simple) < 2 * least else fit


class _Search:
    def __init__(self, series: Series, most: int, white: bool) -> None:
        self.series, self.most, self.white = series, most, white
        clock = series.clock
        self._stretch = np.searchsorted(clock.gaps.mean(1), clock.ticks)
        self._starts = np.flatnonzero(np.diff(self._stretch, prepend=-1))
        self._slots = np.round((clock.ticks - clock.ticks[self._starts][self._stretch]) / clock.step).astype(int)
        self._size = fft.next_fast_len(SETTINGS.oversampling * (self._slots.max() + 1), real=True)
        self._omega = 2 * np.pi * fft.rfftfreq(self._size, clock.step)
        self._cycle = SETTINGS.oversampling * self._omega[1]  # the frequency of one turn in the longest stretch

    def polished(self, rates: np.ndarray, like: LineFit | None = None) -> LineFit:
        """Refine the lines and the continuum in turn."""
        fit = like.at(rates) if like else LineFit(self.series, rates, scales=self._noise)
        for _ in range(2):
            fit = self._aligned(fit).refined(8).relearnt(white=self.white)
        return fit

    @property
    def _noise(self) -> np.ndarray:
        return np.full(self.series.values.shape[1], self.series.floor**0.5)

    def cycles(self) -> np.ndarray:
        """The clock's cycles that its step resolves, and that one stretch holds twice and tells from likelier ones."""
        omega = np.array(self.series.clock.cycles)
        apart = ~np.tril(np.abs(np.subtract.outer(omega, omega)) < 0.9 * self._cycle, -1).any(1)
        return 1j * omega[apart & (omega > 2 * self._cycle) & (omega < 0.99 * self._omega[-1])][: self.most]

    def greedy(self, start: np.ndarray) -> list[LineFit]:
        """Add lines as if nothing but white noise were beside them, and return each set along the way.

        A continuum learnt first would take in a few strong lines, and hide them.
        """
        fit = LineFit(self.series, start, scales=self._noise).relearnt(white=True)
        whole, path = self.series.values.var(0).sum(), [fit]
        while len(fit.rates) < min(self.most, SETTINGS.most_greedy_lines):
            few, left = len(fit.rates) < SETTINGS.first_lines, fit.residual.var(0).sum() / (whole + 1e-300)
            if not few and left > SETTINGS.proven:
                break
            trials = (self._aligned(fit.at(np.append(fit.rates, rate))) for rate in self.strongest(fit))
            refined = (each.refined(15 if few or left < 1e-3 else 2).relearnt(white=True) for each in trials)
            fit = max(refined, key=_EVIDENCE)
            path.append(fit)
            if fit.gains[-1] < 0 and fit.evidence < path[-2].evidence:
                break
        return path[not len(start) :]

    def with_peaks(self, best: LineFit) -> LineFit:
        """Add the steady lines that stand out of what is left, many at a time, and return the best set on the way.

        The evidence may fall at first, since the continuum keeps a peak until the last line in it is found.
        """
        fit, setbacks = best, 0
        while setbacks < SETTINGS.patience and len(peaks := self._peaks(fit)[: self.most - len(fit.rates)]):
            before, fit = fit, self._pruned(self.polished(np.r_[fit.rates, peaks], fit))
            best, setbacks = (fit, 0) if fit.evidence > best.evidence else (best, setbacks + 1)
            if len(fit.rates) <= len(before.rates):
                break
        return self.simplified(best)

    def simplified(self, fit: LineFit) -> LineFit:
        """Drop lines, and change their kinds, while the evidence rises."""
        fit = self._pruned(fit)
        for _ in range(4 + len(fit.rates)):
            trials = (self._pruned(self.polished(rates, fit)) for rates in self._variants(fit))
            if (better := next((each for each in trials if each.evidence > fit.evidence + 0.5), None)) is None:
                break
            fit = better
        return fit

    def _pruned(self, fit: LineFit) -> LineFit:
        """Without the lines that do not pay even under the continuum that they leave. Twins pay once one is gone."""
        count = len(fit.rates)
        while (fit.gains < 0).any():
            alone = (
                np.abs(np.subtract.outer(fit.rates, fit.rates) + 2 * self._cycle * np.eye(len(fit.rates))).min(1)
                > self._cycle
            )
            fit = fit.at(fit.rates[(fit.gains >= 0) | ~(alone | (fit.gains == fit.gains.min()))])
        return fit if len(fit.rates) == count else self.polished(fit.rates, fit)

    def _variants(self, fit: LineFit) -> Iterator[np.ndarray]:
        rates = fit.rates
        if not len(rates):
            return
        errors, unsteady = fit.errors(), (rates.real != 0) & (rates.imag != 0)
        clear = np.abs(rates.real) / errors.real
        if (unclear := unsteady & (clear < SETTINGS.clear)).any():
            yield np.where(unclear, 1j * rates.imag, rates)
        for line in np.flatnonzero((rates.imag != 0) & (rates.imag < np.pi + np.abs(rates.real) / 2)):
            others, alpha = np.delete(rates, line), rates[line].real or -1.0
            yield np.append(others, alpha)  # less than a turn in its lifetime may be one real eigenvalue, or two
            if len(rates) < self.most:
                yield np.append(others, [alpha / 2, 3 * alpha / 2])
        apart = np.abs(np.subtract.outer(rates, rates)) + np.tri(len(rates)) * self._cycle
        if apart.min() < self._cycle / 2:  # twins may be one line that grows or decays
            twins = np.array(np.unravel_index(apart.argmin(), apart.shape))
            yield np.append(
                np.delete(rates, twins),
                np.average(rates[twins], weights=fit.powers[twins]) - _TINY_RATE * (len(self._starts) == 1),
            )
        for line in np.argsort(fit.gains)[:2]:
            yield np.delete(rates, line)
        for line in [each for each in np.argsort(clear) if unsteady[each]][:3]:
            yield np.where(np.arange(len(rates)) == line, 1j * rates.imag, rates)
        for omega in self.cycles().imag:
            if (near := (np.abs(rates.imag - omega) < SETTINGS.clear * errors.imag) & ~fit.is_cycle).sum() == 1:
                yield np.where(near, 1j * omega, rates)
            elif omega not in rates.imag and len(rates) < self.most and self._shows(fit, omega):
                yield np.append(rates, 1j * omega)
        # The score test, for each rate that is held. Levels that differ across a long gap are no sign of growth.
        hessian, gradient = fit.curvature(coherent=len(self._starts) == 1)
        held = np.c_[rates.real == 0, fit.is_cycle].ravel()
        if (scores := held * np.abs(gradient) / np.sqrt(np.abs(hessian.diagonal()) + 1)).max() > SETTINGS.clear:
            yield rates - _TINY_RATE * (np.arange(len(scores)) == scores.argmax()).astype(float).view(complex)

    def _shows(self, fit: LineFit, omega: float) -> bool:
        return bool(fit.at(np.append(fit.rates, 1j * omega)).gains[-1] > 0)

    def _periodogram(self, values: np.ndarray) -> np.ndarray:
        """(frequency, n), summed over the record's stretches."""
        padded = np.zeros((len(self._starts), values.shape[1], self._size), np.float32)
        padded[self._stretch, :, self._slots] = values / (np.abs(values).max() + 1e-300)
        return (np.abs(fft.rfft(padded)) ** 2).sum(0, dtype=float).T * np.abs(values).max() ** 2

    def strongest(self, fit: LineFit) -> list[complex]:
        """The oscillation that would explain most; and the real eigenvalue, if that comes near."""
        ticks, weighted = self.series.clock.ticks[:, None], self.series.root_weights * fit.innovations
        envelopes = np.exp(ticks * _ENVELOPES) if len(self._starts) == 1 else np.ones_like(ticks)
        envelopes /= np.linalg.norm(envelopes, axis=0)
        power = np.array([2 * self._periodogram(each[:, None] * weighted).sum(1)[1:-1] for each in envelopes.T])
        envelope, peak = np.unravel_index(power.argmax(), power.shape)
        found = [(_ENVELOPES[envelope] or -_TINY_RATE if len(self._starts) == 1 else 0) + 1j * self._omega[1 + peak]]
        design, real = (self.series.root_weights * each for each in (fit.columns, np.exp(ticks * _REAL_RATES)))
        real /= np.linalg.norm(real, axis=0)
        real -= design @ np.linalg.lstsq(design, real, rcond=1e-8)[0]
        gains = ((real.T @ fit.innovations) ** 2).sum(1) / ((real**2).sum(0) + 1e-6)
        return found + [complex(_REAL_RATES[gains.argmax()])] * int(
            gains.max() > 0.3 * power.max() and len(self._starts) == 1
        )

    def _peaks(self, fit: LineFit) -> np.ndarray:
        """Eigenvalues for the peaks that chance is unlikely to make from their background, the least likely first."""
        # Whitening shows weak lines on a steep spectrum, but the continuum has a notch for each strong one.
        residuals = self.series.root_weights * fit.residual, fit.innovations
        surprise, stretches = np.zeros(len(self._omega)), len(self._starts)
        half = min(
            max(SETTINGS.oversampling * SETTINGS.background_cycles // 4, len(surprise) // 400), len(surprise) // 2
        )
        for power in map(self._periodogram, residuals):
            levels = np.median(sliding_window_view(power, 2 * half, axis=0)[::half], axis=2).T
            middles = half * np.arange(1, levels.shape[1] + 1)
            background = np.transpose([np.interp(np.arange(len(power)), middles, level) for level in levels])
            sums = np.cumsum(power / (background + 1e-300), axis=1) * special.gammainccinv(stretches, 0.5)
            for group in fit.groups:
                excess = (sums[:, group.stop - 1] / (group.stop * stretches)).clip(1)
                surprise = np.maximum(surprise, group.stop * stretches * (excess - 1 - np.log(excess)))
        peaks = surprise >= sliding_window_view(
            np.pad(surprise, SETTINGS.oversampling), 2 * SETTINGS.oversampling + 1
        ).max(1)
        peaks[: 2 * SETTINGS.oversampling] = peaks[-1] = False
        found = np.flatnonzero(peaks & (surprise > np.log(len(surprise))))
        return 1j * self._omega[found[np.argsort(-surprise[found])]]

    def _aligned(self, fit: LineFit) -> LineFit:
        """Across long gaps the likelihood has a peak for each count of cycles. Move each line to its best one."""
        if len(self._starts) == 1 or not (free := np.flatnonzero(fit.rates.imag * ~fit.is_cycle)).size:
            return fit
        middles, reach = self.series.clock.stretches.mean(1), self._omega[1]
        local = self.series.clock.ticks - middles[self._stretch]
        for done in range(SETTINGS.most_hops):
            (hessian, gradient), rates = fit.curvature(coherent=False), fit.rates.copy()
            hessian = hessian[np.ix_(2 * free + 1, 2 * free + 1)] + np.eye(len(free)) / reach**2
            # Only once they are in phase do the stretches, each alone, tell where the best peak is.
            steps = np.linalg.solve(hessian, gradient[2 * free + 1]).clip(-reach, reach) * (done > 0)
            shifts = np.linspace(-1, 1, 1025) * min(reach, 256)
            waves = np.exp(-1j * np.outer(shifts, middles))
            for line, step, information in zip(free, steps, hessian.diagonal(), strict=True):
                own, omega = slice(1 + 2 * line, 3 + 2 * line), rates[line].imag
                alone = (fit.residual + fit.columns[:, own] @ fit.amplitudes[own]) * self.series.root_weights**2
                sums = np.add.reduceat(np.exp(-1j * omega * local)[:, None] * alone, self._starts)
                power = (np.abs(waves * np.exp(-1j * (omega + step) * middles) @ sums) ** 2).sum(1)
                coherence = min(fit.strengths[:, line].sum(), 100)  # with more, the scan's own steps would decide
                scores = coherence * power / (power.max() + 1e-300) - information * shifts**2
                rates[line] = rates[line].real + 1j * abs(omega + step + shifts[scores.argmax()])
            fit = fit.at(rates)
            if done and steps @ hessian @ steps < 1:
                break
        return fit
