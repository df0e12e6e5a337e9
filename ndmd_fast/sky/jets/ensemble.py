"""Independent fits of one epoch as one image. What only one of them shows is diluted, and enters the error bars."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ndmd_fast.sky.jets.components import ROUND, covariances, round_components, shifted
from ndmd_fast.sky.jets.refinement import Estimate

_WORSE_BY = 20.0, 0.1  # cost, and cost for each bin, by which a fit may exceed the best and still count
_BLUR = 0.4  # σ in fringes at which fits are compared
_UNLIKE = 0.25  # a fit this far from the best shows another source, and a mean with it would show neither
_UNSEEN, _UNNOTICED = 24, 2.0  # how many, and their flux in σ; a component needs 3
_DRAW_DAMPING = 2.0  # keeps draws within the range over which the image changes linearly


class EpochImage(NamedTuple):
    """All arrays, so that a checkpoint can hold it."""

    components: np.ndarray  # (K, 6)
    draws: np.ndarray  # (draws, K, 6) deviations of them
    offsets: np.ndarray  # (S,) of the stations' log-amplitudes
    amplitude: np.ndarray  # (S,) the scatter of the gains
    phase: np.ndarray
    sigma_scale: np.ndarray
    fraction: np.ndarray
    excess: np.ndarray  # as in `Errors`
    snr: np.ndarray  # of the detection
    doubt: np.ndarray  # the distance to the least like of the fits that are about as good, relative to the image

    @property
    def has_position(self) -> bool:
        return bool(np.isfinite(self.phase).mean() > 0.5)


def combined(fits: list[Estimate], draws: int = 0, generator: torch.Generator | None = None) -> EpochImage:
    best, *others = sorted(fits, key=lambda fit: fit.cost)
    errors, members, doubt = best.errors, [(best, best.components)], 0.0
    for fit in others:
        if fit.cost - best.cost < _WORSE_BY[0] + _WORSE_BY[1] * len(errors.bins):
            image = fit.components
            if not (errors.phase.isfinite().any() and fit.errors.phase.isfinite().any()):
                image = shifted(image, _offset(image, best.components))
            distance = _distance(image, best.components)
            members += [(fit, image)] * (distance < _UNLIKE)
            doubt = max(doubt, distance * (fit.cost - best.cost < _WORSE_BY[0]))

    count, steps = len(members), []
    for number, (fit, image) in enumerate(members):
        # Draw d is one of member d mod count. It is as far from the mean as the truth is, if that is one more member.
        is_own = (torch.arange(draws) % count == number)[:, None]
        step = _draws(fit, draws, generator) * is_own[..., None]
        step[..., 0] += math.sqrt((count + 1) / max(count - 1, 1)) * (is_own.double() - 1 / count) * image[:, 0]
        step[..., 1:] *= count
        steps.append(step)
    components = torch.cat([image for _, image in members])
    components[:, 0] /= count
    if draws:
        unseen, deviations = _unseen(best, draws, generator)
        components, steps = torch.cat([components, unseen]), [*steps, deviations]
    offsets = torch.stack([fit.offsets for fit, _ in members]).mean(0)
    snr = (best.projection.snr.square().sum() - best.fit.solution.dof.sum()).clamp(min=0).sqrt()
    parts = components, torch.cat(steps, 1), offsets, errors.amplitude, errors.phase, errors.scale, errors.fraction
    return EpochImage(*(np.asarray(part) for part in (*parts, errors.excess, snr, doubt)))


def _draws(fit: Estimate, count: int, generator: torch.Generator | None) -> Tensor:
    """From the Gaussian that matches the posterior at its peak: (count, K, 6)."""
    if not count:
        return fit.components.new_zeros(0, *fit.components.shape)
    noise = torch.randn(len(fit.reach), count, generator=generator, dtype=torch.float64)
    steps = torch.linalg.solve_triangular(fit.factorise(_DRAW_DAMPING).T, noise, upper=True).T * fit.reach
    steps = steps[:, : fit.components.numel()].reshape(count, *fit.components.shape)
    if not fit.errors.phase.isfinite().any():  # the position is unknown, and is held by the brightest part
        peak = fit.components[:, 0] / (covariances(fit.components)[:, ::2].mean(1) + _BLUR**2)
        steps[..., 1:3] -= (peak / peak.sum() @ steps[..., 1:3])[:, None]
    return steps


def _unseen(fit: Estimate, count: int, generator: torch.Generator | None) -> tuple[Tensor, Tensor]:
    """Empty components in and around the jet, and draws of the flux that they could hold without being noticed."""
    image = fit.components
    hosts = image[torch.multinomial(image[:, 3].exp().clamp(max=1), _UNSEEN, True, generator=generator)]
    size = (hosts[:, 3].exp() ** 2 + _BLUR**2).sqrt()
    size *= 2 ** (2 * torch.rand(_UNSEEN, generator=generator, dtype=torch.float32) - 0.5)
    places = hosts[:, 1:3] + 1.2 * size[:, None] * torch.randn(_UNSEEN, 2, generator=generator, dtype=torch.float32)
    unseen = round_components(torch.zeros_like(size), places, size)
    changes, absorbed = fit.changes_by(unseen)
    curvature = changes.square().sum(0) - absorbed.square().sum(0)
    deviations = image.new_zeros(count, *unseen.shape)
    deviations[..., 0] = (
        torch.randn(count, _UNSEEN, generator=generator, dtype=torch.float32)
        / (curvature.clamp(min=0) + hosts[:, 0] ** -2).sqrt()
    )
    return unseen, _UNNOTICED * deviations


def _overlaps(first: Tensor, second: Tensor, offsets: Tensor) -> tuple[Tensor, Tensor, Tensor]:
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
    offset = tried[_overlaps(image, target, tried)[0].sum(1).argmax()]
    for _ in range(25):
        (overlap,), (apart,), precision = _overlaps(image, target, offset[None])
        weighted = overlap[:, None, None] * precision
        offset = offset + torch.linalg.solve(weighted.sum(0), (weighted @ apart[..., None]).sum(0)[:, 0])
    return offset


def _distance(image: Tensor, target: Tensor) -> float:
    """The norm of their difference, over that of `target`."""
    pairs = (image, image), (image, target), (target, target)
    own, shared, theirs = (float(_overlaps(*pair, image.new_zeros(1, 2))[0].sum()) for pair in pairs)
    return math.sqrt(max(own - 2 * shared + theirs, 0) / theirs)
