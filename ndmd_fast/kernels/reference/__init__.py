"""The plain-torch twin of every kernel: any device, float32 or float64, and the definition of the signatures.

A `prepare_*` function turns checked NumPy geometry into a back end's own tables, once. The other functions take
contiguous tensors, return new ones, record no gradient and never wait for a GPU. They conjugate physically, because
torch ignores a lazy conjugate inside a custom operator that runs under a dispatch mode, as in torch.compile.
"""

import torch

from ndmd_fast.kernels.reference.fourier import (
    modal_backward,
    modal_forward,
    nudft_backward,
    nudft_forward,
    prepare_fourier,
)
from ndmd_fast.kernels.reference.gains import prepare_gains, solve_gains
from ndmd_fast.kernels.reference.synthesis import prepare_samples, samples_backward, samples_forward

__all__ = [
    "describe",
    "modal_backward",
    "modal_forward",
    "nudft_backward",
    "nudft_forward",
    "prepare_fourier",
    "prepare_gains",
    "prepare_samples",
    "samples_backward",
    "samples_forward",
    "solve_gains",
    "unavailable",
]


def unavailable(device: torch.device) -> str | None:
    """Why these kernels cannot run on `device`, or None if they can."""
    return None


def describe() -> str:
    """A few words on what would run."""
    return f"plain torch {torch.__version__}"
