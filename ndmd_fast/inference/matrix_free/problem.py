"""What the iterative search needs to know of the data and of the space they lie in."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import torch

from ndmd_fast.model import pixel_centres
from ndmd_fast.priors.time_basis import Clock

# modes (C, P), dynamics (T, C) -> (N,) real measurements, each divided by its standard deviation
Response = Callable[[torch.Tensor, torch.Tensor], torch.Tensor]


class Observations(Protocol):
    """Measurements of a movie, in units of their standard deviations."""

    linear: bool

    def residuals(self, modes: torch.Tensor, dynamics: torch.Tensor) -> torch.Tensor:
        """(N,) data minus model."""

    def linearise(self, modes: torch.Tensor, dynamics: torch.Tensor) -> tuple[Response, torch.Tensor]:
        """A differentiable response that is linear in the movie, and the (N,) target that it should match."""


class Space(Protocol):
    """Spatial functions, in order of fineness along two axes, that are near orthonormal over the observed points."""

    shape: tuple[int, int]
    lattice: tuple[int, int]

    def expand(self, coefficients: torch.Tensor) -> torch.Tensor:
        """(J, Ky, Kx) -> (J, P) values at the observed points; differentiable."""

    def to_lattice(self, coefficients: torch.Tensor) -> torch.Tensor:
        """(J, Ky, Kx) -> (J, ny, nx) values at the pixel centres of the model's lattice on [-1, 1]²."""

    def deviations(
        self, mean: torch.Tensor, draws: torch.Tensor, shape: tuple[int, int], rng: np.random.Generator
    ) -> torch.Tensor:
        """Posterior deviations (S, J, Ky, Kx) -> (S, J, *shape), with what the points cannot see added."""


@dataclass(frozen=True)
class Problem:
    """A movie of order one, to be found.

    Attributes:
        noise_floor: The least variance that the search may assign to the observations' scaled noise.
        noise_known: Whether that floor is the user's own statement of the noise.
        weight: The sum of squared responses to a movie of ones, or None to measure it for each spatial function.
        bank_modes: The size of the broadband bank, which also sets the highest frequency searched.
        count: The number of measurements.
        initial: (P,) a still image on a grid from which nonlinear observations start, if not from zero.
    """

    observations: Observations
    space: Space
    clock: Clock
    noise_floor: float
    noise_known: bool
    weight: float | None
    bank_modes: int
    count: int
    device: torch.device
    initial: torch.Tensor | None = None


def lattice_axis(count: int) -> np.ndarray:
    return pixel_centres(count).numpy()
