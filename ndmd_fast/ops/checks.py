"""Checks of the kernels' arguments. They read shapes and types only, so they never wait for a GPU."""

from typing import Any

import torch
from torch import Tensor

from ndmd_fast.errors import InputError

REAL = (torch.float32, torch.float64)
COMPLEX = (torch.complex64, torch.complex128)


def as_tensor(name: str, array: Any) -> Tensor:
    """A tensor as it is, or a view of another library's array, such as CuPy's."""
    if isinstance(array, Tensor):
        return array
    if not hasattr(array, "__dlpack__"):
        raise InputError(f"{name} must be a torch tensor or an array that supports DLPack, not {type(array).__name__}")
    # torch has no negative strides, and some releases abort the process on being handed them.
    backwards = any(stride < 0 for stride in getattr(array, "strides", ()))
    return torch.from_dlpack(array.copy() if backwards else array)


def check_tensor(
    name: str, array: Any, shape: tuple[int | None, ...], dtypes: tuple[torch.dtype, ...], device: torch.device
) -> Tensor:
    """Refuse an array of another shape, type or device. None in `shape` allows any length but zero."""
    tensor = array if type(array) is Tensor else as_tensor(name, array)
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
    return tensor
