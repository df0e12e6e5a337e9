"""A likelihood as a quadratic form in the weights of some images: one small Gram matrix for each frame.

This is all that the spectrum search knows of the data. Its images sum to about one.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Protocol

from torch import Tensor


@dataclass(frozen=True)
class FrameGrams:
    """χ²(c) = energy − 2 Σ projection_t·c_t + Σ c_t·gram_t c_t, for the weights c_t of each frame.

    Columns after the images are the likelihood's own unknowns. They are constant in time, with a unit normal prior.
    """

    times: Tensor  # (T,) in [0, 1]
    gram: Tensor  # (T, columns, columns) float64
    projection: Tensor  # (T, columns)
    energy: float
    memo: list[Tensor] = field(default_factory=list, repr=False)  # for the solver's own use

    @cached_property
    def total(self) -> Tensor:
        return self.gram.sum(0)


class Linearisable(Protocol):
    """A *prediction* is the model at the data, in whatever form the likelihood likes."""

    floor: float  # noise added in quadrature, for what the model cannot yet follow
    exact: bool  # whether the quadratic form holds however far the model moves
    slides: bool  # whether the data are blind to a shift of the image

    def transform(self, image: Tensor) -> Tensor:
        """The prediction of a still image (n, n); differentiable."""

    def loss(self, prediction: Tensor) -> Tensor:
        """−2 log p, up to a constant that depends on the floor; differentiable."""

    def settle(self, prediction: Tensor) -> float:
        """Linearise about this prediction from now on. Returns its reduced χ², with the floor."""

    def grams(self, images: Tensor, *, pooled: bool) -> FrameGrams:
        """The form for `images` (K, n, n). `pooled` sums all frames into one, which is enough for a still image."""

    def move(self, images: Tensor, trajectories: Tensor, fitted: float, *, wary: bool) -> float:
        """Settle on weights (T, columns) that used up `fitted` degrees of freedom, or as near them as is safe.

        Then adapt the floor and any other noise levels to what is left. Returns the reduced χ² without the floor.
        `wary` says that any motion is faint, so that slow drifts of the instrument could pass for it.
        """

    def state(self) -> dict[str, Tensor]:
        """All that `move` has changed, the floor as "noise_floor". The names of noise levels begin with "noise_"."""

    def restore(self, state: dict[str, Tensor]) -> None:
        """Go back to a `state`."""
