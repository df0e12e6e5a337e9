"""Jets on well-filled arrays such as the VLBA: a bright core, faint emission over many fringes, and epochs years apart.

This package is a `Subject`. Each epoch is a sum of Gaussians, which costs nothing for empty sky (`epoch`); between
epochs they slide along the jet (`motion`, `timeline`); and fixed bumps make linear modes of that (`pyramid`).
"""

from ndmd_fast.sky.jets.assessment import assess
from ndmd_fast.sky.jets.handover import JetStart
from ndmd_fast.sky.jets.subject import begin
from ndmd_fast.sky.jets.suitability import suits

__all__ = ["JetStart", "assess", "begin", "suits"]
