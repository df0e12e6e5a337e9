"""Sharp lines in a few time series: a greedy search, variable projection, and a test of whether they persist."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy import fft, special

from ndmd_fast.inference.matrix_free.solver import PseudoData
from ndmd_fast.priors.time_basis import TimeBasis, oscillations

# Of the motion's variance. Below this, what is left of noise-free data is the solver's error, not a line.
NEGLIGIBLE = 4e-6
_MOST_SERIES = 48
_MOST_TIMES = 2048
_MOST_PEAKS = 400
_FASTEST_DECAY = 60.0
_FADES = np.concatenate([[0], 2.0 ** np.arange(-2, 8, 0.5)])


@dataclass(frozen=True)
class Series:
    """The leading principal components of the pseudo-data, scaled so that their noise has unit variance.

    Attributes:
        values: (T, n), each row multiplied by `root_weights`.
        noise: The energy that noise puts in any one function of time.
        functions: How many independent functions of time the data hold.
        left_out: The energy in the components that were not kept.
        highest: The highest frequency to search.
        step: That of an even grid that holds the times, if one is known.
    """

    times: np.ndarray
    root_weights: np.ndarray
    values: np.ndarray
    noise: float
    functions: int
    left_out: float
    highest: float
    step: float | None = None

    @classmethod
    def from_pseudo_data(cls, data: PseudoData, complete: TimeBasis) -> Series:
        clock = complete.clock
        coefficients = (data.coefficients * torch.sqrt(data.relevance / data.noise)).flatten(1).double()
        design = data.design - clock.weights @ data.design
        rows = np.unique(np.linspace(0, len(design) - 1, _MOST_TIMES).round().astype(int))
        root_weights = np.sqrt(clock.weights[rows] / clock.weights[rows].sum())
        orthonormal, triangle = np.linalg.qr(root_weights[:, None] * design[rows])
        reduced = torch.as_tensor(triangle, device=coefficients.device) @ coefficients
        energy, vectors = np.linalg.eigh((reduced @ reduced.T).cpu().numpy())
        energy = energy.clip(0)
        values = orthonormal @ (vectors * np.sqrt(energy))[:, -_MOST_SERIES:]
        highest = min(complete.bank[-1], np.pi / np.median(np.diff(clock.times)))
        return cls(
            clock.times[rows],
            root_weights,
            values,
            float(data.relevance.sum()),
            len(complete),
            float(energy[:-_MOST_SERIES].sum()),
            highest,
        )

    @property
    def significant(self) -> float:
        """The energy that a line must explain: more than the best of all lines through pure noise would."""
        by_chance = 2.6 * special.gammainccinv(max(self.noise, 1), 1e-3 / self.functions)
        return float(max(by_chance, NEGLIGIBLE * (self.values**2).sum()))

    def columns(self, rates: np.ndarray) -> np.ndarray:
        return self.root_weights[:, None] * oscillations(self.times, rates)

    def frequencies(self) -> np.ndarray:
        """A grid with four points to the width of a line."""
        return np.linspace(0, self.highest, max(8, int(self.highest / 1.5)) + 2)[1:-1]

    def spectra(self) -> tuple[np.ndarray, np.ndarray]:
        """Such a grid, and the Fourier sums (frequency, n) on it."""
        weighted = self.root_weights[:, None] * self.values
        if self.step is None:
            return self.frequencies(), np.exp(-1j * np.outer(self.frequencies(), self.times)) @ weighted
        rows = np.round((self.times - self.times[0]) / self.step).astype(int)
        padded = np.zeros((fft.next_fast_len(4 * rows[-1] + 4, real=True), weighted.shape[1]), np.float32)
        padded[rows] = weighted
        return 2 * np.pi * fft.rfftfreq(len(padded), self.step)[1:-1], fft.rfft(padded, axis=0)[1:-1].astype(complex)

    def unexplained(self, rates: np.ndarray) -> float:
        """The share of the motion, noise apart, that the lines leave."""
        left, whole = (
            _project(self, lines, 1e-12).misfit + self.left_out - self.noise * (self.functions - 1 - 2 * len(lines))
            for lines in (rates, rates[:0])
        )
        return left / max(whole, self.significant)


@dataclass(frozen=True)
class _Projection:
    amplitudes: np.ndarray
    residual: np.ndarray
    misfit: float
    columns: np.ndarray
    inverse: np.ndarray


def _project(series: Series, rates: np.ndarray, ridge: float) -> _Projection:
    columns = series.columns(rates)
    penalty = np.r_[1e-12, np.full(2 * len(rates), ridge)]
    inverse = np.linalg.inv(columns.T @ columns + np.diag(penalty))
    amplitudes = inverse @ (columns.T @ series.values)
    residual = series.values - columns @ amplitudes
    return _Projection(
        amplitudes, residual, float((residual**2).sum() + penalty @ (amplitudes**2).sum(1)), columns, inverse
    )


def _ridge(series: Series, rates: np.ndarray) -> float:
    """Residual over signal, for each function: enough to keep close lines from cancelling with huge amplitudes."""
    left = _project(series, rates, 1e-9).misfit / max(series.functions - 2 * len(rates), 1)
    return float(np.clip(max(left, series.noise) / ((series.values**2).sum() + 1e-30), 1e-10, 1e-2))


def _curvature(series: Series, fit: _Projection) -> tuple[np.ndarray, np.ndarray]:
    """Kaufman's Gauss-Newton matrix and the descent gradient, over the parameters α1, ω1, α2, ω2, ..."""
    slopes = series.times[:, None] * fit.columns[:, 1:]
    overlap = slopes.T @ fit.columns
    gram = slopes.T @ slopes - overlap @ fit.inverse @ overlap.T
    count, amplitudes = slopes.shape[1] // 2, fit.amplitudes[1:].reshape(slopes.shape[1] // 2, 2, -1)
    # With amplitudes (a, b) on (cos, sin), α moves the model by t (a, b) and ω by t (b, −a).
    moves = np.stack([amplitudes, amplitudes[:, ::-1] * [[1], [-1]]], axis=1)
    products = (moves.reshape(4 * count, -1) @ moves.reshape(4 * count, -1).T).reshape(count, 2, 2, count, 2, 2)
    hessian = np.einsum("ipcjqd,icjd->ipjq", products, gram.reshape(count, 2, count, 2)).reshape(2 * count, -1)
    gradient = np.einsum("ipcn,icn->ip", moves, (slopes.T @ fit.residual).reshape(count, 2, -1))
    return hessian, gradient.ravel()


