"""Keeping a fit apart from the caller's torch settings."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch

from ndmd_fast.result.insulation import insulated


@contextmanager
def isolated_torch() -> Iterator[None]:
    """Gradients on and no autocast, for the calling thread alone.

    The default dtype and the global generator belong to the whole process, so a fit neither sets nor relies on them:
    a tensor that is made from nothing or from integers names its dtype, and a draw names its generator.
    """
    with (
        insulated(),
        torch.inference_mode(False),
        torch.enable_grad(),
        torch.autocast("cpu", enabled=False),
        torch.autocast("cuda" if torch.cuda.is_available() else "cpu", enabled=False),
    ):
        yield
