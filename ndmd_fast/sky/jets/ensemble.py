"""Independent fits of one epoch as one image. What only one of them shows is diluted, and enters the error bars."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ndmd_fast.sky.jets.components import ROUND, brightest_place, covariances, round_components, shifted
from ndmd_fast.sky.jets.refinement import Estimate
from ndmd_fast.sky.jets.settings import SETTINGS

_BLUR = 0.4  # σ in fringes at which fits are compared


class EpochImage(NamedTuple):
    """All arrays, so that a checkpoint can hold it."""

    components: np.ndarray  # (K, 6)
    draws: np.ndarray  # (draws, K, 6) deviations of them
    possible_jy: np.ndarray  # (K,) the flux of each, or the width of its prior if it is empty
    offsets: np.ndarray  # (S,) of the stations' log-amplitudes
    amplitude: np.ndarray  # (S,) the scatter of the gains
    phase: np.ndarray
    sigma_scale: np.ndarray
    fraction: np.ndarray
    excess: np.ndarray  # as in `Errors`
    snr: np.ndarray  # of the detection
    disagreement: np.ndarray  # the distance to the least like of the equally good fits, relative to the image

    @property
    def has_position(self) -> bool:
        return bool(np.isfinite(self.phase).mean() > 0.5)


def combined(fits: list[Estimate], draws: int = 0, generator: torch.Generator | None = None) -> EpochImage:
    best, *others = sorted(fits, key=lambda fit: fit.cost)
    errors, members, disagreement = best.errors, [(best, best.components)], 0.0
    for fit in others:
        if fit.cost - best.cost < SETTINGS.worse_by[0] + SETTINGS.worse_by[1] * len(errors.bins):
            image = fit.components
            if not (errors.phase.isfinite().any() and fit.errors.phase.isfinite().any()):
                image = shifted(image, _offset(image, best.components))
            distance = _distance(image, best.components)
            members += [(fit, image)] * (distance < SETTINGS.unlike)
            disagreement = max(disagreement, distance * (fit.cost - best.cost < SETTINGS.worse_by[0]))

    count, steps = len(members), []
    unseen, allowed_jy = _unseen(best, generator) if generator else (best.components[:0], best.components[:0, 0])
    unseen_steps = unseen.new_zeros(draws, *unseen.shape)
    for number, (fit, image) in enumerate(members):
        # Draw d is one of member d mod count. It is as far from the mean as the truth is, if that is one more member.
        is_own = (torch.arange(draws) % count == number)[:, None]
        step, faint = _draws(fit, shifted(unseen, (fit.components - image)[0, 1:3]), allowed_jy, draws, generator)
        step *= is_own[..., None]
        step[..., 0] += math.sqrt((count + 1) / max(count - 1, 1)) * (is_own.double() - 1 / count) * image[:, 0]
        step[..., 1:] *= count
        unseen_steps[..., 0] += faint * is_own
        steps.append(step)
    components = torch.cat([*(image for _, image in members), unseen])
    components[:, 0] /= count
    offsets = torch.stack([fit.offsets for fit, _ in members]).mean(0)
    snr = (best.projection.snr.square().sum() - best.fit.solution.dof.sum()).clamp(min=0).sqrt()
    possible_jy = torch.cat([components[: len(components) - len(unseen), 0], allowed_jy])
    parts = components, torch.cat([*steps, unseen_steps], 1), possible_jy, offsets, errors.amplitude, errors.phase
    return EpochImage(*map(np.asarray, (*parts, *errors.noise[:2], errors.excess, snr, disagreement)))


def _draws(
    fit: Estimate, unseen: Tensor, allowed_jy: Tensor, count: int, generator: torch.Generator | None
) -> tuple[Tensor, Tensor]:
    """From the Gaussian that matches the posterior at its peak: of components (count, K, 6), and of unseen flux."""
    if not count:
        return fit.components.new_zeros(0, *fit.components.shape), unseen.new_zeros(0, len(unseen))
    changes, absorbed = (each * allowed_jy for each in fit.changes_by(unseen))
    factor = fit.factorise(SETTINGS.draw_damping)
    shared = (fit.changes[0].T @ changes - fit.changes[1].T @ absorbed) * fit.reach[:, None]
    shared = torch.linalg.solve_triangular(factor, shared, upper=False)
    # The unseen flux may be whatever the components can make way for, and too faint to have earned one.
    values, vectors = torch.linalg.eigh(changes.T @ changes - absorbed.T @ absorbed - shared.T @ shared)
    noise = torch.randn(len(factor) + len(unseen), count, generator=generator, dtype=torch.float64)
    faint = vectors * (1 + values.clamp(min=0) / SETTINGS.significance[0] ** 2).rsqrt() @ noise[len(factor) :]
    steps = torch.linalg.solve_triangular(factor.T, noise[: len(factor)] - shared @ faint, upper=True).T * fit.reach
    steps = steps[:, : fit.components.numel()].reshape(count, *fit.components.shape)
    if not fit.errors.phase.isfinite().any():  # the position is unknown, and is held by the brightest part
        peak = fit.components[:, 0] / (covariances(fit.components)[:, ::2].mean(1) + _BLUR**2)
        steps[..., 1:3] -= (peak / peak.sum() @ steps[..., 1:3])[:, None]
    return steps, faint.T * allowed_jy


def _unseen(fit: Estimate, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """Empty components, for texture within the jet's own and for faint emission around them; and their prior in Jy."""
    image, count = fit.components, SETTINGS.unseen
    chance = image[:, 3].exp().clamp(max=1)
    host = torch.multinomial(chance := chance / chance.sum(), count, True, generator=generator)
    size, centres = (image[host, 3:4].exp() ** 2 + SETTINGS.size_at_core**2).sqrt(), image[host, 1:3]
    ratio = 2 ** (SETTINGS.unseen_octaves * (2 * torch.rand(count, 1, generator=generator, dtype=torch.float64) - 1))
    scatter = SETTINGS.unseen_scatter * torch.randn(count, 2, generator=generator, dtype=torch.float64)
    # A jet widens and fades, so the wider ones lie further along it.
    along = (centres - brightest_place(image)) * (ratio.clamp(min=1).sqrt() - 1)
    allowed_jy = SETTINGS.texture * image[host, 0] / (count * chance[host]).sqrt() * ratio[:, 0].clamp(max=1)
    places = centres + size * ratio.sqrt() * scatter + along
    return round_components(0 * allowed_jy, places, (size * ratio)[:, 0]), allowed_jy


