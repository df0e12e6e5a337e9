"""The model of time, for every kind of data:

    f(t) = w₀ + Σⱼ Re wⱼ exp(λⱼ t) + g(t).

A *line* has an eigenvalue λ = α + iω, which may grow, decay or be real. The *continuum* g is a stationary Gaussian
process with a learnt spectrum. The solvers hold f on orthonormal functions: the constant, the lines, and cosines of
rising frequency, on which the coefficients of such a process are all but independent.
"""

import numpy as np
from scipy import fft

from ndmd_fast.priors.bands import octave_groups
from ndmd_fast.priors.clock import Clock

NO_LINES = np.zeros(0, complex)
_BAND_RATIO = 1.6
_MOST_DENSE_TIMES = 256  # Up to here a matrix product is faster than a cosine transform.


def oscillations(times: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """The columns 1, Re exp(λ₁ t), Im exp(λ₁ t), ...: (T, 1 + 2M)."""
    waves = np.exp(np.multiply.outer(times, rates.astype(complex)))
    return np.concatenate([np.ones((len(times), 1)), waves.view(float)], axis=1)


class TimeBasis:
    """Functions that are orthonormal over a clock's times, once multiplied by the root of its weights.

    Attributes:
        live: (1 + 2L,) which columns of `oscillations` are not zero. A real eigenvalue has no sine.
        sharp: How many they are, and so how many leading functions belong to the constant and the lines.
        mixing: (1 + 2L, sharp) turns the coefficients of those into the model's rows w₀, Re w₁, Im w₁, ...
        orders: For each function of the continuum, how often it changes sign.
        counts, bands: The number and the slice of the functions that share a prior: the constant, each line, and then
            each band of the continuum. Without a `continuum`, the cosines are one band, which holds only noise.
    """

    def __init__(self, clock: Clock, lines: np.ndarray = NO_LINES, *, continuum: bool = True) -> None:
        self.clock, self.lines, self.continuum, self._cosines = clock, lines, continuum, clock.cosines
        self.live = np.r_[True, np.c_[np.ones(len(lines), bool), lines.imag != 0].ravel()]
        self.sharp, count = int(self.live.sum()), len(clock.times)
        columns = np.sqrt(clock.weights)[:, None] * oscillations(clock.times, lines)[:, self.live]
        sizes = np.linalg.norm(columns, axis=0)
        functions, triangle = np.linalg.qr(columns / sizes)
        functions, triangle = functions * np.sign(triangle[0, 0]), triangle * np.sign(triangle[0, 0])
        if self._cosines is not None and clock.size < count:  # too few cosines to hold the lines exactly
            rest = functions[:, 1 : 1 + count - clock.size]
            for _ in range(2):  # Gram-Schmidt, twice for the sake of rounding
                rest = np.linalg.qr(rest - self._cosines @ (self._cosines.T @ rest))[0]
            self._cosines = np.c_[self._cosines, rest]
        self.size = count if self._cosines is None else self._cosines.shape[1]

        # Each line takes the place of the cosine that is most like it, by a reflection that hardly moves the others.
        self._left, self._right = np.zeros((2, self.size, self.sharp - 1))  # together they are I − left rightᵀ
        taken, signs = [0], [1.0]
        for number, function in enumerate(self._to_cosines(functions[:, 1:]).T):
            mirror = function - self._left @ (function @ self._right)
            taken.append(int(np.abs(mirror).argmax()))
            signs.append(-np.sign(mirror[taken[-1]]))
            mirror[taken[-1]] -= signs[-1]
            mirror *= np.sqrt(2 / (mirror @ mirror))
            self._left[:, number], self._right[:, number] = mirror, mirror - self._right @ (mirror @ self._left)
        self.mixing = np.zeros((len(self.live), self.sharp))
        self.mixing[self.live] = np.linalg.pinv(triangle, rcond=1e-7) * signs / sizes[:, None]
        self.mixing[1:] *= np.tile([0.5, -0.5], len(lines))[:, None]
        self.orders = np.delete(np.arange(self.size), taken)
        self._order = np.r_[taken, self.orders]

        groups = octave_groups(len(self.orders), 2, _BAND_RATIO) * continuum
        self.counts = np.r_[1, 1 + (lines.imag != 0), np.bincount(groups)]
        self.bands = [slice(end - size, end) for end, size in zip(np.cumsum(self.counts), self.counts, strict=True)]
        self._matrix = None
        if count <= _MOST_DENSE_TIMES or self._cosines is not None:
            self._matrix = self._reflected(
                self._to_cosines(np.eye(count)) if self._cosines is None else self._cosines.T
            )

    @property
    def first_continuum_band(self) -> int:
        return 1 + len(self.lines)

    @property
    def has_continuum(self) -> bool:
        return self.continuum and len(self.orders) > 0

    def frequencies(self, orders: np.ndarray) -> np.ndarray:
        steps = self.size if self._cosines is None else self.clock.elapsed[-1] + 1
        return np.pi * orders / (self.clock.step * steps)

    def band_of(self, omega: np.ndarray) -> np.ndarray:
        """The band of the continuum that each angular frequency falls in."""
        starts = self._order[[band.start for band in self.bands[self.first_continuum_band + 1 :]]]
        return self.first_continuum_band + np.searchsorted(self.frequencies(starts - 0.5), omega)

    def analyse(self, series: np.ndarray) -> np.ndarray:
        """Coefficients (size, ...) of series (T, ...)."""
        flat = series.reshape(len(series), -1)
        flat = self._reflected(self._to_cosines(flat)) if self._matrix is None else self._matrix @ flat
        return flat.reshape(self.size, *series.shape[1:])

    def synthesise(self, coefficients: np.ndarray) -> np.ndarray:
        flat = coefficients.reshape(len(coefficients), -1)
        if self._matrix is not None:
            return (self._matrix.T @ flat).reshape(-1, *coefficients.shape[1:])
        if self.sharp > 1:
            flat = flat[np.argsort(self._order)]
            flat -= self._right @ (self._left.T @ flat)
        return fft.idct(flat, axis=0, norm="ortho").reshape(coefficients.shape)

    def _to_cosines(self, series: np.ndarray) -> np.ndarray:
        if self._cosines is not None:
            return self._cosines.T @ series
        return fft.dct(series, axis=0, norm="ortho") if series.size else series

    def _reflected(self, cosines: np.ndarray) -> np.ndarray:
        return (cosines - self._left @ (self._right.T @ cosines))[self._order] if self.sharp > 1 else cosines
