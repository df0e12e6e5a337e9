"""Stokes Q and U of one epoch. Each component k has a fractional polarisation mₖ, so that Q + iU = Σ mₖ Iₖ.

Once Stokes I and its gains are known, RL and conj(LR) are linear in m, D_R and conj(D_L): see `result.calibration`.
Their prior is Gaussian, and its widths and the noise are those of the highest evidence (empirical Bayes).
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ndmd_fast.sky.jets.bins import Bins
from ndmd_fast.sky.jets.components import brightest_place, unit_visibilities
from ndmd_fast.sky.jets.ensemble import EpochImage, overlaps
from ndmd_fast.sky.jets.refinement import Estimate
from ndmd_fast.sky.jets.settings import SETTINGS

LEAKAGE_DRAWS = 256
_ROUNDS, _UPDATES = 3, 4  # of the noise, and in each of the prior's widths


class EpochPolarisation(NamedTuple):
    """All arrays, so that a checkpoint can hold it."""

    linear: np.ndarray  # (K,) Q + iU of each component, in Jy
    linear_draws: np.ndarray  # (draws, K) deviations of it
    leakage: np.ndarray  # (draws, S, R or L)
    unexplained: np.ndarray  # the error that the cross hands need beyond the thermal, as a share of their signal
    spread: np.ndarray  # the variance of Q + iU at the baselines, over its mean's square


def polarise(
    best: Estimate, image: EpochImage, leaks: bool, draws: int, generator: torch.Generator
) -> EpochPolarisation:
    """The mean `image` lies where that of `best` does."""
    bins, errors, count = best.errors.bins, best.errors, len(image.components)
    components, possible_jy = torch.tensor(image.components), torch.tensor(image.possible_jy)
    gains = best.fit.gains * best.offsets[bins.ends].sum(0).exp()
    parts = unit_visibilities(components, bins) * possible_jy * gains[:, None]
    data, total = bins.data, parts[:, components[:, 0] > 0].sum(1)
    hands, hand_sigma = np.zeros((2, len(data)), complex), np.full((2, len(data)), np.inf)
    if data.lr is not None:
        hands, hand_sigma = np.array([data.rl, data.lr.conj()]), np.array([data.rl_sigma, data.lr_sigma])
    seen = torch.tensor(hand_sigma).isfinite()
    observed, thermal, level = (
        torch.tensor(hands)[seen],
        torch.tensor(hand_sigma)[seen],
        total.abs().expand(2, -1)[seen],
    )
    columns = _columns(bins, parts, total * leaks)[seen]

    kernels, usual = _kernels(components, bins.stations)
    noise, variances, identity = errors.noise, usual**2, torch.eye(columns.shape[1], dtype=torch.float64)
    sigma = noise.variance(thermal, level).sqrt()
    for done in range(_ROUNDS):
        weighted = columns.mH / (2 * sigma**2)  # a complex value has the variance of its two parts
        gram, pull = weighted @ columns, weighted @ observed
        for _ in range(_UPDATES):
            prior = torch.tensordot(variances, kernels, 1) + 0j
            solved = torch.linalg.solve(identity + gram @ prior, torch.column_stack([gram, pull]))
            # MacKay's update: the power of each part of the prior, over the number of its terms that the data measure.
            power = variances**2 * (kernels * torch.outer(solved[:, -1], solved[:, -1].conj()).real).sum((1, 2))
            measured = variances * (kernels * solved[:, :-1].real).sum((1, 2))
            variances = (power + usual**2) / (measured + 1)
        if seen.any() and done < _ROUNDS - 1:
            misses = observed - columns @ (prior @ solved[:, -1])
            noise, sigma = errors.noise_of(misses, 2 * float(measured.sum()), thermal, level, noise.scale)

    values, vectors = torch.linalg.eigh(prior - prior @ solved[:, :-1] @ prior)
    normal = torch.randn(len(prior), max(draws, LEAKAGE_DRAWS), generator=generator, dtype=torch.complex128)
    deviations = (vectors * values.clamp(min=0).sqrt() @ normal).T
    # The empty components only widen the error bars: without them, |m| ≤ 1 keeps |Q + iU| under I everywhere.
    counts = torch.cat([components[:, 0] > 0, torch.ones(2 * bins.stations, dtype=torch.bool)])
    prior = prior * torch.outer(counts, counts)
    mean = prior @ torch.linalg.solve(identity + gram @ prior, pull)
    shares, scatter = mean[:count] / mean[:count].abs().clamp(min=1), deviations[:LEAKAGE_DRAWS, count:]
    right, left = (mean[count:] + scatter - scatter.mean(0)).chunk(2, 1)
    signal, variance = ((parts @ each).abs().square().mean() for each in (shares, deviations[:16, :count].T))
    found = shares * possible_jy, deviations[:draws, :count] * possible_jy, torch.stack([right, left.conj()], 2)
    unexplained = (noise.variance(0, level).mean() / (signal + variance)).sqrt()
    return EpochPolarisation(*map(np.asarray, (*found, unexplained, variance / signal)))


def _columns(bins: Bins, parts: Tensor, total: Tensor) -> Tensor:
    """What each m, D_R and conj(D_L) adds to RL and to conj(LR): (2, N, K + 2S)."""
    table = torch.zeros(2, len(bins), bins.stations, dtype=torch.complex128)
    feeds = torch.tensor(np.exp(2j * np.nan_to_num(bins.data._feed_rotation_rad())))[bins.frame, bins.ends]
    first, second = table.scatter_(2, bins.ends[..., None], feeds[..., None])
    rl = torch.cat([parts, total[:, None] * torch.cat([first, second], 1)], 1)
    return torch.stack([rl, torch.cat([parts.conj(), total.conj()[:, None] * torch.cat([second, first], 1)], 1)])


def _kernels(components: Tensor, stations: int) -> tuple[Tensor, Tensor]:
    """The parts (5, K + 2S, K + 2S) of the prior's covariance, and their usual widths, each worth one datum.

    In the core and in the jet, m has a smooth part, which neighbouring components share, and a rough one.
    """
    wide, is_real = components.clone(), components[:, 0] > 0
    wide[:, 0], wide[:, 3] = 1, wide[:, 3] + SETTINGS.coherence
    overlap = overlaps(wide, wide, wide.new_zeros(1, 2))[0].view(len(wide), -1)
    smooth = overlap * torch.outer(*[is_real * overlap.diagonal().rsqrt()] * 2)
    angle = torch.atan((components[:, 1:3] - brightest_place(components)).norm(dim=1) / SETTINGS.core_reach)
    sky = [part for w in (angle.cos(), angle.sin()) for part in (smooth * torch.outer(w, w), w.square().diag())]
    feeds = torch.eye(2 * stations, dtype=torch.float64)
    kernels = [*(torch.block_diag(part, 0 * feeds) for part in sky), torch.block_diag(0 * smooth, feeds)]
    return torch.stack(kernels), feeds.new_tensor([*np.repeat(SETTINGS.usual_fractions, 2), SETTINGS.usual_leakage])
