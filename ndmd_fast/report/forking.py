"""Drawing on a second core. Matplotlib holds the GIL, and a new interpreter would take longer than the pictures."""

import os
import signal
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import torch

_LONGEST_SECONDS = 120  # a copy that inherited a held lock would hang


@contextmanager
def meanwhile(task: Callable[[], None]) -> Iterator[None]:
    """Run a task that only writes files, beside the block. It is run here instead if a forked copy cannot do it."""
    child = _forked(task) if sys.platform == "linux" and torch.get_num_threads() > 1 else None
    try:
        yield
    except BaseException:
        if child:
            os.kill(child, signal.SIGINT)  # so that it removes its unfinished file
        raise
    finally:
        done = child and os.waitpid(child, 0)[1] == 0
    if not done:
        task()


def _forked(task: Callable[[], None]) -> int | None:
    try:
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):  # our other threads are asleep
            child = os.fork()
    except OSError:
        return None
    if child:
        return child
    status = 1
    try:
        signal.alarm(_LONGEST_SECONDS)
        torch.set_num_threads(1)  # a copy has none of OpenMP's threads, and would wait for them
        task()
        status = 0
    finally:
        os._exit(status)
