"""Recipes and the one training loop. Nothing here knows a data type or a back end."""

from ndmd_fast.training.loop import train
from ndmd_fast.training.progress import Progress
from ndmd_fast.training.recipes import Recipe, Schedule
from ndmd_fast.training.start import Start

__all__ = ["Progress", "Recipe", "Schedule", "Start", "train"]
