"""Reasons to doubt Q and U. Each limit lies between what clean and spoilt simulations gave."""

from torch import Tensor

from ndmd_fast.sky.polarised.problem import CrossHandProblem
from ndmd_fast.sky.polarised.terms import Found

_MOST_LEAKAGE = 0.05  # the EHT's calibrated files give 1.5 to 3.5 %
_MOST_IMBALANCE = 0.25  # in radians, or in log-amplitude
_MOST_UNEXPLAINED = 0.15  # of the polarised power
_USUAL_RESIDUE = 0.01  # of Stokes I: all calibration leaves some, which a weakly polarised source does not outshine
_DETECTION = 3.0  # χ² that the sky must explain for each unknown that the data decide, and for a few more
_SPARE_UNKNOWNS = 10
_LEAST_SIGMA = 0.003  # of the flux, so that a few very sensitive baselines do not speak for all


def advise(problem: CrossHandProblem, found: Found) -> list[str]:
    sky, _, widths = found.learnt
    leakage, imbalance = widths.get("leakage", 0.0), widths.get("imbalance", 0.0)
    weight = 1 / (problem.sigma**2 + _LEAST_SIGMA**2)

    def power(values: Tensor) -> float:
        return float((weight * values.abs().square()).nansum())

    signal = float((sky.abs() / problem.sigma).square().sum())
    detected = signal > _DETECTION * (float(found.solution.determined.sum()) + _SPARE_UNKNOWNS)
    unexplained = power(problem.observed - found.prediction) - 2 * power(problem.sigma)
    unexplained -= power(_USUAL_RESIDUE * problem.total[:, None])
    if imbalance > _MOST_IMBALANCE or (detected and unexplained > _MOST_UNEXPLAINED * power(sky)):
        return [
            "The cross hands fit no polarised sky, as when the feeds' rotation or the stations' R−L phases have not "
            "been corrected. Neither is solved for, so do not trust Q and U: correct both, and leakage, and fit again."
        ]
    if leakage > _MOST_LEAKAGE:
        return [
            f"The cross hands look as if about {leakage:.0%} of Stokes I leaks into them at each station. Leakage is "
            "not solved for, and this much distorts Q and U: remove the D-terms, and fit again."
        ]
    if not detected:
        return ["The cross hands show no polarisation above their noise, so Q and U are upper limits: read their std."]
    return []
