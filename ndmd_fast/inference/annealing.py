"""Sequential Monte Carlo: chains follow a falling variance of added noise, and the likelier ones are copied."""

from collections.abc import Iterator

import numpy as np

from ndmd_fast.errors import InputError
from ndmd_fast.inference.langevin import Sampler

# Chains trail the falling noise, so their log weights scatter by far more than their evidences differ. Taken at face
# value, the weights leave one chain, right or wrong. So they are tempered to leave this share, and used only a few times.
_EFFECTIVE_SHARE, _RESAMPLINGS = 0.5, 3
_LAG = 8.0  # √data by which a chain's potential lies above the better chains', if it is stuck
_FIRST_CALLS, _FIRST_STEPS = 5, 8  # in which the preconditioner is found
_PATIENCE = 3  # calls in which a chain may catch up


def anneal(
    sampler: Sampler, node: np.ndarray, variances: np.ndarray, steps: int, data: int, weighs: bool
) -> Iterator[np.ndarray]:
    """Take `steps` at each variance, which `node` holds, and yield each chain's parent after them.

    `data` counts the measurements. A chain that has broken down or is stuck is replaced at once. Unless it
    `weighs` them, the others all go on.
    """
    count, log_weight, program = sampler.count, np.zeros(sampler.count), sampler.program
    marks = np.linspace(_PATIENCE, np.count_nonzero(variances) - 1, _RESAMPLINGS + 1).round()[1:]
    sampler.write(node, variances[0])
    for _ in range(_FIRST_CALLS):
        sampler.advance(min(_FIRST_STEPS, steps))
    for number, (variance, following) in enumerate(zip(variances, np.r_[variances[1:], 0], strict=True)):
        sampler.write(node, variance)
        potential, slope = sampler.advance(steps, [program.potential, int(node) + program.adjoints])
        if not (sound := np.isfinite(potential + slope)).any():
            raise InputError(
                "the fit broke down, with values that are not finite; look for wild values or σ in the data"
            )
        if number >= _PATIENCE:
            sound &= potential <= np.quantile(potential[sound], 0.25) + _LAG * data**0.5
            log_weight += slope * (variance - following) * bool(following)
        parents = np.arange(count)
        if weighs and number in marks:
            copies = _copies(np.where(sound, log_weight, -np.inf), sampler.random)
            parents[copies == 0] = np.repeat(parents, np.maximum(copies - 1, 0))
            log_weight[:] = 0
        else:
            parents[~sound] = sampler.random.choice(parents[sound], (~sound).sum())
        log_weight = log_weight[parents]
        if (parents != np.arange(count)).any():
            sampler.replace(parents)
        yield parents


def _copies(log_weight: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Of each chain, by systematic resampling, at the highest power of the weights that leaves enough of them."""
    count = len(log_weight)
    for power in np.geomspace(1, 1e-6, 200):
        weight = np.exp(power * (log_weight - log_weight.max()))
        if weight.sum() ** 2 >= _EFFECTIVE_SHARE * count * (weight**2).sum():
            break
    places = (np.arange(count) + random.random()) / count * weight.sum()
    return np.bincount(np.searchsorted(weight.cumsum(), places).clip(max=count - 1), minlength=count)
