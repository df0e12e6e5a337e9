"""How many threads torch and the compiled CPU kernels may use. A kernel's result is the same for any number."""

import ctypes
import multiprocessing
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache

import torch
from threadpoolctl import ThreadpoolController

_own = threading.local()
_IMPORTED_BY = os.getpid()


def kernel_threads() -> int:
    """As many as torch uses, unless this thread is `counting` them otherwise."""
    return (getattr(_own, "count", None) or torch.get_num_threads)()


def is_forked() -> bool:
    """A forked process has none of its parent's OpenMP threads, and torch would wait for them for ever."""
    by_pool = multiprocessing.parent_process() and multiprocessing.get_start_method(allow_none=True) == "fork"
    return bool(by_pool) or os.getpid() != _IMPORTED_BY


@contextmanager
def counting(count: Callable[[], int]) -> Iterator[None]:
    before, _own.count = getattr(_own, "count", None), count
    try:
        yield
    finally:
        _own.count = before


@contextmanager
def torch_on_one_thread(when: bool = True) -> Iterator[None]:
    """For many small steps of the calling thread; the kernels keep their threads.

    Torch's wait for each other after every operation. That gains little, and on a busy machine it costs severalfold.
    `torch.set_num_threads` would also set the default for new threads, so OpenMP and MKL are told directly.
    """
    if not when or (threads := torch.get_num_threads()) == 1:
        yield
        return
    openmp, set_mkl_threads = _runtimes()
    before = set_mkl_threads(1)
    try:
        with openmp.limit(limits=1), counting(lambda: threads):
            yield
    finally:
        set_mkl_threads(before)


@cache
def _runtimes() -> tuple[ThreadpoolController, Callable[[int], int]]:
    """MKL, if torch has it, is linked into torch's own library, where threadpoolctl does not look."""
    set_mkl_threads = getattr(ctypes.CDLL(torch._C.__file__), "MKL_Set_Num_Threads_Local", int)
    return ThreadpoolController().select(user_api="openmp"), set_mkl_threads
