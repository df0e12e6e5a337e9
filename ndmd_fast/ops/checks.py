"""Checks of the kernels' arguments. They read shapes and types only, so they never wait for a GPU."""

import torch
from torch import Tensor

from ndmd_fast.errors import InputError

REAL = (torch.float32, torch.float64)
COMPLEX = (torch.complex64, torch.complex128)


def check_tensor(
    name: str, tensor: Tensor, shape: tuple[int | None, ...], dtypes: tuple[torch.dtype, ...], device: torch.device
) -> None:
    """Refuse a tensor of another shape, type or device. None in `shape` allows any length but zero."""
    if not isinstance(tensor, Tensor):
        raise InputError(f"{name} must be a torch tensor, not {type(tensor).__name__}")
    found = tensor.shape
    if found != shape and (
        len(found) != len(shape)
        or any(size == 0 if wanted is None else size != wanted for size, wanted in zip(found, shape, strict=True))
    ):
        expected = ", ".join("1 or more" if wanted is None else str(wanted) for wanted in shape)
        raise InputError(f"{name} has shape {tuple(found)}, but must have shape ({expected})")
    if tensor.dtype not in dtypes:
        raise InputError(f"{name} is {tensor.dtype}; convert it to {' or '.join(map(str, dtypes))}")
    if tensor.device != device:
        raise InputError(f"{name} is on {tensor.device}; move it to {device}, where the other arguments are")
