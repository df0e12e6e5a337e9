"""Reasons to doubt Q and U."""

from ndmd_fast.sky.polarised.problem import CrossHandProblem
from ndmd_fast.sky.polarised.search import Found


def advise(problem: CrossHandProblem, found: Found) -> list[str]:
    return []
