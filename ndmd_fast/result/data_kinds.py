"""The kinds of data that a result can hold. Their names are part of the file format."""

from typing import Any

import ndmd_fast

_CLASS_NAMES = {"visibilities": "Visibilities", "samples": "Samples", "measurements": "Measurements"}


def class_of(kind: str) -> Any:
    return getattr(ndmd_fast, _CLASS_NAMES[kind])


def kind_of(data: object) -> str | None:
    names = [base.__name__ for base in type(data).__mro__ if base.__module__.startswith("ndmd_fast.")]
    return next((kind for kind, name in _CLASS_NAMES.items() if name in names), None)
