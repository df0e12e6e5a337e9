"""Triton kernels for synthesis and the Fourier transform, with the signatures of `kernels.reference`.

`movie` has those of the sampler, and `networks` those that train the paper's networks.
They have run in Triton's interpreter and been compiled for sm_80, sm_89 and sm_90, but not yet run on a GPU.
"""

from ndmd_fast.kernels.triton.fourier import (
    modal_backward,
    modal_forward,
    nudft_backward,
    nudft_forward,
    prepare_fourier,
)
from ndmd_fast.kernels.triton.launch import describe, unavailable
from ndmd_fast.kernels.triton.synthesis import prepare_samples, samples_backward, samples_forward

__all__ = [
    "describe",
    "modal_backward",
    "modal_forward",
    "nudft_backward",
    "nudft_forward",
    "prepare_fourier",
    "prepare_samples",
    "samples_backward",
    "samples_forward",
    "unavailable",
]
