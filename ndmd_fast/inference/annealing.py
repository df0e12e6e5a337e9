"""Sequential Monte Carlo: chains follow a falling variance of added noise, and the likelier ones are copied."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ndmd_fast.errors import InputError
from ndmd_fast.inference.langevin import Sampler


@dataclass(frozen=True)
class AnnealingSettings:
    # Chains trail the falling noise, so their log weights scatter by far more than their evidences differ. Taken at
    # face value, the weights leave one chain, right or wrong. They are tempered to leave this share, and seldom used.
    effective_share: float = 0.5
    resamplings: int = 3
    stuck_above: float = 8.0  # √data by which a stuck chain's potential exceeds the better chains'
    patience: int = 3  # levels in which a chain may catch up
    warmup_calls: int = 5  # in which the preconditioner is found
    warmup_steps: int = 8  # in each


SETTINGS = AnnealingSettings()


def anneal(
    sampler: Sampler, node: np.ndarray, variances: np.ndarray, steps: int, data: int, weighs: bool
) -> Iterator[np.ndarray]:
    """Take `steps` at each variance, which `node` holds, and yield each chain's parent after them.

    `data` counts the measurements. A chain that has broken down, or stays far behind, is replaced. Unless it
    `weighs` them, the others all go on.
    """
    count, program, (log_weight, behind) = sampler.count, sampler.program, np.zeros((2, sampler.count))
    marks = np.linspace(SETTINGS.patience, np.count_nonzero(variances) - 1, SETTINGS.resamplings + 1).round()[1:]
    sampler.write(node, variances[0])
    for _ in range(SETTINGS.warmup_calls):
        sampler.advance(min(SETTINGS.warmup_steps, steps))
    for number, (variance, following) in enumerate(zip(variances, np.r_[variances[1:], 0], strict=True)):
        sampler.write(node, variance)
        potential, slope = sampler.advance(steps, [program.potential, int(node) + program.adjoints])
        if not (sound := np.isfinite(potential + slope)).any():
            raise InputError(
                "the fit broke down, with values that are not finite; look for outliers or wrong σ in the data"
            )
        # Each fall of the noise scatters the potentials for a while, so to cull at once would be to cull at random.
        above = potential > np.quantile(potential[sound], 0.25) + SETTINGS.stuck_above * data**0.5
        behind = (behind + 1) * above
        sound &= behind <= SETTINGS.patience
        if number >= SETTINGS.patience:
            log_weight += slope * (variance - following) * bool(following)
        parents = np.arange(count)
        if weighs and number in marks:
            copies = _copies(np.where(sound, log_weight, -np.inf), sampler.random)
            parents[copies == 0] = np.repeat(parents, np.maximum(copies - 1, 0))
            log_weight[:] = 0
        else:
            parents[~sound] = sampler.random.choice(parents[sound], (~sound).sum())
        log_weight, behind = log_weight[parents], behind[parents]
        if (parents != np.arange(count)).any():
            sampler.replace(parents)
        yield parents


def _copies(log_weight: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Of each chain, by systematic resampling, at the highest power of the weights that leaves enough of them."""
    count = len(log_weight)
    for power in np.geomspace(1, 1e-6, 200):
        weight = np.exp(power * (log_weight - log_weight.max()))
        if weight.sum() ** 2 >= SETTINGS.effective_share * count * (weight**2).sum():
            break
    places = (np.arange(count) + random.random()) / count * weight.sum()
    return np.bincount(np.searchsorted(weight.cumsum(), places).clip(max=count - 1), minlength=count)
