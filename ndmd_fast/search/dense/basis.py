"""The Gaussian prior on a mode, covariance e(x) k(x − x′) e(x′), cut to its leading eigenfunctions.

Lengths are in pixels of the working grid. The envelope e says where the source shines.
"""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ndmd_fast.search.dense.host import copied, host, placed

# k is a sum of Gaussians, as (multiple of the length, weight): a power law over the scales that the data reach.
Kernel = tuple[tuple[float, float], ...]
ROUGH_KERNEL = ((0.5, 0.15), (1.0, 0.45), (3.0, 0.4))
EARLY_KERNEL = ((0.5, 0.26), (1.0, 0.45), (3.0, 0.29))  # more fine detail, which keeps thin features while gains settle
SMOOTH_KERNEL = ((1.0, 0.2), (1.6, 0.4), (3.0, 0.4))
_ANGLES_IN_HALF_TURN, _RINGS_PER_LENGTH = 64, 3
_RADIAL_PROFILES = 32  # at least; 24 already give the prior of a wide source to 0.2 %
_STEEPEST = 2.0  # radians a pixel


@dataclass(frozen=True)
class Basis:
    """Real functions, each scaled by its prior deviation, in the order [unpaired | cos mθ | sin mθ].

    A cosine and its sine make the complex functions (cos ± i sin)/√2, of azimuthal order ±m. A mode's prior is
    diagonal in those, which lets it prefer one sense of rotation. A plain basis has no pairs.
    """

    functions: Tensor  # (K, n, n) float32
    log_variance: NDArray[np.float64]  # (K,) relative to the largest
    wavenumber: NDArray[np.float64]  # (K,) RMS, times the kernel's length
    order: NDArray[np.float64]  # (K,) m: zero, then positive, then negative

    def __len__(self) -> int:
        return len(self.order)

    @cached_property
    def features(self) -> NDArray[np.float64]:
        """(5, K): 1, log eigenvalue, −wavenumber², whether it is round, whether it leads and so holds the flux."""
        is_round, leading = (self.order == 0) & (self.pairs > 0), np.arange(len(self)) == 0
        return np.stack([np.ones(len(self)), self.log_variance, -(self.wavenumber**2), is_round, leading])

    @cached_property
    def pairs(self) -> int:
        return int((self.order > 0).sum())

    def conjugates(self, columns: int) -> NDArray[np.int64]:
        """The index of each complex function's conjugate. Columns past the basis are real."""
        index = np.arange(columns)
        cosines, sines = self._slices()
        index[cosines] += self.pairs
        index[sines] -= self.pairs
        return index

    def make_complex(self, responses: Tensor, dim: int = -1) -> Tensor:
        """Turn a linear response to each real function into the response to each complex one, in place."""
        cosine, sine = (responses.movedim(dim, -1)[..., part] for part in self._slices())
        cosine.add_(sine, alpha=1j).mul_(1 / math.sqrt(2))
        torch.add(cosine, sine, alpha=-1j * math.sqrt(2), out=sine)
        return responses

    def _slices(self) -> tuple[slice, slice]:
        size, pairs = len(self), self.pairs
        return slice(size - 2 * pairs, size - pairs), slice(size - pairs, size)


def blur(images: Tensor, sigma: float) -> Tensor:
    """Convolve with a normalised Gaussian along the last two axes."""
    matrix = copied(_gaussian(images.shape[-1], sigma, normalised=True), images)
    return matrix @ images @ matrix


def gaussian_matrix(size: int, sigma: float, like: Tensor) -> Tensor:
    return copied(_gaussian(size, sigma, normalised=False), like)


