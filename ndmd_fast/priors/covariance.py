"""The covariance between stations, with its own mix of spatial scales in each band of temporal frequency."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

# The columns of `BandCovariance.amplitudes`: a part that all places share; three Matérn kernels and, with covariates,
# the drift's; and each station's own.
COMMON, KERNELS, MATERN, DRIFT, LOCAL = 0, slice(1, -1), slice(1, 4), slice(4, -1), -1
SAME_PLACE = 1e-5  # of the typical distance between stations


def embed(x: np.ndarray, y: np.ndarray, geographic: bool) -> np.ndarray:
    """Places as points (n, 3) whose straight distances are true ones: on the unit sphere, or in a plane."""
    if not geographic:
        return np.stack([np.zeros_like(x), x, y], axis=1)
    longitude, latitude = np.radians(x), np.radians(y)
    return np.stack([np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)], 1)


def distances(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    from scipy.spatial.distance import cdist

    return cdist(first, second)


def matern(scaled: np.ndarray, kind: int) -> np.ndarray:
    """The Matérn kernel of order 1/2, 3/2 or infinity, for `kind` 0, 1 or 2, at distances in its own length."""
    decay = np.exp(-np.minimum(scaled**2 if kind == 2 else scaled, 40))  # smaller numbers would end as slow denormals
    return decay * (1 + scaled) if kind == 1 else decay


def correlations(distance: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """The three kinds of `matern`: (3, *distance.shape)."""
    return np.stack([matern(distance / length, kind) for kind, length in enumerate(lengths.tolist())])


def correlation_slopes(distance: np.ndarray, lengths: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The derivative of each of the correlations `values` by the logarithm of its length."""
    rough, medium, smooth = np.multiply.outer(1 / lengths, distance)
    return values * np.stack([rough, medium**2 / (1 + medium), 2 * smooth**2])


@dataclass(frozen=True, eq=False)
class BandCovariance:
    """The covariance of the stations' coefficients on one of the orthonormal functions of time, for each band.

    Band 0 is the constant. A station's own part of it is its offset. The covariates' effects φ are further axes of
    the Matérn kernels, so what they do may change from place to place. What they do everywhere is the drift, φ · φ'.
    """

    positions: np.ndarray  # (P, 3 + F), scaled so that the kernels are round
    lengths: np.ndarray  # of each kernel
    amplitudes: np.ndarray  # (B, parts) variances
    levels: np.ndarray  # (2, P) each station's multiple of the local variance: in band 0, and in the others
    noise: np.ndarray  # (P,) the variance of a reading's error

    def take(self, stations: np.ndarray) -> "BandCovariance":
        return replace(
            self, positions=self.positions[stations], levels=self.levels[:, stations], noise=self.noise[stations]
        )

    def kernels(self, places: np.ndarray, dtype: type = float) -> np.ndarray:
        """(kernel, n, P) correlations between places and the stations."""
        matern = correlations(distances(places, self.positions).astype(dtype, copy=False), self.lengths[:3])
        if len(self.lengths) == 3:
            return matern
        return np.concatenate([matern, [self.drift(places) @ self.drift(self.positions).T]], dtype=dtype)

    def drift(self, places: np.ndarray) -> np.ndarray:
        """(n, F), of unit mean square norm over the stations."""
        return places[:, 3:] / self.lengths[-1]

    @property
    def local(self) -> np.ndarray:
        """(B, P) the variance of what each station alone sees, noise apart."""
        return self.amplitudes[:, LOCAL, None] * self.levels[np.arange(len(self.amplitudes)).clip(max=1)]

    def matrices(self) -> np.ndarray:
        """(B, P, P) covariances of the readings."""
        matrices = np.tensordot(self.amplitudes[:, KERNELS], self.kernels(self.positions), 1)
        matrices += self.amplitudes[:, COMMON, None, None]
        diagonal = np.einsum("bii->bi", matrices)
        diagonal += self.local + self.noise + 1e-11 * diagonal
        return matrices

    def whiteners(self) -> np.ndarray:
        """(B, P, P) the inverses W of the covariances' Cholesky factors. The precisions are WᵀW."""
        from scipy.linalg import lapack

        return np.array([lapack.dtrtri(factor.T)[0].T for factor in np.linalg.cholesky(self.matrices())])


@dataclass(frozen=True, eq=False)
class Terrain:
    """A few fixed patterns, whose strengths change with time. They are mapped apart from the rest of the field."""

    KERNEL: ClassVar[int] = 1  # Of `correlations`, the one that they are mapped with. Saved results depend on it.

    patterns: np.ndarray  # (R, P) at the stations
    weights: np.ndarray  # (R, P + 1) between the stations: of the kernel about each one, and of a constant
    readers: np.ndarray  # (B, P, R) give their strengths from the stations' coefficients in each band
    amplitudes: np.ndarray  # (B, parts) the variances of the rest
