"""A model as plain data, JSON and arrays, so that reading one back runs no code from the file."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from ndmd_fast.model.modes import LatticeModes, ModeNetwork
from ndmd_fast.model.neural_dmd import NeuralDMD
from ndmd_fast.model.spectrum import DirectSpectrum, SpectrumNetworks

# These names are part of the file format.
_KINDS: dict[str, Any] = {
    "network": ModeNetwork,
    "lattice": LatticeModes,
    "networks": SpectrumNetworks,
    "direct": DirectSpectrum,
}


def describe_model(model: NeuralDMD) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The architecture, fit for JSON, and the weights by name."""
    names = {kind: name for name, kind in _KINDS.items()}
    parts: dict[str, Any] = {"modes": model.modes, "spectrum": model.spectrum}
    config = {role: {"kind": names[type(part)], **part.config} for role, part in parts.items()}
    return config, {name: tensor.cpu().numpy() for name, tensor in model.state_dict().items()}


def rebuild_model(config: Mapping[str, Any], weights: Mapping[str, np.ndarray]) -> NeuralDMD:
    def build(kind: str, **sizes: float) -> Any:
        return _KINDS[kind](**sizes)

    model = NeuralDMD(build(**config["modes"]), build(**config["spectrum"]))
    model.load_state_dict({name: torch.tensor(array) for name, array in weights.items()})
    return model.requires_grad_(False)
