"""Functions for Q + iU, made of those for one real image. Q and U have one prior, so no direction is preferred."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ndmd_fast.search.dense.basis import Basis

TYPICAL_FRACTION = 0.3  # of Stokes I. The hyperprior is centred on it, and broad
_SPIN_WEIGHT = 2  # Q + iU turns twice as fast as its ticks


@dataclass(frozen=True)
class PolarisedBasis(Basis):
    """`functions` (K, 2n, n) hold Q above U. As Q + iU, function k is Σⱼ scalar function j × mixing[j, k]."""

    mixing: Tensor  # (J, K) complex

    @cached_property
    def features(self) -> NDArray[np.float64]:
        """As for one image, but two functions lead: they hold the net Q and the net U."""
        features = Basis(self.functions, self.log_variance, self.wavenumber, self.order).features
        features[-1] = self.mixing[0].cpu().numpy() != 0
        return features


def polarised_basis(scalar: Basis) -> PolarisedBasis:
    """If the scalar basis knows of rotation, so does this one: for a pattern that takes its ticks round with it.

    Turning such a pattern by α multiplies R(r) exp(imθ) by exp(−i(m + 2)α), so it acts as order m + 2 does in an image.
    """
    size, pairs = len(scalar), scalar.pairs
    waves = scalar.make_complex(torch.eye(size, dtype=torch.complex128, device=scalar.functions.device))
    order = scalar.order + _SPIN_WEIGHT if pairs else scalar.order
    steady, turning = np.flatnonzero(order == 0), np.flatnonzero(order)
    source = np.r_[steady, steady, turning, turning]
    factor = np.r_[np.ones(len(steady)), np.full(len(steady), 1j), np.ones(len(turning)), -1j * np.sign(order[turning])]
    mixing = waves[:, source.tolist()] * waves.new_tensor(TYPICAL_FRACTION / math.sqrt(2) * factor)
    functions = torch.cat(
        [torch.tensordot(part.T.float(), scalar.functions, 1) for part in (mixing.real, mixing.imag)], 1
    )
    orders = np.r_[np.zeros(2 * len(steady)), abs(order[turning]), -abs(order[turning])]
    return PolarisedBasis(functions, scalar.log_variance[source], scalar.wavenumber[source], orders, mixing)
