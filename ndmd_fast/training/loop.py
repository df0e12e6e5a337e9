"""The one training loop, for every likelihood and recipe."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch

from ndmd_fast.kernels.graphs import repeatable
from ndmd_fast.likelihood import Likelihood
from ndmd_fast.training.checkpoint import Checkpoint
from ndmd_fast.training.objective import Objective, Penalty
from ndmd_fast.training.progress import Progress
from ndmd_fast.training.recipes import Schedule
from ndmd_fast.training.step import LOG_COLUMNS, Stepper

_STEPS_BETWEEN_LOOKS = 10  # only then does the host wait for a GPU, to report, stop or checkpoint
_LOSS, _CHI2, _RATE, _BEST = range(len(LOG_COLUMNS))


def train(
    model: torch.nn.Module,
    likelihood: Likelihood,
    schedule: Schedule,
    *,
    penalty: Penalty | None = None,
    progress: Progress | None = None,
    stage: str = "train",
    checkpoint: Checkpoint | None = None,
) -> bool:
    """Minimise likelihood plus penalty, and say whether the run converged.

    The model and the likelihood are left at the best point seen, which is never worse than the first. That holds
    after Ctrl-C too, which is raised again.
    """
    if schedule.method == "lbfgs" and (schedule.batches > 1 or schedule.anneal_steps):
        raise ValueError("L-BFGS needs the same objective in every step: no batches and no annealing")
    objective = Objective(model, likelihood, penalty, schedule.batches)
    if not schedule.steps or not objective.parameters:
        return True
    progress = progress or Progress(visible=False)
    stepper, first = Stepper(objective, schedule), objective.position()
    if checkpoint:
        checkpoint.restore(stage, stepper.state(), stepper.reproduces_best)
    progress.stage(stage, schedule.steps, done=int(stepper.count))
    try:
        _run(stepper, progress, stage, checkpoint)
    finally:
        log = stepper.log[: int(stepper.count)].cpu().numpy()
        progress.record(loss=log[:, _LOSS], chi2=log[:, _CHI2], learning_rate=log[:, _RATE])
        _keep_best(stepper, first)
    return _has_stalled(log[:, _BEST], schedule) or not _is_still_falling(log[:, _CHI2])


def _run(stepper: Stepper, progress: Progress, stage: str, checkpoint: Checkpoint | None) -> None:
    schedule, device = stepper.schedule, stepper.log.device
    step = repeatable(stepper.step, device, stepper.state)
    done, between = int(stepper.count), _STEPS_BETWEEN_LOOKS
    if device.type == "cpu" and schedule.patience < between:
        between = 1
    with _deferred_interrupt() as interrupted:
        while done < schedule.steps and not interrupted.is_set():
            if done and done % between == 0:
                recent = stepper.log[max(done - schedule.patience - 1, 0) : done].cpu().numpy()
                progress.show(done, recent[-1, _CHI2])
                if done > schedule.anneal_steps + schedule.patience and _has_stalled(recent[:, _BEST], schedule):
                    break
                if checkpoint and checkpoint.is_due():
                    checkpoint.store(stage, stepper.state())
            step(done % len(stepper.objective.batches))
            done += 1
    if interrupted.is_set():
        if checkpoint:
            checkpoint.store(stage, stepper.state())
        raise KeyboardInterrupt


def _keep_best(stepper: Stepper, first: torch.Tensor) -> None:
    objective = stepper.objective
    if len(objective.batches) > 1 or stepper.schedule.anneal_steps:  # the steps did not see the true objective
        objective.likelihood.soften(first.new_zeros(()))
        if objective.whole(first) < objective.whole(stepper.best_position):
            stepper.best_position.copy_(first)
    stepper.restore_best()


def _has_stalled(best: np.ndarray, schedule: Schedule) -> bool:
    return len(best) > schedule.patience and bool(best[-1] > best[-1 - schedule.patience] - schedule.tolerance)


def _is_still_falling(chi2: np.ndarray) -> bool:
    """Whether the last fifth of the run lowered χ² by more than 5 %, and by more than 0.02."""
    chi2 = chi2[np.isfinite(chi2)]
    if len(chi2) < 2:
        return True
    before, after = chi2[: len(chi2) * 4 // 5].min(), chi2.min()
    return bool(before - after > max(0.05 * after, 0.02))


@contextmanager
def _deferred_interrupt() -> Iterator[threading.Event]:
    """Turn a first Ctrl-C into a flag, so that the step under way ends whole. A second one is raised at once."""
    flag = threading.Event()
    ours = threading.current_thread() is threading.main_thread()
    if not ours or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield flag
        return

    def note(*_: object) -> None:
        flag.set()
        signal.signal(signal.SIGINT, signal.default_int_handler)

    signal.signal(signal.SIGINT, note)
    try:
        yield flag
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
