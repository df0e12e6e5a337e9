"""The round field of a compact source, and the Fourier–Bessel functions on it. Lengths are in fringes."""

from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

# The kernels hold a field on one quadrant, in four parts: even, odd in x, odd in y, odd in both. This unfolds it.
MIRROR = np.array([[1, 1, 1, 1], [1, -1, 1, -1], [1, 1, -1, -1], [1, -1, -1, 1]], np.float32)
# A pixel is a Gaussian of this σ in pixels, so that the image is smooth, positive and exactly what the data saw.
PIXEL_WIDTH = 0.4
_EDGE = 1.08  # the functions are flat at their edge, so that lies a little outside the field


class Functions(NamedTuple):
    """J_m(kr) × cos or sin of m × the position angle, each of unit mean square, sorted by their part."""

    table: np.ndarray  # (pixels of a quadrant, J)
    ends: np.ndarray  # (4,) of the parts
    order: np.ndarray  # (J,) m
    wavenumber: np.ndarray  # (J,) k, in radians per fringe
    is_sine: np.ndarray
    partner: np.ndarray  # (J,) the sine of a cosine and the cosine of a sine; for m = 0, itself

    def __len__(self) -> int:
        return len(self.order)

    def parts(self) -> list[slice]:
        return list(map(slice, [0, *self.ends[:-1].tolist()], self.ends.tolist()))


class Disc:
    """The pixels of a square grid, 2 × `half` a side, that lie inside its circle. x is east and y north."""

    def __init__(self, half: int, radius: float):
        self.half, self.radius, self.pixel = half, radius, radius / half
        axis = np.arange(half) + 0.5
        inside = np.hypot(axis, axis[:, None]) < half + 0.25
        self.line_ends, self._places = inside.sum(1).cumsum(), np.nonzero(inside)
        self.y, self.x = ((place + 0.5) * self.pixel for place in self._places)

    @lru_cache(maxsize=4)  # noqa: B019 (the runs of a fit share a disc, which is small)
    def functions(self, cycles_per_fringe: float) -> Functions:
        """All up to this spatial frequency, and an even number of them, as the kernels like."""
        edge, found = _EDGE * self.radius, []
        reach = max(2 * np.pi * min(cycles_per_fringe, 0.5 / self.pixel) * edge, 4.0)
        radii, ring = np.unique(np.hypot(self.x, self.y).round(9) / edge, return_inverse=True)
        for m in range(int(reach)):
            zeros = (every := _zeros(m, int(reach / 3) + 2))[every < reach]
            found += [(zero, m, radial[ring]) for zero, radial in zip(zeros, _radial(m, zeros, radii), strict=True)]
        found.sort(key=lambda each: each[0])
        if sum(m == 0 for _, m, _ in found) % 2:
            del found[max(k for k, each in enumerate(found) if each[1] == 0)]
        keys = [
            ([0, 2, 3, 1][m % 2 + 2 * sine], k, sine)
            for k, (_, m, _) in enumerate(found)
            for sine in range(1 + (m > 0))
        ]
        part, number, is_sine = np.array(sorted(keys)).T
        zero, order, radial = (np.array(column)[number] for column in zip(*found, strict=True))
        table = radial * np.cos(np.outer(order, np.arctan2(self.x, self.y)) - np.pi / 2 * is_sine[:, None])
        place = np.zeros((len(found), 2), int)
        place[number, is_sine] = np.arange(len(number))
        partner = place[number, (1 - is_sine) * (order > 0)]
        ends = np.bincount(part, minlength=4).cumsum()
        return Functions(table.T.astype(np.float32), ends, order, zero / edge, is_sine > 0, partner)

    def images(self, quadrants: Tensor, margin: int) -> Tensor:
        """(..., 4, pixels) -> (..., n, n) with north up and east left, and `margin` empty pixels around."""
        middle = self.half + margin
        pairs = zip(MIRROR[[2, 1], :, None], self._places, strict=True)
        rows, columns = (np.where(sign > 0, middle - 1 - place, middle + place) for sign, place in pairs)
        images = quadrants.new_zeros(*quadrants.shape[:-2], 4 * middle**2)
        images.index_copy_(-1, torch.tensor(2 * middle * rows + columns).flatten(), quadrants.flatten(-2))
        return images.unflatten(-1, (2 * middle, 2 * middle))


@cache
def _zeros(order: int, count: int) -> np.ndarray:
    from scipy.special import jnp_zeros

    return jnp_zeros(order, count)


def _radial(order: int, zeros: np.ndarray, radii: np.ndarray) -> np.ndarray:
    from scipy.special import jv

    norm = np.sqrt((1 - (order / zeros) ** 2) / (1 + (order > 0))) * abs(jv(order, zeros))
    return jv(order, zeros[:, None] * radii) / norm[:, None]
