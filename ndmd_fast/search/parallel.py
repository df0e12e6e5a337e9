"""Independent searches side by side. Their steps are too small for one of them to keep several cores busy."""

import os
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any, Generic, TypeVar, cast

import torch

from ndmd_fast.kernels.threads import counting, torch_on_one_thread

_MOST_HELPERS = 5  # a search has no more tasks; further threads serve only its kernels
T = TypeVar("T")
Steps = Generator[None, None, T]  # a task that yields between its steps, and returns its result


def in_one_step(task: Callable[[], T]) -> Steps[T]:
    yield from ()
    return task()


class Abandoned(Exception):
    """Ends a task whose result is no longer wanted, as after Ctrl-C."""


class _Job(Generic[T]):
    def __init__(self, steps: Steps[T]):
        self._steps, self.ended = steps, False
        self._outcome: StopIteration | BaseException | None = None

    def advance(self) -> bool:
        """Take a step, and say whether there are more."""
        try:
            next(self._steps)
        except BaseException as ending:
            self._outcome = ending
            if isinstance(ending, KeyboardInterrupt) and threading.current_thread() is threading.main_thread():
                raise
        return self._outcome is None

    def result(self) -> T:
        ending, self._outcome = self._outcome, None  # its traceback would hold this job in a cycle
        if not isinstance(ending, StopIteration):
            raise cast(BaseException, ending)
        return cast(T, ending.value)


class Team:
    """Its threads take turns at the steps of its tasks, so that all end together. A free one helps the others' kernels.

    The thread that makes it is one of its `size`.
    """

    def __init__(self, size: int = 1):
        self._size, self._working, self._abandoned = size, 1, False
        self._jobs: deque[_Job[Any]] = deque()
        self._guesses: deque[_Job[Any]] = deque()
        self._changed = threading.Condition()

    def kernel_threads(self) -> int:
        return max(1 + self._size - self._working, 1)

    def pause(self) -> None:
        """A long step calls this now and then."""
        if self._abandoned:
            raise Abandoned

    def begin(self, tasks: Sequence[Steps[T]]) -> Callable[[], list[T]]:
        """Hand the tasks to the helpers. The function that comes back joins in, and gives all results."""
        jobs = [_Job(task) for task in tasks]
        with self._changed:
            self._jobs.extend(jobs)
            self._changed.notify_all()
        return lambda: self._results(jobs)

    def ahead(self, task: Callable[[], T]) -> "Guess[T]":
        """Offer the helpers a task that may turn out to be needless."""
        with self._changed:
            self._guesses.append(job := _Job(in_one_step(task)))
            self._changed.notify_all()
        return Guess(job, self)

    def _withdraw(self, guess: _Job[Any]) -> bool:
        with self._changed:
            if waits := guess in self._guesses:
                self._guesses.remove(guess)
        return waits

    def _results(self, jobs: list[_Job[T]]) -> list[T]:
        with self._changed:
            self._working -= 1
        try:
            self._work_until(lambda: all(job.ended for job in jobs), guessing=False)
        finally:
            with self._changed:
                self._working += 1
        return [job.result() for job in jobs]

    def _work_until(self, done: Callable[[], bool], *, guessing: bool) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: done() or self._jobs or (guessing and self._guesses))
                if done():
                    return
                # While tasks are fewer than threads, time will be left for them, and a guess that waits is of no use.
                guesses_first = guessing and self._guesses and len(self._jobs) < self._size
                job = (self._guesses if guesses_first else self._jobs).popleft()
                self._working += 1
            more = job.advance()
            with self._changed:
                self._working -= 1
                job.ended = not more
                self._jobs.extend([job] * more)
                self._changed.notify_all()
            del job  # an idle thread must not keep its result alive

    def _help(self) -> None:
        with torch.no_grad(), torch_on_one_thread(), counting(self.kernel_threads):
            self._work_until(lambda: self._abandoned, guessing=True)

    def _abandon(self) -> None:
        with self._changed:
            self._abandoned = True
            self._changed.notify_all()


class Guess(Generic[T]):
    """Work that is done only if the helpers have time to spare."""

    def __init__(self, job: _Job[T] | None, team: Team):
        self._job, self._team = job, team

    def drop(self) -> None:
        if self._job:
            self._team._withdraw(self._job)
        self._job = None

    def take(self) -> T | None:
        """Its result; or None if it was dropped or is not yet begun, and then it never will be."""
        job, self._job = self._job, None
        return None if job is None or self._team._withdraw(job) else self._team._results([job])[0]


@cache
def _helpers(process: int) -> ThreadPoolExecutor:
    """They outlast a team, since a new thread may have to fault in a heap of its own. A forked process has none yet."""
    return ThreadPoolExecutor(thread_name_prefix="ndmd_team")


@contextmanager
def team_for(device: torch.device) -> Iterator[Team]:
    """As many workers as torch has threads, each with one. So their results do not depend on their number."""
    threads = torch.get_num_threads()
    if threads == 1 or device.type != "cpu":
        yield Team()
        return
    team = Team(threads)
    helpers: list[Future[None]] = []
    with torch_on_one_thread(), counting(team.kernel_threads):
        try:
            with suppress(RuntimeError):  # no thread can be started, as when Python is exiting
                for _ in range(min(threads - 1, _MOST_HELPERS)):
                    helpers.append(_helpers(os.getpid()).submit(team._help))
            yield team
        finally:
            team._abandon()
            for helper in helpers:
                if not helper.cancel():
                    helper.result()
