"""One frame of the sky as round Gaussians, which a jet's model is made of, and as a DIFMAP model."""

from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np
import torch

from ndmd_fast.model import Posterior
from ndmd_fast.model.bumps import BumpModes
from ndmd_fast.result.insulation import insulated

if TYPE_CHECKING:
    from ndmd_fast.result.result import Result

FWHM_PER_SIGMA = float(np.sqrt(np.log(256)))
_LEFT_OUT = 1e-3  # of the flux, in the faintest


class Gaussians(NamedTuple):
    flux_jy: np.ndarray  # (1 + draws, K) of the fit, and then of each posterior draw
    east_uas: np.ndarray
    north_uas: np.ndarray
    sigma_uas: np.ndarray  # 0 for the pixels of a model that has no bumps


@insulated()
def gaussians_of(result: "Result", hour: float, draws: bool = False) -> Gaussians:
    domain, modes, posterior = result.domain, result.model.modes, cast(Posterior, result.posterior) if draws else None
    if isinstance(modes, BumpModes):
        dynamics = result.model.dynamics(torch.tensor(domain.scale_time([hour])))[0]
        weights = dynamics @ modes.weights
        steps = (
            []
            if posterior is None
            else list(dynamics @ cast(torch.Tensor, posterior.mixing) @ posterior.modes[:, :, 0])
        )
        flux = domain.value_scale * torch.stack([weights, *(weights + step for step in steps)]).double().numpy()
        if domain.light_curve:
            flux *= np.interp(hour, *domain.light_curve) / flux.sum(1, keepdims=True)
        half_uas = (domain.x_edges[1] - domain.x_edges[0]) / 2
        east, north, sigma = (half_uas * modes.bumps.numpy() + [np.mean(domain.x_edges), np.mean(domain.y_edges), 0]).T
    else:
        image = result.movie(hour)
        frames = image.values if posterior is None else np.r_[image.values, result.sample_movies(hour).values[:, 0]]
        east, north = (each.ravel() for each in np.meshgrid(image["x"].values, image["y"].values))
        flux, sigma = frames.reshape(len(frames), -1).astype(float), 0 * east
    size = abs(flux).mean(0)
    order = np.argsort(size)
    kept = order[size[order].cumsum() > _LEFT_OUT * size.sum()][::-1]
    return Gaussians(flux[:, kept], east[kept], north[kept], abs(sigma[kept]))


def difmap_bytes(result: "Result", hour: float) -> bytes:
    """The brightest first. Type 1 is a Gaussian, and type 0 a point."""
    (flux,), east, north, sigma = gaussians_of(result, hour)
    rows = np.c_[flux, np.hypot(east, north) / 1e3, np.degrees(np.arctan2(east, north)), FWHM_PER_SIGMA * sigma / 1e3]
    lines = [
        f"{f:13.6e} {r:13.7g} {angle:12.6f} {width:12.6g} 1.0 0.0 {int(width > 0)}\n" for f, r, angle, width in rows
    ]
    head = f"! Stokes I at MJD {result.data.mjd + hour / 24:.5f}, by ndmd_fast\n"
    return "".join(
        [head, "! Flux (Jy) Radius (mas)  Theta (deg)  Major (mas)  Axial ratio   Phi (deg) T\n", *lines]
    ).encode()
