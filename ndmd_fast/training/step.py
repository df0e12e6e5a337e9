"""One training step, which never waits for the device, and its replay as a CUDA graph."""

import threading
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from ndmd_fast.training.objective import Objective
from ndmd_fast.training.optimisers import LBFGS, Adam, assign_where
from ndmd_fast.training.recipes import Schedule

LOG_COLUMNS = ("loss", "chi2", "learning_rate", "best_loss")
_EAGER_STEPS = 3  # before capture, so that kernels are compiled and tuned and workspaces exist
_CAPTURE_LOCK = threading.Lock()  # torch allows one capture at a time in a process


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
            # A wild trial point must not spoil the next one's start.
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


class GraphedStep:
    """Runs each batch's step a few times, then captures it and replays the graph. Not yet run on a GPU."""

    def __init__(
        self, step: Callable[[int], None], device: torch.device, state: Callable[[], dict[str, Tensor]] = dict
    ):
        """`state` gives the tensors that a step changes, so that a failed capture can leave them as they were."""
        self._step, self._device, self._state = step, device, state
        self._stream = torch.cuda.Stream(device)
        self._graphs: dict[int, torch.cuda.CUDAGraph] = {}
        self._calls: dict[int, int] = {}
        self._capturable = True

    def __call__(self, batch: int) -> None:
        self._calls[batch] = self._calls.get(batch, 0) + 1
        with torch.cuda.device(self._device):
            if self._capturable and self._calls[batch] == _EAGER_STEPS + 1:
                with _CAPTURE_LOCK:
                    self._capture(batch)
            if batch in self._graphs:
                self._graphs[batch].replay()
                return
            # The steps before a capture must run on the stream that it will use.
            self._stream.wait_stream(torch.cuda.current_stream())
            with torch.cuda.stream(self._stream):
                self._step(batch)
            torch.cuda.current_stream().wait_stream(self._stream)

    def _capture(self, batch: int) -> None:
        graph, before = torch.cuda.CUDAGraph(), [(tensor, tensor.clone()) for tensor in self._state().values()]
        # Steps never overlap and leave nothing in the graph's memory, so all batches share one pool.
        pool = next(iter(self._graphs.values())).pool() if self._graphs else torch.cuda.graph_pool_handle()
        try:
            self._record(graph, pool, lambda: self._step(batch))
        except BaseException as error:  # a user's operator may read a value on the host, or do anything else
            self._recover(pool)
            for tensor, value in before:
                tensor.copy_(value)
            if not isinstance(error, Exception):
                raise
            cause = error.__context__ or error  # ending a spoilt capture raises too, and says less
            warnings.warn(f"the training step runs without a CUDA graph, as capture failed: {cause}", stacklevel=2)
        else:
            self._graphs[batch] = graph

    def _record(self, graph: "torch.cuda.CUDAGraph", pool: Any, work: Callable[[], object]) -> None:
        # If a capture cannot be ended, `torch.cuda.graph` leaves its stream current. The outer context puts that right.
        with (
            torch.cuda.stream(torch.cuda.current_stream()),
            torch.cuda.graph(graph, pool=pool, stream=self._stream, capture_error_mode="thread_local"),
        ):
            work()

    def _recover(self, pool: Any) -> None:
        """Undo what torch leaves behind when a capture cannot be ended, and use no graph from now on."""
        self._capturable, self._stream = False, torch.cuda.Stream(self._device)
        # Older releases go on allocating from the graph's pool. Only a private call, under two names, stops that.
        for name in ("_cuda_endAllocateToPool", "_cuda_endAllocateCurrentStreamToPool"):
            with suppress(AttributeError, RuntimeError):
                getattr(torch._C, name)(self._device.index, pool)
        # The random generator refuses to draw until it has seen a capture end.
        with suppress(RuntimeError):
            self._record(torch.cuda.CUDAGraph(), None, torch.zeros(1, device=self._device).zero_)
        torch.cuda.synchronize(self._device)  # raises if the device itself is lost
        self._graphs.clear()
