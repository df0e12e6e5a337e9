"""Synthetic interferometric observations of scenes whose truth is known."""

from ndmd_fast.simulate.arrays import ARRAYS, M87, SGR_A, Station, Target
from ndmd_fast.simulate.gains import GainErrors
from ndmd_fast.simulate.observing import observe
from ndmd_fast.simulate.scene import Scene
from ndmd_fast.simulate.scenes import double_source, hot_spot, jet, ring_with_spot, still_ring
from ndmd_fast.simulate.turbulence import turbulent_disk

__all__ = [
    "ARRAYS",
    "M87",
    "SGR_A",
    "GainErrors",
    "Scene",
    "Station",
    "Target",
    "double_source",
    "hot_spot",
    "jet",
    "observe",
    "ring_with_spot",
    "still_ring",
    "turbulent_disk",
]
