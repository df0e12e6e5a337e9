"""Sequential Monte Carlo: chains follow a falling variance of added noise, and the likelier ones are copied."""

from collections.abc import Iterator

import numpy as np

from ndmd_fast.errors import InputError
from ndmd_fast.inference.langevin import Sampler

# Chains lag behind the falling noise, which makes their log weights far noisier than their evidences differ.
WEIGHT_POWER = 0.1
_LEAST_EFFECTIVE = 0.6  # share of the chains; with a smaller effective number, they are resampled
_FIRST_CALLS, _FIRST_STEPS = 5, 8  # in which the preconditioner is found
_PATIENCE = 3  # calls in which a chain may catch up


def anneal(sampler: Sampler, node: np.ndarray, variances: np.ndarray, steps: int, lag: float) -> Iterator[np.ndarray]:
    """Take `steps` at each variance, which `node` holds, and yield each chain's parent after them.

    A chain that has broken down, or whose potential is `lag` above the better chains', is replaced.
    """
    count, log_weight, program = sampler.count, np.zeros(sampler.count), sampler.program
    sampler.write(node, variances[0])
    for _ in range(_FIRST_CALLS):
        sampler.advance(min(_FIRST_STEPS, steps))
    for number, (variance, following) in enumerate(zip(variances, np.r_[variances[1:], variances[-1]], strict=True)):
        sampler.write(node, variance)
        potential, slope = sampler.advance(steps, [program.potential, int(node) + program.adjoints])
        if not (sound := np.isfinite(potential + slope)).any():
            raise InputError(
                "the fit broke down, with values that are not finite; look for wild values or σ in the data"
            )
        if number >= _PATIENCE:
            sound &= potential <= np.quantile(potential[sound], 0.25) + lag
            log_weight += slope * (variance - following) * bool(following)
        weight = np.exp(WEIGHT_POWER * np.where(sound, log_weight - log_weight[sound].max(), -np.inf))
        parents, is_last = np.arange(count), variance and (not following or number == len(variances) - 1)
        if is_last or weight.sum() ** 2 < _LEAST_EFFECTIVE * count * (weight**2).sum():
            places = (parents + sampler.random.random()) / count * weight.sum()
            copies = np.bincount(np.searchsorted(weight.cumsum(), places).clip(max=count - 1), minlength=count)
            parents[copies == 0] = np.repeat(parents, np.maximum(copies - 1, 0))
            log_weight[:] = 0
        else:
            parents[~sound] = sampler.random.choice(parents[sound], (~sound).sum())
            log_weight = log_weight[parents]
        if (parents != np.arange(count)).any():
            sampler.replace(parents)
        yield parents
