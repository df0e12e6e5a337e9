"""The loss and its gradient as functions of one flat vector, which is all that an optimiser sees."""

from collections.abc import Callable, Sequence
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
        types = [parameter.dtype for parameter in self.parameters]
        self._by_type = [[k for k, own in enumerate(types) if own == each] for each in dict.fromkeys(types)]

    def squares(self) -> dict[int, list[slice]]:
        """Where the square matrices lie in the vector, by their side: those of the modes, if the model has any."""
        found: dict[int, list[slice]] = {}
        own = {id(parameter) for parameter in getattr(self.model, "modes", self.model).parameters()}
        for parameter, end in zip(self.parameters, accumulate(self._sizes), strict=True):
            if id(parameter) in own and parameter.ndim == 2 and len(parameter) == parameter.shape[1]:
                found.setdefault(len(parameter), []).append(slice(end - parameter.numel(), end))
        return found

    def position(self) -> Tensor:
        return self._flattened([parameter.detach() for parameter in self.parameters])

    @torch.no_grad()
    def move_to(self, position: Tensor) -> None:
        self._copy(self.parameters, self._views(position))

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
        return Score(loss.detach(), chi2.detach().double()), self._flattened(gradients)

    def _score(self, likelihood: Likelihood, weight: int) -> Score:
        loss, chi2 = likelihood.score(self.model)
        loss = loss.double() * weight
        return Score(loss if self.penalty is None else loss + self.penalty(self.model), chi2)

    def _views(self, flat: Tensor) -> list[Tensor]:
        return [part.view(each.shape) for part, each in zip(flat.split(self._sizes), self.parameters, strict=True)]

    def _flattened(self, tensors: Sequence[Tensor]) -> Tensor:
        flat = tensors[0].new_empty(sum(self._sizes), dtype=torch.float64)
        self._copy(self._views(flat), [each.contiguous() for each in tensors])
        return flat

    def _copy(self, targets: Sequence[Tensor], sources: Sequence[Tensor]) -> None:
        """One launch for all the parameters of a type."""
        for alike in self._by_type:
            torch._foreach_copy_([targets[k] for k in alike], [sources[k] for k in alike])
