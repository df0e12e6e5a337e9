"""Short cuts for a command that has its process to itself. Starting and ending take longer than a small fit."""

import atexit
import gc
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import NoReturn

_is_ours = False


def run_alone(command: Callable[[], int]) -> NoReturn:
    """Run a command as all that this process does, and exit with its status."""
    global _is_ours
    _is_ours, status = True, None

    @atexit.register  # before any library's, so it runs after them, and after all threads have ended
    def leave() -> None:
        """All that is left is to take the modules apart. If output is stuck, Python does so, and reports it."""
        gc.freeze()
        if status is not None:
            with suppress(OSError, ValueError, AttributeError):
                sys.stdout.flush()
                sys.stderr.flush()
                os._exit(status)

    gc.set_threshold(100_000)
    status = command()
    sys.exit(status)


@contextmanager
def importing() -> Iterator[None]:
    """Imports make half a million lasting objects, which the garbage collector would walk again and again."""
    if not _is_ours:
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def do_without(package: str) -> None:
    """Treat a package as absent, unless it is loaded. xarray imports Dask and CuPy just to learn their array types."""
    if _is_ours:
        sys.modules.setdefault(package, None)  # type: ignore[arg-type]
