"""Independent fits side by side. Their steps are too small for one of them to keep several cores busy."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from typing import TypeVar

import torch

from ndmd_fast.kernels.threads import counting, kernel_threads, torch_on_one_thread

T = TypeVar("T")


def side_by_side(tasks: Sequence[Callable[[Callable[[], None]], T]]) -> list[T]:
    """Each task gets a function to call now and then, which ends it once its result is not wanted, as after Ctrl-C."""
    abandoned = threading.Event()

    def check() -> None:
        if abandoned.is_set():
            raise CancelledError

    def run(task: Callable[[Callable[[], None]], T]) -> T:
        with torch.no_grad(), torch_on_one_thread(), counting(lambda: 1):
            return task(check)

    if (threads := min(kernel_threads(), len(tasks))) == 1:
        return [task(check) for task in tasks]
    with ThreadPoolExecutor(threads, "ndmd") as pool:
        try:
            return list(pool.map(run, tasks))
        finally:
            abandoned.set()
