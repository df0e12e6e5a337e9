"""What a basis in space offers to a solver."""

from typing import Protocol

import numpy as np
import torch

from ndmd_fast.model import pixel_centres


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


def lattice_axis(count: int) -> np.ndarray:
    return pixel_centres(count).numpy()
