"""Measurements as plain immutable arrays."""

from ndmd_fast.data.antennas import Antenna
from ndmd_fast.data.samples import Samples
from ndmd_fast.data.visibilities import FrameIndex, Visibilities, site_of

__all__ = ["Antenna", "FrameIndex", "Samples", "Visibilities", "site_of"]
