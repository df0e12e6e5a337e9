"""The loss and its gradient as functions of one flat vector, which is all that an optimiser sees."""

from collections.abc import Callable
from itertools import accumulate
from typing import Any

import torch
from torch import Tensor, nn

from ndmd_fast.likelihood import Likelihood, Score

Penalty = Callable[[Any], Tensor]  # the model's −2 log prior


class Objective:
    """Likelihood plus penalty, over every trainable parameter of the model and of the likelihood."""

    def __init__(self, model: nn.Module, likelihood: Likelihood, penalty: Penalty | None, batches: int):
        self.model, self.likelihood, self.penalty = model, likelihood, penalty
        self.batches = list(likelihood.split(batches)) if batches > 1 else [likelihood]
        self.parameters = [p for p in nn.ModuleList([model, likelihood]).parameters() if p.requires_grad and p.numel()]
        self._sizes = [parameter.numel() for parameter in self.parameters]

    def squares(self) -> dict[int, list[slice]]:
        """Where the square matrices lie in the vector, by their side: those of the modes, if the model has any."""
        found: dict[int, list[slice]] = {}
        own = {id(parameter) for parameter in getattr(self.model, "modes", self.model).parameters()}
        for parameter, end in zip(self.parameters, accumulate(self._sizes), strict=True):
            if id(parameter) in own and parameter.ndim == 2 and len(parameter) == parameter.shape[1]:
                found.setdefault(len(parameter), []).append(slice(end - parameter.numel(), end))
        return found

    def position(self) -> Tensor:
        return _flatten([parameter.detach() for parameter in self.parameters])

    @torch.no_grad()
    def move_to(self, position: Tensor) -> None:
        for parameter, values in zip(self.parameters, position.split(self._sizes), strict=True):
            parameter.copy_(values.view(parameter.shape))

    @torch.no_grad()
    def whole(self, position: Tensor) -> Tensor:
        """The objective over all the data."""
        self.move_to(position)
        return self._score(self.likelihood, 1).loss

    def evaluate(self, position: Tensor, batch: int) -> tuple[Score, Tensor]:
        """One batch's estimate of the objective, and its gradient. All in float64."""
        self.move_to(position)
        with torch.enable_grad():
            loss, chi2 = self._score(self.batches[batch], len(self.batches))
            gradients = torch.autograd.grad(loss, self.parameters, materialize_grads=True)
        return Score(loss.detach(), chi2.detach().double()), _flatten(list(gradients))

    def _score(self, likelihood: Likelihood, weight: int) -> Score:
        loss, chi2 = likelihood.score(self.model)
        loss = loss.double() * weight
        return Score(loss if self.penalty is None else loss + self.penalty(self.model), chi2)


def _flatten(tensors: list[Tensor]) -> Tensor:
    return torch.cat([tensor.reshape(-1).double() for tensor in tensors])
