"""A model as plain data, JSON and arrays, so that reading one back runs no code from the file."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from ndmd_fast.inference.kriging.modes import KrigedModes
from ndmd_fast.model.bumps import BumpModes
from ndmd_fast.model.enveloped import EnvelopedNetwork
from ndmd_fast.model.modes import LatticeModes, ModeNetwork
from ndmd_fast.model.neural_dmd import NeuralDMD
from ndmd_fast.model.spectrum import DirectSpectrum, SpectrumNetworks

# These names are part of the file format.
_KINDS: dict[str, Any] = {
    "network": ModeNetwork,
    "enveloped": EnvelopedNetwork,
    "lattice": LatticeModes,
    "bumps": BumpModes,
    "kriged": KrigedModes,
    "networks": SpectrumNetworks,
    "direct": DirectSpectrum,
}


def describe_model(model: NeuralDMD) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The architecture, fit for JSON, and the weights laid end to end: one array for each precision."""
    names = {kind: name for name, kind in _KINDS.items()}
    parts: dict[str, Any] = {"modes": model.modes, "spectrum": model.spectrum}
    config: dict[str, Any] = {role: {"kind": names[type(part)], **part.config} for role, part in parts.items()}
    arrays = {name: tensor.cpu().numpy() for name, tensor in model.state_dict().items()}
    config["layout"] = [[name, array.dtype.name, array.shape] for name, array in arrays.items()]
    dtypes = sorted({array.dtype.name for array in arrays.values()})
    return config, {d: np.concatenate([a.ravel() for a in arrays.values() if a.dtype == d]) for d in dtypes}


def _fewest_weights(width: float = 0, blocks: float = 0, **sizes: float) -> float:
    """A lower bound on what a model of these sizes allocates, so that a damaged description takes no memory."""
    counts = [abs(size) or 1 for size in sizes.values() if isinstance(size, int)]
    if width or blocks:
        return max(abs(width), 1) * (abs(blocks) * max(abs(width), 1) + sum(counts))
    return math.prod(counts)


def rebuild_model(config: Mapping[str, Any], weights: Mapping[str, np.ndarray]) -> NeuralDMD:
    def build(kind: str, **sizes: float) -> Any:
        if _fewest_weights(**sizes) > sum(values.size for values in weights.values()):
            raise ValueError(f"its {kind} model is described as larger than its weights")
        return _KINDS[kind](**sizes)

    remaining, state = dict(weights), {}
    for name, dtype, shape in config["layout"]:
        values, remaining[dtype] = np.split(remaining[dtype], [math.prod(shape)])
        state[name] = torch.tensor(values.reshape(shape))
    model = NeuralDMD(build(**config["modes"]), build(**config["spectrum"]), gaps=state.get("gaps"))
    model.load_state_dict(state)
    return model.requires_grad_(False)
