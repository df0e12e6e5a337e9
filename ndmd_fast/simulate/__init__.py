"""Synthetic interferometric observations of scenes whose truth is known."""

from ndmd_fast.simulate.arrays import ARRAYS, M87, SGR_A, Station, Target
from ndmd_fast.simulate.flaws import Flaws
from ndmd_fast.simulate.gains import GainErrors
from ndmd_fast.simulate.movies import load_movie
from ndmd_fast.simulate.observing import observe, write_uvfits
from ndmd_fast.simulate.polarisation import polarise
from ndmd_fast.simulate.scattering import scatter
from ndmd_fast.simulate.scene import Scene
from ndmd_fast.simulate.scenes import double_source, hot_spot, jet, ring_with_spot, still_ring
from ndmd_fast.simulate.turbulence import turbulent_disk

__all__ = [
    "ARRAYS",
    "M87",
    "SGR_A",
    "Flaws",
    "GainErrors",
    "Scene",
    "Station",
    "Target",
    "double_source",
    "hot_spot",
    "jet",
    "load_movie",
    "observe",
    "polarise",
    "ring_with_spot",
    "scatter",
    "still_ring",
    "turbulent_disk",
    "write_uvfits",
]
