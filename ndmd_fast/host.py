"""Settings that belong to the whole process, borrowed so that the program around us gets them back as they were."""

import os
import threading
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from contextvars import ContextVar

_lock = threading.Lock()
_borrowers: Counter[str] = Counter()
_ways_back: dict[str, ExitStack] = {}
_silent: ContextVar[tuple[type[Warning], ...]] = ContextVar("silent", default=())

if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release)


@contextmanager
def borrowed(name: str, setting: Callable[[], AbstractContextManager[object]]) -> Iterator[None]:
    """The first thread in enters `setting`, and the last one out leaves it. Else one would restore another's value."""
    with _lock:
        if not _borrowers[name]:
            _ways_back[name] = ExitStack()
            _ways_back[name].enter_context(setting())
        _borrowers[name] += 1
    try:
        yield
    finally:
        with _lock:
            _borrowers[name] -= 1
            if not _borrowers[name]:
                _ways_back.pop(name).close()


class _ForThisThread(type):
    def __subclasscheck__(cls, category: type) -> bool:
        return issubclass(category, _silent.get())


class _Silenced(Warning, metaclass=_ForThisThread):
    """In a filter, it stands for the categories that the thread which warns has silenced."""


@contextmanager
def silenced(category: type[Warning] = Warning) -> Iterator[None]:
    """Ignore this thread's warnings. `catch_warnings` ignores every thread's, and for good if two of them overlap."""
    warnings.simplefilter("ignore", _Silenced)
    token = _silent.set((*_silent.get(), category))
    try:
        yield
    finally:
        _silent.reset(token)
