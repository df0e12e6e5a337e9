"""How many threads a compiled CPU kernel may use. Its result is the same for any number."""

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
