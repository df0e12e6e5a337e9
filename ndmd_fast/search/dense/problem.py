"""A likelihood as a quadratic form in the weights of some images: one small Gram matrix for each frame.

This is all that the spectrum search knows of the data. Its images sum to about one.
"""

from dataclasses import dataclass, field
from types import ModuleType
from typing import Any, NamedTuple, Protocol

import numpy as np
from torch import Tensor

from ndmd_fast.caching import cached_property
from ndmd_fast.kernels import dense_kernels
from ndmd_fast.kernels.reference.dense import unpacked
from ndmd_fast.search.dense.host import host, placed


@dataclass(frozen=True)
class FrameGrams:
    """χ²(c) = energy − 2 Σ projection_t·c_t + Σ c_t·gram_t c_t, for the weights c_t of each frame.

    Columns after the images are the likelihood's own unknowns. They are constant in time, with a unit normal prior.
    """

    times: Tensor  # (T,) in [0, 1]
    triangles: Tensor  # (T, pairs of columns) float64: the Gram matrices, packed
    projection: Tensor  # (T, columns)
    energy: float
    backend: str  # a resolved one, whose kernels solve it
    normaliser: float = 0.0  # what −2 log p adds to χ², so that forms at different noise can be compared
    memo: list[Any] = field(default_factory=list, repr=False)  # for the solver's own use

    @property
    def kernels(self) -> ModuleType:
        return dense_kernels(self.backend)

    @property
    def columns(self) -> int:
        return self.projection.shape[1]

    @cached_property
    def total(self) -> Tensor:
        return unpacked(self.triangles.sum(0), self.columns)

    @cached_property
    def curvature(self) -> np.ndarray:
        """The diagonal of `total`."""
        diagonal = np.arange(1, self.columns + 1).cumsum() - 1
        return host(self.triangles.gather(1, placed(diagonal, self.times).expand(len(self.times), -1))).sum(0)

    def applied(self, weights: Tensor) -> Tensor:
        """Each frame's matrix times its weights: (B, T, columns)."""
        return self.kernels.gram_products(self.triangles, weights.transpose(0, 1)).transpose(0, 1)


@dataclass(frozen=True)
class Noise:
    """All that a search learns about the data's errors. It is passed in and handed back; a problem keeps none."""

    floor: float  # added in quadrature, for what the model cannot yet follow
    widths: Tensor  # priors of the unknowns that the likelihood integrates out in each frame
    offsets: Tensor  # the present values of its own columns
    leverage: Tensor  # half the slope of the evidence's log-determinant, in those of them that multiply the model


class Responses(NamedTuple):
    """Some images (K, n, n), and the prediction of each."""

    images: Tensor
    predictions: Tensor


class Step(NamedTuple):
    """What a solve has found."""

    trajectories: Tensor  # (T, columns)
    fitted: float  # the degrees of freedom that they used up
    wobble: Tensor  # (draws, T, columns) deviations from them, drawn from their posterior


class Linearised(Protocol):
    """A likelihood about one prediction, at one level of noise. Immutable."""

    @property
    def prediction(self) -> Tensor: ...

    @property
    def noise(self) -> Noise: ...

    def chi2(self, floor: float) -> float:
        """Reduced, with this floor."""

    def grams(self, responses: Responses, *, pooled: bool, fixed: int = 0) -> FrameGrams:
        """The quadratic form. `pooled` sums all frames into one, which is enough for a still image.

        The first `fixed` images have the weight 1, and no column.
        """

    def moved(self, responses: Responses, step: Step, *, decay: float, wary: bool) -> "Linearised":
        """About the step's weights, or as near them as is safe.

        Its noise is adapted to what is left. Unless the form is exact, the floor keeps at least the share `decay`.
        `wary` says that any motion is faint, so that slow drifts of the instrument could pass for it.
        """


class Linearisable(Protocol):
    """A *prediction* is the model at the data, in whatever form the likelihood likes. Searches may share a problem."""

    exact: bool  # whether the quadratic form holds however far the model moves
    backend: str  # a resolved one

    def transform(self, image: Tensor) -> Tensor:
        """The prediction of a still image (n, n)."""

    def respond(self, images: Tensor) -> Responses: ...

    def about(self, prediction: Tensor, noise: Noise) -> Linearised: ...


class Beginning(NamedTuple):
    image: Tensor  # to linearise about
    outline: Tensor  # where the source is taken to shine, at first
    noise: Noise
