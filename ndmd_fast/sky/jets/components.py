"""An image as a sum of elliptical Gaussians. Lengths are in fringes, with x east and y north.

A component is a row of six numbers: flux in Jy, x, y, log size s, and elongation e₁, e₂. Its covariance is
exp(2s) (√(1 + e²) I + [[e₁, e₂], [e₂, −e₁]]), plus that of the narrowest component.
"""

import math

import torch
from torch import Tensor

from ndmd_fast.sky.jets.bins import Bins

PARAMETERS = 6
NARROWEST = 0.03  # σ in fringes; it loses 2 % on the longest baseline
ROUND = torch.tensor([1, 0, 1], dtype=torch.float32, device="cpu")  # xx, xy and yy of a unit covariance


def round_components(flux: Tensor, places: Tensor, width: Tensor) -> Tensor:
    return torch.column_stack([flux, places, width.log(), torch.zeros_like(places)])


def covariances(components: Tensor) -> Tensor:
    """xx, xy, yy: (..., 6) -> (..., 3)."""
    size, e1, e2 = components[..., 3:].unbind(-1)
    area, trace = (2 * size).exp(), (1 + e1**2 + e2**2).sqrt()
    return torch.stack([area * (trace + e1) + NARROWEST**2, area * e2, area * (trace - e1) + NARROWEST**2], -1)


def covariance_slopes(components: Tensor) -> Tensor:
    """The derivatives of xx, xy, yy by s, e₁, e₂: (K, 3 parameters, 3)."""
    size, e1, e2 = components[:, 3:].unbind(-1)
    trace, one = (1 + e1**2 + e2**2).sqrt(), torch.ones_like(size)
    slopes = [2 * (trace + e1), 2 * e2, 2 * (trace - e1), e1 / trace + 1, 0 * one, e1 / trace - 1]
    slopes += [e2 / trace, one, e2 / trace]
    return torch.stack(slopes, 1).view(-1, 3, 3) * (2 * size).exp()[:, None, None]


def unit_visibilities(components: Tensor, bins: Bins) -> Tensor:
    """Those of each component if it had 1 Jy: (N, K)."""
    places = components[:, 1:3]
    exponent = _squares(bins.uv) @ covariances(components).T + bins.smear @ _squares(places).T
    size, phase = (-2 * math.pi**2 * exponent).clamp_(min=-60).exp_(), 2 * math.pi * bins.uv @ places.T
    return torch.complex(size * phase.cos(), size * phase.sin())


def visibilities(components: Tensor, bins: Bins) -> Tensor:
    return unit_visibilities(components, bins) @ components[:, 0].to(torch.complex128)


def jacobian(components: Tensor, bins: Bins, factor: Tensor) -> Tensor:
    """The real and imaginary parts of factor × ∂V/∂parameter: (2, N, 6K), a component's six side by side."""
    unit = unit_visibilities(components, bins) * factor[:, None]
    flux, x, y = components[:, :3].T
    slopes = torch.zeros(len(components), PARAMETERS, 7, dtype=torch.float64)  # of log V, in the features below
    slopes[:, 0, 0] = 1
    slopes[:, 3:, 1:4] = -2 * math.pi**2 * flux[:, None, None] * covariance_slopes(components)
    slopes[:, 1, 4:6] = slopes[:, 2, 5:7] = -4 * math.pi**2 * torch.stack([flux * x, flux * y], 1)
    features = torch.column_stack([torch.ones_like(bins.sigma), _squares(bins.uv), bins.smear])
    growth = (features @ slopes.flatten(0, 1).T).view(*unit.shape, PARAMETERS)
    parts = torch.stack([unit.real, unit.imag])
    rows = parts[..., None] * growth
    turn = 2 * math.pi * bins.uv[:, None] * flux[:, None]
    rows[0, :, :, 1:3] -= parts[1, ..., None] * turn
    rows[1, :, :, 1:3] += parts[0, ..., None] * turn
    return rows.flatten(2)


def brightness(components: Tensor, points: Tensor, blur: float) -> Tensor:
    """What each component adds at each point, in Jy per square fringe, after a round blur of σ = `blur`: (P, K)."""
    xx, xy, yy = (covariances(components) + blur**2 * ROUND).T
    dx, dy = (points[:, None] - components[:, 1:3]).unbind(-1)
    determinant = xx * yy - xy**2
    distance = (yy * dx**2 - 2 * xy * dx * dy + xx * dy**2) / determinant
    return components[:, 0] / (2 * math.pi * determinant.sqrt()) * (-0.5 * distance).exp()


def brightest_place(components: Tensor) -> Tensor:
    return components[brightness(components, components[:, 1:3], 0.3).sum(1).argmax(), 1:3]


def shifted(components: Tensor, offset: Tensor) -> Tensor:
    moved = components.clone()
    moved[..., 1:3] += offset
    return moved


def _squares(pairs: Tensor) -> Tensor:
    first, second = pairs.T
    return torch.stack([first**2, 2 * first * second, second**2], 1)
