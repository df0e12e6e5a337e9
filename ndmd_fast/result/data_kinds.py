"""The kinds of data that a result can hold. Their names are part of the file format."""

from typing import Any

from ndmd_fast.data import Samples, Visibilities
from ndmd_fast.data.measurements import Measurements

_CLASSES = {"visibilities": Visibilities, "samples": Samples, "measurements": Measurements}


def class_of(kind: str) -> Any:
    return _CLASSES[kind]


def kind_of(data: object) -> str | None:
    return next((kind for kind, data_class in _CLASSES.items() if isinstance(data, data_class)), None)
