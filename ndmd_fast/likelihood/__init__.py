"""How well a model explains measurements. The trainer knows only the `Likelihood` protocol."""

from ndmd_fast.likelihood.protocol import Likelihood, Score

__all__ = ["Likelihood", "Score"]
