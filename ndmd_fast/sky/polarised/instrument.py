"""What imperfect feeds add to the cross hands. It is allowed for, so that it passes neither for structure nor motion.

The data do not say how the feeds turn on the sky, so each term may be any slow function of time.
"""

import math

import torch
from torch import Tensor

from ndmd_fast.model.modes import cosine_features
from ndmd_fast.sky.polarised.problem import CrossHandProblem

_HOURS_PER_TERM = 2.0  # in which twice the parallactic angle turns by about a radian
_MOST_STATION_TERMS = 40  # stations × functions of time


def leakage_design(problem: CrossHandProblem, span_hours: float) -> Tensor:
    """RL gains (D_R₁ + D_L₂*) I, and LR gains (D_L₁ + D_R₂*) I. Each D has an RMS of one."""
    first, second = _slow_terms(problem, span_hours)
    real = torch.stack([torch.cat([first, second], 1), torch.cat([second, first], 1)], 1)
    imaginary = torch.stack([torch.cat([first, -second], 1), torch.cat([-second, first], 1)], 1)
    return torch.cat([real, 1j * imaginary], -1) * (problem.total / math.sqrt(2))[:, None, None]


def imbalance_design(problem: CrossHandProblem, span_hours: float, about: Tensor) -> Tensor:
    """A station's two hands have the gains g exp(±ρ). The real and the imaginary part of ρ have an RMS of one."""
    first, second = _slow_terms(problem, span_hours)
    change = torch.cat([first - second, 1j * (first + second)], 1)
    return torch.stack([change, -change], 1) * about[..., None]


def _slow_terms(problem: CrossHandProblem, span_hours: float) -> tuple[Tensor, Tensor]:
    """For each end of each row, functions of its station and time whose squares sum to about one."""
    count = max(1, min(1 + math.ceil(span_hours / _HOURS_PER_TERM), _MOST_STATION_TERMS // problem.first.shape[1]))
    weights = 1 / torch.arange(1, count + 1).to(problem.times)
    waves = cosine_features(2 * problem.row_times - 1, count) * weights / weights.norm()
    first, second = ((end[:, :, None] * waves[:, None]).flatten(1) for end in (problem.first, problem.second))
    return first, second
