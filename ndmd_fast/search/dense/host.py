"""Small tables are worked on in NumPy. Torch would hand over the GIL for each step, and wait to get it back."""

import numpy as np
import torch
from torch import Tensor


def host(values: Tensor) -> np.ndarray:
    return values.numpy(force=True)


def placed(table: np.ndarray, beside: Tensor) -> Tensor:
    """On the device of `beside`. On the CPU it shares the table's memory."""
    tensor = torch.from_numpy(table)
    return tensor if beside.is_cpu else tensor.to(beside.device)


def copied(table: np.ndarray, like: Tensor) -> Tensor:
    """Of the type and on the device of `like`. A copy is always aligned alike, so BLAS always rounds it alike."""
    return torch.from_numpy(table).to(like, copy=True)
