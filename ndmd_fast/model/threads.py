"""Keeping NumPy's linear algebra on one thread."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any


@cache
def _controller(scipy_too: bool) -> Any:
    if scipy_too:
        import scipy.linalg  # noqa: F401 (it loads a library of its own, which must be there to be found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(internal_api="openblas")


@contextmanager
def one_blas_thread(*, scipy_too: bool = True) -> Iterator[None]:
    """For many small matrices. More threads gain little there, and wait for each other if the machine is busy."""
    with _controller(scipy_too).limit(limits=1):
        yield
