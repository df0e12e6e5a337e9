"""Keeping the caller's default device out of a fit and its result."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

import torch


@contextmanager
def default_device_cpu() -> Iterator[None]:
    """Undo the caller's `torch.set_default_device`. Only where needed, since the override slows every torch call."""
    with nullcontext() if torch.empty(0).is_cpu else torch.device("cpu"):
        yield
