"""One training step, which never waits for the device, so that it can be replayed as a CUDA graph."""

import torch
from torch import Tensor

from ndmd_fast.training.objective import Objective
from ndmd_fast.training.optimisers import LBFGS, Adam, assign_where
from ndmd_fast.training.recipes import Schedule

LOG_COLUMNS = ("loss", "chi2", "learning_rate", "best_loss")


class Stepper:
    """Everything that a run changes, held in tensors that are updated in place."""

    def __init__(self, objective: Objective, schedule: Schedule):
        self.objective, self.schedule = objective, schedule
        position = objective.position()
        with torch.no_grad():  # so that every step, a resumed first one too, finds tables built and starts warm
            for batch in objective.batches:
                batch.score(objective.model)
        squares = objective.squares() if schedule.matrix_rate else {}
        self.optimiser = LBFGS(position, schedule) if schedule.method == "lbfgs" else Adam(position, schedule, squares)
        self.count = position.new_zeros(1, dtype=torch.int64)
        self.log = position.new_zeros((schedule.steps, len(LOG_COLUMNS)))
        self.batch_scores = position.new_full((len(objective.batches), 2), torch.inf)
        self.best_position, self.best_loss = position, position.new_full((), torch.inf)
        self.warm_starts = [tensor for batch in objective.batches for tensor in batch.warm_starts()]
        self.best_warm_starts = [tensor.clone() for tensor in self.warm_starts]

    @torch.no_grad()
    def step(self, batch: int) -> None:
        annealing = self.count[0] <= self.schedule.anneal_steps
        if self.schedule.anneal_steps:
            self.objective.batches[batch].soften((1 - self.count[0].float() / self.schedule.anneal_steps).clamp(min=0))
        score, gradient = self.objective.evaluate(self.optimiser.position, batch)
        # Batches differ, so progress is judged by the latest score of each.
        self.batch_scores[batch].copy_(torch.stack(score))
        loss, chi2 = self.batch_scores.mean(0)

        better = ((loss < self.best_loss) | annealing) & loss.isfinite()
        assign_where(better, self.best_loss, loss)
        assign_where(better, self.best_position, self.optimiser.position)
        for current, best in zip(self.warm_starts, self.best_warm_starts, strict=True):
            assign_where(better, best, current)
            # A failed trial point must not spoil the next one's start.
            assign_where(~better if self.schedule.method == "lbfgs" else loss.isnan(), current, best)

        self.log.index_copy_(0, self.count, torch.stack([loss, chi2, self.optimiser.rate, self.best_loss])[None])
        self.optimiser.advance(loss, gradient, self.best_position)
        self.count += 1

    def restore_best(self) -> None:
        self.objective.move_to(self.best_position)
        for current, best in zip(self.warm_starts, self.best_warm_starts, strict=True):
            current.copy_(best)

    def reproduces_best(self) -> bool:
        """Whether the best point still scores as recorded, as far as the steps saw the whole objective."""
        if len(self.objective.batches) > 1 or self.schedule.anneal_steps:
            return True
        latest = [tensor.clone() for tensor in self.warm_starts]
        self.restore_best()
        loss = self.objective.whole(self.best_position)
        for current, kept in zip(self.warm_starts, latest, strict=True):
            current.copy_(kept)
        return bool(loss <= self.best_loss + 1e-4 * self.best_loss.abs() + 1)

    def state(self) -> dict[str, Tensor]:
        """The live tensors by name: copying into them resumes a run."""
        named = vars(self) | {f"optimiser_{name}": value for name, value in vars(self.optimiser).items()}
        named |= {f"warm_start_{k}": tensor for k, tensor in enumerate(self.warm_starts + self.best_warm_starts)}
        return {name: value for name, value in named.items() if isinstance(value, Tensor)}
