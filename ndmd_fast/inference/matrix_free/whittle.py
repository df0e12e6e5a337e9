"""Empirical Bayes for the variances of bands, by Whittle's likelihood.

A penalty on curvature in log-log axes lets the spectrum go on as a power law where it sinks below the noise.
"""

import numpy as np

from ndmd_fast.inference.conjugate_gradients import conjugate_gradients
from ndmd_fast.inference.matrix_free.problem import SETTINGS
from ndmd_fast.priors.bands import Bands


def fit_variances(bands: Bands, power: np.ndarray, noise: np.ndarray, start: np.ndarray) -> np.ndarray:
    """The variances that best explain each band's mean `power`, measured with variance `noise`."""
    counts, power, noise, bounds = bands.counts.ravel(), power.ravel(), noise.ravel(), np.log(SETTINGS.variances)
    clear = power > noise * (1 + 6 / np.sqrt(counts))
    logs = np.log(np.where(clear, power - noise, np.minimum(start.ravel(), power + noise))).clip(*bounds)
    differences, transposed = bands.differences, bands.differences.T.tocsr()
    squares = transposed.power(2)

    def newton_step(variance: np.ndarray) -> np.ndarray:
        share, excess = variance / (variance + noise), power / (variance + noise) - 1
        # Huber weights let a real peak stand. The weak pull to a slope of −1 rules only where the data say nothing.
        strain = differences @ np.log(variance) + bands.is_slope
        stiffness = np.where(bands.is_slope, SETTINGS.stiffness[0], SETTINGS.stiffness[1] / np.sqrt(1 + strain**2))
        gradient = transposed @ (stiffness * strain) - 0.5 * counts * share * excess
        gradient += SETTINGS.effect_price * bands.is_effect.ravel()
        information, step = 0.5 * counts * share * (share + np.abs(excess) * (1 - share)) + 1e-2, 0 * gradient

        def hessian(change: np.ndarray) -> np.ndarray:
            return information * change + transposed @ (stiffness * (differences @ change))

        steps = conjugate_gradients(hessian, 1 / (information + squares @ stiffness), step, gradient, np.dot)
        for done, (size, _) in enumerate(steps):
            if size < 1e-3 or done == SETTINGS.iterations[1]:
                break
        return step

    for _ in range(8):
        logs = (logs - (step := newton_step(np.exp(logs))).clip(-2, 2)).clip(*bounds)
        if np.abs(step).max() < 0.1:
            break
    return np.exp(logs).reshape(bands.shape)