def overlaps(first: Tensor, second: Tensor, offsets: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """For each offset of `first` and each pair of components: their overlap, separation and joint precision."""
    summed = covariances(first)[:, None] + covariances(second) + 2 * _BLUR**2 * ROUND
    matrix = summed[..., [0, 1, 1, 2]].view(-1, 2, 2)
    precision, apart = matrix.inverse(), (second[:, 1:3] - first[:, None, 1:3]).view(-1, 2) - offsets[:, None]
    squares = torch.einsum("opi,pij,opj->op", apart, precision, apart)
    return (first[:, :1] * second[:, 0]).flatten() / matrix.det().sqrt() * (-squares / 2).exp(), apart, precision


def _offset(image: Tensor, target: Tensor) -> Tensor:
    """The shift that lays `image` on `target`: the best of those that pair bright components, then refined."""
    ours, theirs = (each[each[:, 0].argsort(descending=True)[:4], 1:3] for each in (image, target))
    tried = (theirs - ours[:, None]).view(-1, 2)
    offset = tried[overlaps(image, target, tried)[0].sum(1).argmax()]
    for _ in range(25):
        (overlap,), (apart,), precision = overlaps(image, target, offset[None])
        weighted = overlap[:, None, None] * precision
        offset = offset + torch.linalg.solve(weighted.sum(0), (weighted @ apart[..., None]).sum(0)[:, 0])
    return offset


def _distance(image: Tensor, target: Tensor) -> float:
    """The norm of their difference, over that of `target`."""
    pairs = (image, image), (image, target), (target, target)
    own, shared, theirs = (float(overlaps(*pair, image.new_zeros(1, 2))[0].sum()) for pair in pairs)
    return math.sqrt(max(own - 2 * shared + theirs, 0) / theirs)
