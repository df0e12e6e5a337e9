"""The compiled twins of `kernels.reference.rows`."""

import torch
from torch import Tensor

from ndmd_fast.kernels import cpu
from ndmd_fast.kernels.reference.rows import RowGains
from ndmd_fast.kernels.threads import kernel_threads


def with_gains(values: Tensor, gains: RowGains) -> Tensor:
    values, gains, out = _complex(values), _dense(gains), torch.empty(len(values), dtype=torch.complex128)
    cpu.level.with_gains(_rows_at(values), _gains_at(gains), out.data_ptr(), kernel_threads())
    return out


def turned_rows(
    model: Tensor, observed: Tensor, errors: Tensor, gains: RowGains, bound: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    model, gains, bound = _complex(model), _dense(gains), bound.contiguous()
    data = _complex(observed, torch.complex128), cpu.doubles(errors)
    turn, target, strength = out = [torch.empty_like(data[k]) for k in (0, 0, 1)]
    given = _rows_at(model), *map(Tensor.data_ptr, data), _gains_at(gains), bound.data_ptr()
    cpu.level.turned_rows(*given, tuple(map(Tensor.data_ptr, out)), kernel_threads())
    return turn, target, strength


def misfit(measured: Tensor, observed: Tensor, sigma: Tensor, floor: float) -> float:
    measured, observed, sigma = _complex(measured), _complex(observed, torch.complex128), cpu.doubles(sigma)
    return float(cpu.level.misfit(_rows_at(measured), observed.data_ptr(), sigma.data_ptr(), len(sigma), floor))


def _complex(values: Tensor, other: torch.dtype = torch.complex64) -> Tensor:
    """Dense, and of complex128 unless it is of the `other` type."""
    if values.dtype not in (other, torch.complex128) or values.is_conj() or values.is_neg():
        values = values.to(torch.complex128).resolve_conj().resolve_neg()
    return values.contiguous()


def _dense(gains: RowGains) -> RowGains:
    return RowGains(_complex(gains.logs, torch.complex128), *map(Tensor.contiguous, gains[1:]))


def _rows_at(values: Tensor) -> tuple[int, bool]:
    return values.data_ptr(), values.dtype is torch.complex128


def _gains_at(gains: RowGains) -> tuple[int, ...]:
    return *map(Tensor.data_ptr, gains), *gains.logs.shape
