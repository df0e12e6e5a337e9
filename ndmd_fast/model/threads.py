"""Keeping NumPy's linear algebra on one thread."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache, partial

from threadpoolctl import LibController, ThreadpoolController

from ndmd_fast.host import borrowed

_SETTERS = [f"{prefix}openblas_set_num_threads{suffix}" for prefix in ("", "scipy_") for suffix in ("", "64_")]


@cache
def _libraries(scipy_too: bool) -> ThreadpoolController:
    if scipy_too:
        import scipy.linalg  # noqa: F401 (it loads a library of its own, which must be there to be found)

    return ThreadpoolController().select(internal_api="openblas").select(threading_layer="pthreads")


@contextmanager
def _limited(library: LibController) -> Iterator[None]:
    """threadpoolctl's own limit can be lifted only by the thread that set it."""
    set_threads = next((getattr(library.dynlib, name) for name in _SETTERS if hasattr(library.dynlib, name)), int)
    before = library.get_num_threads()
    set_threads(1)
    try:
        yield
    finally:
        set_threads(before)


@contextmanager
def one_blas_thread(*, scipy_too: bool = True) -> Iterator[None]:
    """For many small matrices. More threads gain little there, and wait for each other if the machine is busy.

    OpenBLAS has one count for the whole process.
    """
    with ExitStack() as stack:
        for library in _libraries(scipy_too).lib_controllers:
            stack.enter_context(borrowed(library.filepath, partial(_limited, library)))
        yield
