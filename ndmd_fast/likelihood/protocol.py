"""What the trainer needs to know of any kind of data."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from torch import Tensor, nn

from ndmd_fast.model import ModeField


class Score(NamedTuple):
    loss: Tensor  # −2 log p(data | model) up to a constant: the scale of a χ² that is not reduced
    chi2: Tensor  # reduced, so that the truth scores 1; only reported


class Likelihood(nn.Module):
    """Says when (`times`) and where (`locate`) it needs the model, and scores it (`forward`).

    Its parameters, if it has any, are trained with the model's. Nothing that runs in a step may read a tensor's
    value on the host, so that the step can be captured in a CUDA graph.
    """

    times: Tensor  # (T,) float64, in the model's time

    def locate(self, field: ModeField) -> Tensor:
        """The modes where the data see them: (C, P) or (C, ny, nx)."""
        raise NotImplementedError

    def forward(self, modes: Tensor, dynamics: Tensor) -> Score:
        """Score the located modes with their dynamics (T, C)."""
        raise NotImplementedError

    def score(self, model: Any) -> Score:
        """Written for a `NeuralDMD`. For any other model, override this in place of the two above."""
        return self(self.locate(model.modes), model.dynamics(self.times))

    def split(self, count: int) -> Sequence["Likelihood"]:
        """At most `count` batches, which share this one's parameters and whose losses add up to its loss."""
        return [self]

    def warm_starts(self) -> list[Tensor]:
        """The tensors that `forward` updates in place. The trainer checkpoints them and rolls them back."""
        return []

    def soften(self, share: Tensor) -> None:
        """Make the data easier to fit while a schedule anneals: `share` falls from 1 to 0, the true likelihood."""
