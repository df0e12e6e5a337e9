"""Drawing on other cores. Matplotlib holds the GIL, and a new interpreter would take longer than the drawing.

Only Linux can fork safely. Elsewhere, and for whatever a forked copy fails to do, the work is done in this process,
so that its errors are raised here.
"""

import multiprocessing
import signal
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor, Future, ProcessPoolExecutor
from contextlib import ExitStack, suppress

import torch

from ndmd_fast.host import silenced

Task = Callable[[], str | None]
_LONGEST_SECONDS = 120  # a copy that inherited a held lock would hang, and one whose parent was killed would wait
_MOST_PROCESSES = 4  # the longest picture takes about a quarter of the time of them all
_inherited: list[Task] = []


def side_by_side(tasks: Sequence[Task]) -> list[str | None]:
    """The text that each task gives. A process takes the next when it is free, so put long ones first."""
    count, futures = min(torch.get_num_threads(), _MOST_PROCESSES, len(tasks)), dict[int, Future[str | None]]()
    with ExitStack() as stack:
        if count > 1 and sys.platform == "linux" and not multiprocessing.current_process().daemon:
            with suppress(OSError, BrokenExecutor), silenced(DeprecationWarning):  # our other threads are asleep
                pool = ProcessPoolExecutor(count, multiprocessing.get_context("fork"), _begin, (tasks,))
                stack.callback(pool.shutdown, cancel_futures=True)
                futures.update((number, pool.submit(_run, number)) for number in range(len(tasks)))
        done = {number: future.result() for number, future in futures.items() if not future.exception()}
    return [done[number] if number in done else task() for number, task in enumerate(tasks)]


def _begin(tasks: Sequence[Task]) -> None:
    _inherited[:] = tasks
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # so that a file under way is finished
    signal.alarm(_LONGEST_SECONDS)
    torch.set_num_threads(1)


def _run(number: int) -> str | None:
    signal.alarm(_LONGEST_SECONDS)
    return _inherited[number]()
