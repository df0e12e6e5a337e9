"""Work on other cores. Matplotlib and h5netcdf hold the GIL, and a new interpreter would take longer than the work.

Only Linux can fork safely. Elsewhere, and for whatever a forked copy fails to do, the work is done in this process,
so that its errors are raised here.
"""

import json
import os
import signal
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import torch

_LONGEST_SECONDS = 120  # a copy that inherited a held lock would hang
_MOST_PROCESSES = 4  # the longest picture takes about a quarter of the time of them all


@contextmanager
def meanwhile(*tasks: Callable[[], object]) -> Iterator[None]:
    """Run tasks that only write files, beside the block or else before it. They finish even if the block fails."""

    def as_many_as_succeed() -> list[bool]:
        done = []
        with suppress(Exception):
            for task in tasks:
                task()
                done.append(True)
        return done

    if not (copy := _cores() > 1 and _Copy.doing(as_many_as_succeed)):
        for task in tasks:
            task()
        yield
        return
    try:
        with _threads(_cores() - 1):
            yield
    finally:
        for task in tasks[len(copy.answers()) :]:
            task()


def side_by_side(tasks: Sequence[Callable[[], str | None]]) -> list[str | None]:
    """The text that each of up to 256 tasks gives. A process takes the next when it is free, so put long ones first."""
    if (count := min(_cores(), _MOST_PROCESSES, len(tasks))) < 2:
        return [task() for task in tasks]
    waiting, entrance = os.pipe()
    os.write(entrance, bytes(range(len(tasks))))
    os.close(entrance)

    def work() -> list[tuple[int, str | None]]:
        return [(number, tasks[number]()) for (number,) in iter(lambda: os.read(waiting, 1), b"")]

    copies: list[_Copy] = []
    try:
        copies.extend(copy for _ in range(count - 1) if (copy := _Copy.doing(work)))
        with _threads(_cores() // count):
            done = dict(work())
        for copy in copies:
            done.update(copy.answers())
    finally:
        os.close(waiting)
        for copy in copies:
            copy.stop()
    return [done[number] if number in done else task() for number, task in enumerate(tasks)]


def _cores() -> int:
    return torch.get_num_threads() if sys.platform == "linux" else 1


@contextmanager
def _threads(count: int) -> Iterator[None]:
    """OpenMP's threads wait for each other, so there must be no more of them than free cores."""
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


class _Copy:
    """A forked copy of this process. It ignores Ctrl-C, and leaves it to the original to say whether it stops."""

    def __init__(self, pid: int, pipe: int):
        self._pid, self._pipe, self._ended = pid, os.fdopen(pipe, "rb"), False

    @classmethod
    def doing(cls, work: Callable[[], list[Any]]) -> "_Copy | None":
        reading, writing = os.pipe()
        try:
            with warnings.catch_warnings(action="ignore", category=DeprecationWarning):  # our other threads are asleep
                pid = os.fork()
        except OSError:
            os.close(reading)
            os.close(writing)
            return None
        if pid:
            os.close(writing)
            return cls(pid, reading)
        try:
            signal.signal(signal.SIGINT, signal.SIG_IGN)
            signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that it removes its unfinished file
            signal.alarm(_LONGEST_SECONDS)
            os.close(reading)
            torch.set_num_threads(1)  # a copy has none of OpenMP's threads, and would wait for them
            with os.fdopen(writing, "wb") as pipe:
                pipe.write(json.dumps(work()).encode())
            os._exit(0)
        finally:
            os._exit(1)

    def answers(self) -> list[Any]:
        """Wait for what the work gave; nothing if it failed."""
        with self._pipe:
            text = self._pipe.read()
        self._ended = True
        return [] if os.waitpid(self._pid, 0)[1] else json.loads(text)

    def stop(self) -> None:
        if not self._ended:
            os.kill(self._pid, signal.SIGTERM)
            self._pipe.close()
            os.waitpid(self._pid, 0)
