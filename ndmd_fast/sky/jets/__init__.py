"""Jets on well-filled arrays such as the VLBA: a bright core, faint emission over many fringes, and epochs years apart.

Each epoch is a sum of Gaussians, which costs nothing for empty sky (`epoch`). Between epochs they slide along the jet
(`motion`, `timeline`), and fixed bumps make linear modes of that (`pyramid`, `to_model`).
"""

from ndmd_fast.sky.jets.advice import advise
from ndmd_fast.sky.jets.subject import begin
from ndmd_fast.sky.jets.suitability import suits
from ndmd_fast.sky.jets.to_model import JetStart

__all__ = ["JetStart", "advise", "begin", "suits"]
