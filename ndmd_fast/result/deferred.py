"""Fields that are built when they are first read."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar, cast

T = TypeVar("T")


class Deferred(Generic[T]):
    """A dataclass field that takes a value, or a function that makes it.

    The first xarray object of a process imports dask, CuPy and the like if they are installed. That can take longer
    than a fit, so a fit makes none.
    """

    def __init__(self, *, optional: bool = False):
        self._optional = optional

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, instance: Any, owner: type | None = None) -> T:
        if instance is None:
            if self._optional:
                return cast(T, None)
            raise AttributeError(self._name)  # tells the dataclass that there is no default
        stored = vars(instance)
        if callable(stored[self._name]):
            stored[self._name] = stored[self._name]()
        return stored[self._name]

    def __set__(self, instance: Any, value: T | Callable[[], T]) -> None:
        vars(instance)[self._name] = value
