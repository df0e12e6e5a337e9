"""Recipes and the one training loop. Nothing here knows a data type or a back end."""

from ndmd_fast.training.loop import train
from ndmd_fast.training.progress import Progress as Progress
from ndmd_fast.training.recipes import Recipe as Recipe
from ndmd_fast.training.recipes import Schedule
from ndmd_fast.training.start import Start as Start

__all__ = ["Schedule", "train"]  # the others are for the layers above, and may change