def refine(series: Series, rates: np.ndarray, decaying: np.ndarray | bool, steps: int = 30) -> np.ndarray:
    """Levenberg-Marquardt on the rates, with the amplitudes projected out. Only `decaying` lines change their α."""
    if not len(rates):
        return rates
    ridge, damping = _ridge(series, rates), 1e-3
    movable = np.stack([np.broadcast_to(decaying, len(rates)), np.ones(len(rates), bool)], axis=1).ravel()
    fit = _project(series, rates, ridge)
    for _ in range(steps):
        hessian, gradient = _curvature(series, fit)
        free = movable.copy()
        free[::2] &= (rates.real < 0) | (gradient[::2] < 0)
        hessian = hessian[np.ix_(free, free)]
        for _ in range(8):
            step = np.zeros(len(free))
            step[free] = np.linalg.solve(hessian + np.diag(damping * np.abs(hessian.diagonal()) + 1e-9), gradient[free])
            moved = rates + step.clip(-3, 3).view(complex)
            moved = moved.real.clip(-_FASTEST_DECAY, 0) + 1j * np.abs(moved.imag).clip(max=series.highest)
            if (trial := _project(series, moved, ridge)).misfit < fit.misfit:
                break
            damping *= 8
        else:
            break
        gain, rates, fit, damping = fit.misfit - trial.misfit, moved, trial, damping / 8
        if gain < 1e-4 * fit.misfit / series.functions:
            break
    return rates


def rate_errors(series: Series, rates: np.ndarray) -> np.ndarray:
    """Standard errors of α and ω, as the real and imaginary parts; residuals beyond the noise widen them."""
    if not len(rates):
        return rates
    fit = _project(series, rates, _ridge(series, rates))
    excess = ((fit.residual**2).sum() + series.left_out) / max(series.functions - 1 - 2 * len(rates), 1)
    hessian = _curvature(series, fit)[0] / max(excess / (series.noise + 1e-30), 1)
    # No line is less certain than its own width.
    return np.sqrt(np.abs(np.linalg.inv(hessian + np.eye(len(hessian)) / np.pi**2).diagonal())).view(complex)


def _best_new_line(series: Series, rates: np.ndarray, candidates: np.ndarray) -> complex:
    """The frequency whose pair of columns, made orthogonal to the present ones, explains most."""
    fit = _project(series, rates, _ridge(series, rates))
    overlap = fit.columns.T @ candidates
    solved = fit.inverse @ overlap
    norms = (candidates**2).sum(0) - (overlap * solved).sum(0) + 1e-4
    cross = (candidates[:, ::2] * candidates[:, 1::2]).sum(0) - (overlap[:, ::2] * solved[:, 1::2]).sum(0)
    scores = candidates.T @ fit.residual
    cosine, sine = scores[::2], scores[1::2]
    gain = norms[1::2] * (cosine**2).sum(1) + norms[::2] * (sine**2).sum(1) - 2 * cross * (cosine * sine).sum(1)
    return 1j * series.frequencies()[np.argmax(gain / (norms[::2] * norms[1::2] - cross**2))]


