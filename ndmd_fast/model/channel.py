"""One real component of a movie: a Stokes parameter, a variable, or the real or imaginary part."""

from typing import Any, NamedTuple

from ndmd_fast.model.domain import Domain
from ndmd_fast.model.neural_dmd import NeuralDMD


class Channel(NamedTuple):
    """The channels of a movie share a spectrum, though one may lack some of its modes."""

    model: NeuralDMD
    domain: Domain
    posterior: Any  # a `Posterior`, a `KrigedPosterior` or None