@lru_cache(maxsize=16)
def _gaussian(size: int, sigma: float, *, normalised: bool) -> NDArray[np.float64]:
    exponent = 0.5 * (np.arange(1 - size, size) / sigma) ** 2
    values = np.where(exponent < 20, np.exp(-exponent.clip(max=20)), 0)  # subnormal tails would slow every product
    matrix = values[np.arange(size)[:, None] + np.arange(size)[::-1]]
    return matrix / matrix[size // 2].sum() if normalised else matrix


def plain_basis(envelope: Tensor, length: float, kernel: Kernel, size: int) -> Basis:
    """The leading eigenfunctions for any envelope (n, n), by subspace iteration."""
    npix = len(envelope)
    size = min(size, npix * npix // 2)
    factors = [(gaussian_matrix(npix, scale * length, envelope), weight) for scale, weight in kernel]

    def covariance(vectors: Tensor) -> Tensor:
        images = vectors.reshape(-1, npix, npix) * envelope
        smooth = torch.zeros_like(images)
        for matrix, weight in factors:
            smooth.baddbmm_(matrix.expand_as(images), images @ matrix, alpha=weight)
        return (smooth * envelope).flatten(1)

    # The start is fixed, not drawn from the fit's seed: the basis should not differ between seeds.
    start = torch.randn(size + size // 4, npix * npix, generator=torch.Generator().manual_seed(0), dtype=torch.float32)
    vectors = start.to(envelope)
    for _ in range(2):
        vectors = torch.linalg.qr(covariance(vectors).T).Q.T
    images = covariance(vectors)
    variance, rotation = torch.linalg.eigh((images @ vectors.T).double())
    variance, rotation = variance.flip(0)[:size], rotation.flip(1)[:, :size]
    variance = variance.clamp_min(1e-7 * variance[0])
    functions = (rotation / variance.sqrt()).T.to(images) @ images
    return _described(functions.view(size, npix, npix), envelope, length, np.zeros(size))


def polar_basis(envelope: Tensor, length: float, kernel: Kernel, size: int, centre: tuple[float, float]) -> Basis:
    """The same prior in functions e(x) R(r) cos mθ and sin mθ about `centre` (row, column)."""
    radius, angle = (each.ravel() for each in polar_coordinates(len(envelope), centre))
    place = radius * _RINGS_PER_LENGTH / length + 0.5
    rings, highest = int(place.max() - 0.5) + 3, min(size // 4, 24)
    # (rings, pixels): the envelope at each pixel, shared between the two nearest rings
    shares = (copied(np.arange(rings)[:, None], envelope) - copied(place, envelope)).abs_().neg_().add_(1).clamp_(min=0)
    shares *= envelope.flatten()
    root_mass = np.sqrt(host(shares @ envelope.flatten()).astype(float))
    by_order = _kernel_by_order(rings + -rings % 16, kernel, highest)[:, :rings, :rings] * root_mass
    order, profiles = _leading_profiles(by_order, root_mass, size)

    paired = np.flatnonzero(order > 0)
    phase = copied(np.arange(order.max() + 1)[:, None] * angle, envelope)
    turns = torch.cat([phase.cos(), phase.sin_()])[placed(np.r_[order, order[paired] + len(phase)], envelope)]
    profiles[paired] *= math.sqrt(2)
    functions = (copied(np.r_[profiles, profiles[paired]], envelope) @ shares).mul_(turns)
    return _described(functions.view(-1, *envelope.shape), envelope, length, np.r_[order, -order[paired]].astype(float))


def _leading_profiles(
    by_order: NDArray[np.float64], root_mass: NDArray[np.float64], size: int
) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
    """The orders and the radial profiles of up to `size` functions, those of order 0 first. The others count twice."""
    covariance = root_mass[:, None] * by_order
    # No order has a strong profile that their sum lacks. So the sum's leading ones span all, and the solves are small.
    span = _eigh(covariance.sum(0))[1][:, -max(_RADIAL_PROFILES, size // 6) :].copy()
    variance, vectors = _eigh(span.T @ covariance @ span)
    ranked, count = np.argsort(-variance.ravel(), kind="stable"), span.shape[1]
    ranked = ranked[np.where(ranked < count, 1, 2).cumsum() <= size]
    order, index = np.divmod(np.r_[ranked[ranked < count], ranked[ranked >= count]], count)
    weights = vectors[order, :, index] / np.sqrt(variance[order, index, None].clip(min=1e-7 * variance.max()))
    return order, ((by_order @ span)[order] @ weights[..., None])[..., 0]


def _eigh(matrices: NDArray[np.float64]) -> tuple[NDArray[np.float64], ...]:
    return tuple(map(host, torch.linalg.eigh(torch.from_numpy(matrices))))


@lru_cache(maxsize=8)
def _kernel_by_order(rings: int, kernel: Kernel, highest: int) -> NDArray[np.float64]:
    """The kernel between two rings, as a cosine series in the angle between their points: (highest + 1, R, R)."""
    # It is even in the angle and symmetric in the radii, so a quarter of it is enough.
    turn, radii = np.linspace(0, math.pi, _ANGLES_IN_HALF_TURN + 1), (np.arange(rings) - 0.5) / _RINGS_PER_LENGTH
    i, j = np.tril_indices(rings)
    separation = torch.from_numpy(radii[i] ** 2 + radii[j] ** 2 - np.outer(2 * np.cos(turn), radii[i] * radii[j]))
    values = torch.zeros_like(separation)
    for scale, weight in kernel:
        values.add_((separation * (-0.5 / scale**2)).clamp_(min=-60).exp_(), alpha=weight)
    cosines = np.cos(np.arange(highest + 1)[:, None] * turn) / _ANGLES_IN_HALF_TURN
    cosines[:, ::_ANGLES_IN_HALF_TURN] /= 2
    by_order = np.empty((highest + 1, rings, rings))
    by_order[:, i, j] = by_order[:, j, i] = cosines @ values.numpy()
    return by_order


def polar_coordinates(npix: int, centre: tuple[float, float]) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    down, right = np.arange(npix)[:, None] - centre[0], np.arange(npix) - centre[1]
    return np.sqrt(down**2 + right**2), np.arctan2(down, right)


def _described(functions: Tensor, envelope: Tensor, length: float, order: NDArray[np.float64]) -> Basis:
    field, slope = functions / envelope, copied(np.asarray(np.gradient(np.eye(len(envelope)), axis=0)), envelope)
    parts = functions, (slope @ field).mul_(envelope), (field @ slope.T).mul_(envelope)
    power, down, across = (host(torch.linalg.vector_norm(each, dim=(1, 2))).astype(float) ** 2 for each in parts)
    roughness = down + across
    for values in (power, roughness):  # a cosine and its sine share one prior
        values[order > 0] = values[order < 0] = (values[order > 0] + values[order < 0]) / 2
    # Where the envelope is steep, the estimate can pass what the grid can hold, and its square would overflow a prior.
    wavenumber = np.sqrt(roughness / power).clip(max=_STEEPEST)
    return Basis(functions, np.log(power / power.max()), length * wavenumber, order)
