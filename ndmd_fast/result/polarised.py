"""Stokes Q and U: NeuralDMD models whose first modes have the spectrum of Stokes I."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from ndmd_fast.errors import InputError
from ndmd_fast.model import Channel


def held_under_total(total: Tensor, q: Tensor, u: Tensor, stokes: str) -> Tensor:
    """Q or U, with Q + iU shortened wherever it would outshine I. No draw does, but its finite sum of modes may."""
    size, total = torch.hypot(q, u), total.clamp_min(0)
    return (q if stokes == "Q" else u) * torch.where(size > total, total / size, 1)


def require_stokes(stokes: Any, polarisation: Mapping[str, Channel] | None) -> None:
    if not isinstance(stokes, str) or stokes not in ("I", "Q", "U"):
        raise InputError(f"stokes must be 'I', 'Q' or 'U', one at a time, not {stokes!r}")
    if stokes != "I" and polarisation is None:
        raise InputError(f"this result has no Stokes {stokes}; fit visibilities with cross hands, with stokes='IQU'")
