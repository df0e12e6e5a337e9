"""How many threads torch and the compiled CPU kernels may use. A kernel's result is the same for any number."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import torch

_own = threading.local()


def kernel_threads() -> int:
    """As many as torch uses, unless this thread is `counting` them otherwise."""
    return (getattr(_own, "count", None) or torch.get_num_threads)()


@contextmanager
def counting(count: Callable[[], int]) -> Iterator[None]:
    before, _own.count = getattr(_own, "count", None), count
    try:
        yield
    finally:
        _own.count = before


@contextmanager
def torch_on_one_thread(when: bool = True) -> Iterator[None]:
    """For many small steps; the kernels keep their threads.

    Torch's wait for each other after every operation. That gains little, and on a busy machine it costs severalfold.
    """
    if not when or (threads := torch.get_num_threads()) == 1:
        yield
        return
    torch.set_num_threads(1)
    try:
        with counting(lambda: threads):
            yield
    finally:
        torch.set_num_threads(threads)
