"""The NeuralDMD model: spatial modes, their spectrum, and the maps between its units and the user's."""

from ndmd_fast.model.channel import Channel
from ndmd_fast.model.domain import Domain
from ndmd_fast.model.modes import LatticeModes, ModeField, ModeNetwork, pixel_centres
from ndmd_fast.model.neural_dmd import NeuralDMD, modal_dynamics
from ndmd_fast.model.posterior import Posterior
from ndmd_fast.model.spectrum import DirectSpectrum, Spectrum, SpectrumNetworks

__all__ = [
    "Channel",
    "DirectSpectrum",
    "Domain",
    "LatticeModes",
    "ModeField",
    "ModeNetwork",
    "NeuralDMD",
    "Posterior",
    "Spectrum",
    "SpectrumNetworks",
    "modal_dynamics",
    "pixel_centres",
]
