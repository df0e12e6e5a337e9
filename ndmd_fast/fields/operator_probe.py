"""Getting to know a user's operator: whether it works, whether it is linear, and the size of the movie behind it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ndmd_fast.data.measurements import Measurements
from ndmd_fast.errors import InputError
from ndmd_fast.fields.operator_likelihood import Tangent


def as_real(values: np.ndarray) -> np.ndarray:
    """Flat; a complex value becomes its two parts, side by side."""
    return np.ascontiguousarray(values).ravel().view(float)


def runs_on(data: Measurements, device: torch.device) -> bool:
    dtype = torch.complex64 if data.channel_names else torch.float32
    frames = torch.ones((len(data.time), *data.shape), device=device, requires_grad=True, dtype=dtype)
    try:
        return data.operator is not None and bool(data.operator(frames.clone()).device == device)
    except Exception:  # the user's code may raise anything
        return False


class Instrument:
    """The operator as a function from frames (T, ny, nx) to real numbers (N,), in the order of `value`.

    A complex frame is held as its real part above its imaginary part: (T, 2 ny, nx).
    """

    def __init__(self, data: Measurements, measured: np.ndarray, device: torch.device) -> None:
        """`measured` picks the entries of `data.value` to keep."""
        self.data, self.device, self.is_complex = data, device, np.iscomplexobj(data.value)
        self.gradient_factor = 1.0  # puts right a backward pass of the wrong size
        self.movie_shape = (len(data.time), data.shape[0] * (len(data.channel_names) or 1), data.shape[1])
        self.initial = data.initial
        if data.channel_names and data.initial is not None:
            self.initial = np.r_[data.initial.real, data.initial.imag]
        self._rows = None if measured.all() else torch.tensor(np.flatnonzero(measured), device=device)
        self.values = as_real(data.value[measured])
        self.sigma = None if data.sigma is None else np.repeat(data.sigma[measured], 1 + self.is_complex)

    def __call__(self, frames: Tensor) -> Tensor:
        output = self.raw(frames).flatten()
        output = output if self._rows is None else output.index_select(0, self._rows)
        return (torch.view_as_real(output.resolve_conj()).flatten() if self.is_complex else output).float()

    def raw(self, frames: Tensor) -> Tensor:
        if self.data.operator is None:
            raise InputError(
                "these measurements have no operator, which a result file cannot hold, nor always another process; "
                "give it again with dataclasses.replace(data, operator=...)"
            )
        if self.gradient_factor != 1 and frames.requires_grad:
            frames = frames.detach() + self.gradient_factor * (frames - frames.detach())
        # A copy, since the operator may work in place.
        frames = torch.complex(*frames.chunk(2, dim=1)) if self.data.channel_names else frames.clone()
        output = self.data.operator(frames)
        if not isinstance(output, Tensor):
            raise InputError(f"the operator returned {type(output).__name__}; it must return one torch tensor")
        if (tuple(output.shape) or (1,)) != self.data.value.shape:
            raise InputError(
                f"the operator turns frames of shape {tuple(frames.shape)} into shape {tuple(output.shape)}, "
                f"but value has shape {self.data.value.shape}"
            )
        if output.is_complex() != self.is_complex:
            kinds = ("real", "complex")
            raise InputError(
                f"the operator returns {kinds[output.is_complex()]} numbers, but value is {kinds[self.is_complex]}"
            )
        return output

    def check(self) -> None:
        with torch.enable_grad():
            try:
                output = self(torch.ones(self.movie_shape, device=self.device, requires_grad=True, dtype=torch.float32))
            except InputError:
                raise
            except (RuntimeError, TypeError, ValueError, IndexError) as error:
                raise InputError(
                    f"the operator failed on a {'complex64' if self.data.channel_names else 'float32'} torch tensor of "
                    f"shape {(len(self.data.time), *self.data.shape)} on {self.device}, with gradients on: {error}"
                ) from error
        if not output.requires_grad:
            raise InputError(
                "the operator is not differentiable: write it in torch, without .detach(), .numpy() or torch.no_grad()"
            )


@dataclass(frozen=True)
class Scales:
    """Frames are `offset + scale * model`; the likelihood's measurements are the user's over `unit`."""

    offset: float
    scale: float
    unit: float
    linear: bool
    initial: np.ndarray | None  # a frame, in the model's units


@torch.no_grad()
def find_scales(instrument: Instrument) -> Scales:
    """Units in which the movie and the measurements are of order one."""
    device = instrument.device
    values = torch.tensor(instrument.values, device=device)
    sigma = instrument.sigma
    weights = 1.0 if sigma is None else torch.tensor(np.median(sigma) / sigma, device=device)
    ripple = (
        torch.rand(instrument.movie_shape, generator=torch.Generator().manual_seed(0), dtype=torch.float32).to(device)
        - 0.5
    )

    def misfit(frames: Tensor) -> float:
        return float((weights * (values - instrument(frames))).square().mean().sqrt().nan_to_num(np.inf, np.inf))

    def step_size(frames: Tensor) -> float:
        """The rms of the best step along the gradient from `frames`."""
        tangent = Tangent(instrument, frames)
        residual = weights * (values - tangent.value)
        direction = tangent.pull((weights * residual / residual.abs().max()).float().nan_to_num()).double()
        direction = (direction / direction.square().mean().sqrt()).float().nan_to_num()
        response = weights * tangent.push(direction).double()
        return abs(float(((response @ residual) / (response @ response)).nan_to_num(0, 0, 0)))

    zero = torch.zeros_like(ripple)
    size = (step_size(zero) if np.isfinite(misfit(zero)) else 0) or 1.0
    if _is_linear(instrument, size * ripple):
        return Scales(0.0, size, misfit(zero) or 1.0, True, None)

    if instrument.initial is None:
        # Ripples, so that an operator that is blind to constants still shows how bright the frames must be.
        levels = [sign * 10.0**power for sign in (1, -1) for power in np.arange(-12, 12.1, 0.25)]
        misfits = np.array([misfit(level * (1 + 0.1 * ripple)) for level in levels])
        first = np.full(instrument.movie_shape[1:], levels[int(np.argmax(misfits <= misfits.min() * (1 + 1e-6)))])
    else:
        first = instrument.initial
    frames = zero + torch.tensor(first, dtype=torch.float32, device=device)
    if not np.isfinite(misfit(frames)):
        raise InputError(
            "the operator gives NaN or infinity where the fit would start; "
            "pass initial=, a number or a frame at which it is finite"
        )
    offset = float(first.mean())
    scale = max(step_size(frames), float(first.std()), 0.1 * abs(offset)) or 1.0
    return Scales(offset, scale, misfit(frames) or 1.0, False, (first - offset) / scale if np.ptp(first) else None)


def _is_linear(instrument: Instrument, frames: Tensor) -> bool:
    """Whether the response is straight, over both signs and well beyond the size of `frames`."""
    origin = instrument(0 * frames)
    first, second = 4 * frames, 20 * (frames.flip(0, 1, 2) + frames.abs().max())
    parts = [instrument(movie) - origin for movie in (first, second, first - second)]
    return bool((parts[0] - parts[1] - parts[2]).double().norm() <= 2e-5 * (parts[1].double().norm() + origin.norm()))
