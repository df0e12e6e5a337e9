"""Where the source shines, learnt from the mean of the last movie."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ndmd_fast.kernels import dense_kernels
from ndmd_fast.search.dense.basis import blur
from ndmd_fast.search.dense.host import host, placed
from ndmd_fast.search.dense.solve import Solution

# Blurs, in lengths of the prior, and the share of the peak that is allowed everywhere. Chosen on simulated disks.
ACROSS_RING, ALONG_RING, ISOTROPIC = 0.25, 2.0, 0.55
FLOOR = 0.005
ROUND, NOT_ROUND = 0.2, 0.3  # distances from a round image between which the smoothing along the ring fades out
FLATTENING = 0.4  # by which full caution lowers the power of the image


@dataclass(frozen=True)
class Envelope:
    values: Tensor  # (n, n), positive, of unit sum
    centre: tuple[float, float]  # (row, column) about which the source is most nearly round


def typical_image(solution: Solution) -> Tensor:
    """The mean of the movie's positive part: over a whole cycle if one was seen, and else over the observed frames."""
    hypothesis, times = solution.hypothesis, solution.grams.times
    if hypothesis.kind == "periodic" and abs(hypothesis.omega[1]) > 5:
        times = torch.arange(64).to(times) * (2 * math.pi / 64 / hypothesis.omega[1])
    return solution.movie(times[:: len(times) // 128 + 1]).clamp_min(0).mean(0)


def learn_envelope(image: Tensor, length: float, caution: float, backend: str) -> Envelope:
    """`caution` from 1 down to 0 says how little the image is to be trusted: it widens and flattens the envelope.

    A sharp envelope resolves thin features, but feeding an image back into its own prior breaks ridges into knots.
    So an image that is round is kept sharp across the radius only, and smoothed along it.
    """
    image = image.clamp_min(0) + 1e-6 * image.abs().max()
    centre = centre_of_symmetry(image, length, backend)
    profile = dense_kernels(backend).azimuthal_mean(image, image.new_tensor([centre]))[0]
    rounded = profile * blur(image, ALONG_RING * length) / blur(profile, ALONG_RING * length)
    soft = blur(image, length)
    miss = float((blur(rounded, length) - soft).norm() / soft.norm())
    roundness = min(max((NOT_ROUND - miss) / (NOT_ROUND - ROUND), 0.0), 1.0)
    extra = (0.5 + caution**2) * caution * length
    values = roundness * blur(rounded, ACROSS_RING * length + extra) + (1 - roundness) * blur(
        image, ISOTROPIC * length + extra
    )
    values = (values / values.max()) ** (1 - FLATTENING * caution) + FLOOR * (1 + 3 * caution)
    return Envelope(values / values.sum(), centre)


@np.errstate(all="ignore")  # a start that has run wild is dropped later
def centre_of_symmetry(image: Tensor, length: float, backend: str) -> tuple[float, float]:
    """A search on ever finer grids about the centroid. The centroid itself leans to a crescent's bright side."""
    image = blur(image, 0.5 * length).sqrt()
    axis, weight = np.arange(len(image)), host(image).astype(float) ** 4
    marginals = np.stack([weight.sum(1), weight.sum(0)]) / weight.sum()
    centre = marginals @ axis
    spread = math.sqrt((marginals * (axis - centre[:, None]) ** 2).sum())

    def misses(values: Tensor, middle: np.ndarray, reach: float, count: int) -> tuple[np.ndarray, np.ndarray]:
        places = middle + reach * (np.indices((count, count)).reshape(2, -1).T * 2 / (count - 1) - 1)
        means = dense_kernels(backend).azimuthal_mean(values, placed(places.astype(np.float32), values))
        return places, np.square(host(means) - host(values)).sum((1, 2), float)

    places, miss = misses(image[::2, ::2], centre / 2, 0.45 * spread, 7)
    places, miss = misses(image, 2 * places[miss.argmin()], 0.2 * spread, 5)
    centre = places[miss.argmin()]
    miss = misses(image, centre, 0.05 * spread, 3)[1]
    before, after = miss[[1, 3]], miss[[7, 5]]
    curvature = (before - 2 * miss[4] + after).clip(min=1e-30)
    row, column = centre + 0.05 * spread * (0.5 * (before - after) / curvature).clip(-1, 1)
    return float(row), float(column)
