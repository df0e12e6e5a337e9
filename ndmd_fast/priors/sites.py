"""Spatial functions for fixed sites: the eigenvectors of a covariance between them, kriged on to the lattice."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch
from scipy import ndimage

from ndmd_fast.priors.kernel import Matern
from ndmd_fast.priors.space import lattice_axis

Embedding = Callable[[np.ndarray, np.ndarray], np.ndarray]  # x, y on [-1, 1] -> (n, D), where distance is Euclidean
_CHUNK = 2048


class SiteSpace:
    """One function for each site, exactly orthonormal however the sites cluster."""

    def __init__(
        self,
        x: np.ndarray,
        y: np.ndarray,
        weights: np.ndarray,
        embed: Embedding,
        kernel: Matern,
        lattice: tuple[int, int],
        device: torch.device,
    ) -> None:
        self.shape, self.lattice, self.kernel, self._embed = (1, len(x)), lattice, kernel, embed
        self._sites = torch.as_tensor(embed(x, y), device=device)
        self._root_weights = torch.as_tensor(np.sqrt(weights / weights.sum()), device=device)
        # Single precision halves the time of the one cubic step; the nugget then stays above its rounding.
        self._dtype = torch.float64 if len(x) <= 2000 else torch.float32
        covariance = torch.cat([self._covariance(part) for part in self._sites.split(_CHUNK)])
        strength, vectors = torch.linalg.eigh(covariance.mul_(self._root_weights[:, None].to(self._dtype)))
        self._strength, self._vectors = strength.flip(0).clamp(min=0), vectors.flip(1)
        self._squares = self._vectors.square()
        self._functions = (self._vectors.T / self._root_weights.to(self._dtype)).float().contiguous()

    def expand(self, coefficients: torch.Tensor) -> torch.Tensor:
        return coefficients[:, 0] @ self._functions

    def to_lattice(self, coefficients: torch.Tensor) -> torch.Tensor:
        rows = coefficients[:, 0].to(self._dtype)
        duals = rows / (self._strength + self._nuggets(rows)[:, None]) @ self._vectors.T
        values = [duals @ self._covariance(part).T for part in self._lattice_points(self.lattice).split(_CHUNK)]
        return torch.cat(values, dim=1).float().unflatten(1, self.lattice)

    def deviations(
        self, mean: torch.Tensor, draws: torch.Tensor, shape: tuple[int, int], rng: np.random.Generator
    ) -> torch.Tensor:
        rows, draws = mean[:, 0].to(self._dtype), draws[:, :, 0].to(self._dtype)
        # A draw of the field is as rough as the truth; the mean is smoother, and would understate the gaps.
        fields = rows + draws[0]
        nuggets = self._nuggets(fields)
        errors, variances = self._leave_one_out(fields, nuggets)
        amplitude = (errors.square() / variances).mean(1).sqrt()
        cross = self._covariance(self._lattice_points(shape)) @ self._vectors
        inverse = 1 / (self._strength + nuggets[:, None])
        unseen = (2 + len(self._sites) * nuggets[:, None] - inverse @ cross.square().T).clamp(min=0).sqrt()
        width = 0.5 * np.sqrt(np.prod(shape) / len(self._sites))
        texture = ndimage.gaussian_filter(
            rng.standard_normal((*draws.shape[:2], *shape), dtype=np.float32),
            (0, 0, min(width, shape[0] / 4), min(width, shape[1] / 4)),
            mode="wrap",
        )
        between = torch.as_tensor(texture / texture.std(), device=mean.device).flatten(2) * amplitude[:, None] * unseen
        return ((draws * inverse) @ cross.T + between).float().unflatten(2, shape)

    def _nuggets(self, rows: torch.Tensor) -> torch.Tensor:
        """For each row, the share of site-to-site scatter that is best left out of the map.

        It is chosen by leaving out each site in turn: once for the mean field, which shows the terrain, and once
        for the motion.
        """
        least = float(self._strength[0]) * (1e-11 if self._dtype == torch.float64 else 1e-6)
        nuggets = rows.new_full((len(rows),), least)
        if len(self._sites) < 8:
            return nuggets + 1e-4 / len(self._sites)
        candidates = np.geomspace(least, 3 / len(self._sites), 14)
        for group in (slice(0, 1), slice(1, None)):
            strongest = rows[group][rows[group].square().sum(1).argsort(descending=True)[:24]]
            if len(strongest):
                scores = np.array(
                    [
                        float(self._leave_one_out(strongest, nuggets.new_tensor([nugget]))[0].square().sum())
                        for nugget in candidates
                    ]
                )
                # A map that misses its own sites must earn that.
                nuggets[group] = candidates[np.argmax(scores <= 1.02 * scores.min())]
        return nuggets

    def _leave_one_out(self, rows: torch.Tensor, nuggets: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        """The weighted error at each site when it is predicted from the others, and its expected square."""
        inverse = 1 / (self._strength + nuggets[:, None])
        variances = 1 / (inverse @ self._squares.T)
        return (rows * inverse) @ self._vectors.T * variances, variances

    def _covariance(self, points: torch.Tensor) -> torch.Tensor:
        """(n, P) between points and the weighted sites. The added constant lets the mean level float."""
        return self.kernel(points, self._sites).add_(1).mul_(self._root_weights).to(self._dtype)

    def _lattice_points(self, shape: tuple[int, int]) -> torch.Tensor:
        x, y = np.meshgrid(lattice_axis(shape[1]), lattice_axis(shape[0]))
        return torch.as_tensor(self._embed(x.ravel(), y.ravel()), device=self._sites.device)
