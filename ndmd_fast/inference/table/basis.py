"""A complete orthonormal basis over a table's times: the constant, sharp lines, and then cosines of rising frequency.

Cosines nearly decorrelate any smooth spectrum, and need no padding, so a full table is solved without iterating.
"""

import numpy as np
from scipy import fft, linalg

from ndmd_fast.inference.table.table import Table
from ndmd_fast.priors.bands import octave_groups
from ndmd_fast.priors.time_basis import oscillations

_MOST_DENSE_TIMES = 256  # Up to here a matrix product is faster than a cosine transform.
_BAND_RATIO = 1.6


class Basis:
    """Attributes:
    bands: The rows of each band among the coefficients: the constant's, one for each line, then the bank's.
    counts: (B,) the functions in each band.
    orders: For each of the bank's functions, how often it changes sign.
    mixing: Turns the coefficients of the constant and the lines into amplitudes of `oscillations`.
    """

    def __init__(self, table: Table, lines: np.ndarray, *, broadband: bool = True) -> None:
        """Without `broadband`, all the cosines share one band."""
        self.table, self.lines, self.broadband = table, lines, broadband
        count, self.sharp = len(table.times), 1 + 2 * len(lines)
        self._cosines = None if table.even else _uneven_cosines(table.times)
        columns = oscillations(table.times, lines)
        functions, triangle = np.linalg.qr(columns)
        functions, triangle = functions * np.sign(triangle[0, 0]), triangle * np.sign(triangle[0, 0])
        self.mixing = np.linalg.pinv(triangle, rcond=1e-7)

        # Each line takes the place of the cosine that is most like it, by a reflection that hardly moves the others.
        self._mirrors: list[np.ndarray] = []
        taken, signs = [0], [1.0]
        for function in self._to_cosines(functions[:, 1:]).T:
            mirror = self._reflect(function[:, None].copy(), self._mirrors)[:, 0]
            taken.append(int(np.abs(mirror).argmax()))
            signs.append(-np.sign(mirror[taken[-1]]))
            mirror[taken[-1]] -= signs[-1]
            self._mirrors.append(mirror * np.sqrt(2 / (mirror @ mirror)))
        self.mixing = self.mixing * signs
        self.orders = np.delete(np.arange(count), taken)
        self._order = np.r_[taken, self.orders]

        groups = octave_groups(len(self.orders), 2, _BAND_RATIO) * broadband
        self.counts = np.r_[1, np.full(len(lines), 2), np.bincount(groups)]
        ends = np.cumsum(self.counts)
        self.bands = [slice(end - size, end) for end, size in zip(ends, self.counts, strict=True)]
        self._matrix = None
        if count <= _MOST_DENSE_TIMES or not table.even:
            self._matrix = self.analyse(np.eye(count))

    @property
    def first_bank_band(self) -> int:
        return 1 + len(self.lines)

    def bank_band(self, omega: np.ndarray) -> np.ndarray:
        """The band that each angular frequency falls in."""
        order = omega * self.table.step * len(self.table.times) / np.pi
        starts = self._order[[band.start for band in self.bands[self.first_bank_band + 1 :]]]
        return self.first_bank_band + np.searchsorted(starts - 0.5, order)

    def analyse(self, series: np.ndarray) -> np.ndarray:
        """Coefficients of series (T, ...), in the same shape."""
        flat = series.reshape(len(series), -1)
        if self._matrix is not None:
            return (self._matrix @ flat).reshape(series.shape)
        flat = self._reflect(self._to_cosines(flat), self._mirrors)
        return (flat[self._order] if self._mirrors else flat).reshape(series.shape)

    def synthesise(self, coefficients: np.ndarray) -> np.ndarray:
        flat = coefficients.reshape(len(coefficients), -1)
        if self._matrix is not None:
            return (self._matrix.T @ flat).reshape(coefficients.shape)
        if self._mirrors:
            flat = self._reflect(flat[np.argsort(self._order)], self._mirrors[::-1])
        return fft.idct(flat, axis=0, norm="ortho").reshape(coefficients.shape)

    def per_band(self, matrices: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        """Coefficients (T, ..., P), each multiplied from the right by its band's matrix."""
        product = np.empty((*coefficients.shape[:-1], matrices.shape[2]))
        for band, matrix in zip(self.bands, matrices, strict=True):
            np.matmul(coefficients[band].reshape(-1, len(matrix)), matrix, out=product[band].reshape(-1, len(matrix.T)))
        return product

    def filter(self, matrices: np.ndarray, series: np.ndarray) -> np.ndarray:
        return self.synthesise(self.per_band(matrices, self.analyse(series)))

    def _to_cosines(self, series: np.ndarray) -> np.ndarray:
        if self._cosines is not None:
            return self._cosines.T @ series
        return fft.dct(series, axis=0, norm="ortho") if series.size else series

    @staticmethod
    def _reflect(coefficients: np.ndarray, mirrors: list[np.ndarray]) -> np.ndarray:
        for mirror in mirrors:
            coefficients -= np.outer(mirror, mirror @ coefficients)
        return coefficients


def _uneven_cosines(times: np.ndarray) -> np.ndarray:
    """The functions that decorrelate a random walk at these times. For even times they are the cosines."""
    gaps = np.diff(times)
    springs = 1 / np.maximum(gaps, 1e-3 * np.median(gaps))
    vectors = linalg.eigh_tridiagonal(np.r_[springs, 0] + np.r_[0, springs], -springs)[1]
    return vectors * np.sign(vectors[:, 0].sum())