def find_lines(series: Series, start: np.ndarray, most: int) -> np.ndarray:
    """Refine the lines `start`, add lines while they are significant, and drop those that no longer are."""

    def misfit(rates: np.ndarray) -> float:
        return _project(series, rates, ridge).misfit

    candidates = np.ascontiguousarray(series.columns(1j * series.frequencies())[:, 1:])
    rates = refine(series, start, True)
    while len(rates) < most:
        grown = np.append(rates, _best_new_line(series, rates, candidates))
        grown = refine(series, grown, True, steps=12 if len(grown) <= 8 else 2)
        ridge = _ridge(series, grown)
        if misfit(rates) - misfit(grown) <= series.significant:
            break
        rates = grown
    while len(rates):
        ridge = _ridge(series, rates)
        # A line that was split in two is found out only after its twin has moved back.
        fewer = min((np.delete(rates, line) for line in range(len(rates))), key=misfit)
        fewer = refine(series, fewer, True, steps=10)
        if misfit(fewer) - misfit(rates) > series.significant:
            break
        rates = fewer
    decaying = rates.real < -4 * rate_errors(series, rates).real
    return refine(series, np.where(decaying, rates, 1j * rates.imag), decaying, steps=10)


def prominent_lines(series: Series, most: int = 6) -> np.ndarray:
    """Peaks that stand far above the spectrum on both sides of them, as a daily cycle stands above weather."""
    grid, spectra = series.spectra()
    power = (np.abs(spectra) ** 2).sum(1)
    peaks = 1 + np.flatnonzero((power[1:-1] > power[:-2]) & (power[1:-1] >= power[2:]))
    found = []
    for peak in peaks[np.argsort(-power[peaks])][:_MOST_PEAKS]:
        cycles = (grid - grid[peak]) / (2 * np.pi)
        reach = np.clip(0.02 * grid[peak], 6, 60)  # in a long record, the background is known from far more cycles
        sides = [(sign * cycles > 1) & (sign * cycles < reach) for sign in (-1, 1)]
        if min(side.sum() for side in sides) < 6 or 2 * power[peak] < series.significant:
            continue
        contrast = power[peak] / max(np.median(power[side]) for side in sides)
        if contrast > 5:
            near = spectra[sides[0] | sides[1]]
            # The fewer independent patterns the background has, the higher its chance peaks.
            patterns = (np.abs(near) ** 2).sum() ** 2 / (np.abs(near @ near.conj().T) ** 2).sum()
            if contrast > special.gammainccinv(patterns, 1e-3 / len(grid)) / special.gammainccinv(patterns, 0.5):
                found.append(1j * grid[peak])
    return refine(series, np.array(found[:most], complex), False)


def backtest(series: Series, rates: np.ndarray) -> tuple[np.ndarray, float]:
    """Fit the first three quarters of the record and forecast the last.

    Returns:
        The rate of fade that serves each line best, and the share of the motion that the unfaded forecast misses.
    """
    early = series.times <= 0.75
    past = replace(
        series,
        times=series.times[early],
        root_weights=series.root_weights[early],
        values=series.values[early],
        functions=round(0.75 * series.functions),
    )
    rates = refine(past, rates, rates.real < 0, steps=10)
    amplitudes = _project(past, rates, _ridge(past, rates)).amplitudes
    columns = series.columns(rates)[~early]
    future = series.values[~early] - columns[:, :1] @ amplitudes[:1]
    parts = np.einsum(
        "tlc,lcn->ltn",
        columns[:, 1:].reshape(len(columns), len(rates), 2),
        amplitudes[1:].reshape(len(rates), 2, future.shape[1]),
    )
    kept = np.exp(-np.outer(_FADES, series.times[~early] - past.times[-1]))[:, :, None]

    def best_fade(target: np.ndarray, part: np.ndarray, present: int, margin: float) -> int:
        errors = ((target - kept * part) ** 2).sum((1, 2))
        return int(errors.argmin()) if errors[present] - errors.min() > margin * (part**2).sum() else present

    choice = np.full(len(rates), best_fade(future, parts.sum(0), 0, 0.03))
    for line, part in enumerate(parts):
        others = (kept[choice] * parts).sum(0) - kept[choice[line]] * part
        # One line has too little say in a quarter of the record to be spared a fade that the whole needs.
        choice[line] = max(choice[line], best_fade(future - others, part, choice[line], 0.15))
    noise = min(series.noise, _MOST_SERIES) * series.functions * (series.root_weights[~early] ** 2).sum()
    missed = (((future - parts.sum(0)) ** 2).sum() - noise) / max((future**2).sum() - noise, series.significant)
    return _FADES[choice], float(missed)
