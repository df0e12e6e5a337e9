"""The spectrum of the continuum: an autoregression for each group of spatial patterns,

    g(t) = Σₘ aₘ g(t − m step) + innovation,    S(ω) ∝ 1 / |1 − Σₘ aₘ exp(−iωm step)|².

Its reflection coefficients have the prior N(0, c / mᵇ), with c and b set by empirical Bayes. So a short record gets a
smooth spectrum, and a long one as many peaks as it can measure.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft, linalg

from ndmd_fast.priors.bands import octave_groups

_MOST_ORDER = 400
_CHECKED_ORDERS = (32, 64)  # The search ends at one of these, if the last half found no more than chance would.
_SCALES, _SLOPES = np.geomspace(1e-4, 10, 11), np.array([0.5, 0.75, 1, 1.25, 1.5, 2, 3, 5, 9])  # c and b
_LEAST_SHARE = 0.05  # Of a measured coefficient. The autoregression ends where the prior would leave less.
_MOST_LAGS, _LEADING_PATTERNS = 12, 8
_LEAD_VARIANCES = np.r_[0, np.geomspace(1e-5, 1, 16)][:, None]


def pattern_groups(count: int) -> list[slice]:
    """Patterns in order of strength, in groups of rising size."""
    sizes = np.bincount(octave_groups(count, 1, 2.5))
    return [slice(end - size, end) for size, end in zip(sizes, np.cumsum(sizes), strict=True)]


def foreseen_innovations(innovations: np.ndarray) -> np.ndarray:
    """The next innovations (lags, P) of patterns, from the last ones (T, P) of the strongest, which may lead them.

    It is a ridge regression, whose prior falls with lag and rank, and has the size of greatest evidence for each.
    """
    lags, count = min(_MOST_LAGS, len(innovations) // 8), min(innovations.shape[1], _LEADING_PATTERNS)
    if not lags or count < 2:
        return innovations[:0]
    sources = np.pad(innovations[:, :count] / (innovations[:, :count].std(0) + 1e-300), [(0, lags - 1), (0, 0)])
    spread = np.outer(np.arange(1, count + 1), np.arange(lags, 0, -1)) ** -0.5
    design = (np.lib.stride_tricks.sliding_window_view(sources, lags, axis=0) * spread).reshape(-1, spread.size)
    past, targets = design[:-lags], innovations[lags:]
    power, vectors = np.linalg.eigh(past.T @ past)
    pulls, shares = vectors.T @ (past.T @ targets), _LEAD_VARIANCES / (1 + _LEAD_VARIANCES * power)
    misfits = ((targets**2).sum(0) - shares @ pulls**2).clip(1e-300)
    costs = np.log1p(_LEAD_VARIANCES * power).sum(1)[:, None] + len(past) * np.log(misfits)
    return design[-lags:] @ vectors @ (shares[costs.argmin(0)].T * pulls)


@dataclass(frozen=True, eq=False)
class Autoregression:
    """`occam` is the log evidence that learning its coefficients has cost. With none it is white noise."""

    reflections: np.ndarray
    occam: float = 0.0

    @classmethod
    def fit(
        cls, series: np.ndarray, groups: Sequence[slice], ages: np.ndarray, floor: float, most: int = _MOST_ORDER
    ) -> list["Autoregression"]:
        """One for each group of series (T, n) of any sizes, by Burg's method, with white noise of variance `floor`."""
        orders, sizes = np.arange(1, min(most, 2 * (ages.max() + 1) // 5) + 1), [g.stop - g.start for g in groups]
        counts, group = len(ages) - np.searchsorted(np.sort(ages), orders), np.repeat(np.arange(len(sizes)), sizes)
        measured, errors, forward = np.zeros((len(sizes), len(orders))), 1 / np.outer(sizes, counts), series.T.copy()
        backward, broken, ends = forward.copy(), ages[-1] + 1 < len(ages), np.full(len(sizes), len(orders))
        for order, count in zip(orders, counts, strict=True):
            forward, backward = forward[:, 1:], backward[:, :-1]
            if broken:
                forward, backward = (each * (ages[order:] >= order) for each in (forward, backward))
            power = np.einsum("nt,nt->n", forward, forward) + np.einsum("nt,nt->n", backward, backward)
            cross = np.einsum("nt,nt->n", forward, backward)
            measured[:, order - 1] = 2 * np.bincount(group, cross / (power + 2 * floor * count), len(sizes)) / sizes
            reflection = measured[group, order - 1, None]
            forward, backward = forward - reflection * backward, backward - reflection * forward
            if order in _CHECKED_ORDERS:
                ends[(ends > order) & ((measured**2 / errors)[:, order // 2 : order].mean(1) < 1.3)] = order
                forward, backward, group = (each[ends[group] > order] for each in (forward, backward, group))
                if not len(group):
                    break
        return [cls._shrunk(own[:end], error[:end]) for own, error, end in zip(measured, errors, ends, strict=True)]

    @classmethod
    def _shrunk(cls, measured: np.ndarray, errors: np.ndarray) -> "Autoregression":
        orders = 1 + np.arange(len(measured))
        priors = np.multiply.outer(_SCALES, orders ** -_SLOPES[:, None]).reshape(_SCALES.size * _SLOPES.size, -1)
        prior = priors[(np.log1p(priors / errors) - np.log1p(-(measured**2)) / (priors + errors)).sum(1).argmin()]
        shares = prior / (prior + errors * (1 - measured**2))
        kept = np.logical_or.accumulate(shares[::-1] > _LEAST_SHARE)[::-1]
        reflections = (shares * measured)[kept]
        return cls(reflections, float(np.sum(np.log1p(prior / errors)[kept] + reflections**2 / prior[kept])) / 2)

    @cached_property
    def _filters(self) -> np.ndarray:
        """Row m gives the innovation from the last 1 + m values, in units of that of the whole autoregression."""
        filters = np.zeros((len(self.reflections) + 1,) * 2)
        filters[:, 0] = 1
        for order, reflection in enumerate(self.reflections, 1):
            filters[order, : order + 1] = filters[order - 1, : order + 1] - reflection * filters[order - 1, order::-1]
        return filters * np.sqrt(np.r_[np.cumprod(1 - self.reflections[::-1] ** 2)[::-1], 1])[:, None]

    def whiten(self, series: np.ndarray, ages: np.ndarray) -> np.ndarray:
        """The innovations of series (T, n). After each gap it starts anew, so they are exactly independent."""
        if not (order := len(self.reflections)):
            return series
        size = fft.next_fast_len(len(series), real=True)
        whitened = fft.irfft(fft.rfft(series.T, size) * fft.rfft(self._filters[-1], size), size).T[: len(series)]
        starts = np.flatnonzero(ages == 0)
        for start, length in zip(starts, np.diff(starts, append=len(ages)).clip(max=order), strict=True):
            whitened[start : start + length] = self._onset[:length, :length] @ series[start : start + length]
        return whitened

    @cached_property
    def _onset(self) -> np.ndarray:
        number = np.arange(len(self._filters))
        return np.tril(self._filters[number[:, None], number[:, None] - number])

    def colour(self, innovations: np.ndarray) -> np.ndarray:
        """What innovations (T, n) add to a series from then on."""
        bands = self._filters[-1, : len(innovations), None].repeat(len(innovations), axis=1)
        return linalg.solve_banded((len(bands) - 1, 0), bands, innovations)

    def log_volume(self, ages: np.ndarray) -> float:
        """Half the log determinant of the covariance of a series with unit innovations."""
        return -float(np.log(self._filters[:, 0])[ages.clip(max=len(self.reflections))].sum())

    def spectrum(self, count: int) -> np.ndarray:
        """At `count` + 1 frequencies from zero to the Nyquist rate, for unit innovations."""
        return np.abs(fft.rfft(self._filters[-1], 2 * count)) ** -2.0
