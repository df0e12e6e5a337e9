"""Keeping the caller's default device, and a fork, from harming a fit and its result."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

import torch

from ndmd_fast.kernels.threads import is_forked, torch_on_one_thread


@contextmanager
def insulated() -> Iterator[None]:
    """The caller's `torch.set_default_device` is undone only where needed, since the override slows every call."""
    with nullcontext() if torch.empty(0).is_cpu else torch.device("cpu"), torch_on_one_thread(is_forked()):
        yield
