"""Faults of a user's operator that would otherwise spoil a fit in silence."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ndmd_fast.data.measurements import Measurements
from ndmd_fast.errors import InputError
from ndmd_fast.fields.operator_likelihood import Tangent
from ndmd_fast.fields.operator_probe import Instrument, Scales

_PROBE_LEVELS = (1e-6, 1.0, -1.0, 1e3, 1e12)
_MANY_ZEROS = 0.1
_ADJOINT_PROBES = 6
# For linear operators, and for others, whose finite differences are themselves a little off.
_SCALE_TOLERANCE, _SHAPE_TOLERANCE = (0.005, 0.25), (0.02, 0.3)
_PHASE_ITERATIONS = 8
_PHASE_GAIN = 0.85  # of the held-out squared error: what a complex still image leaves of what a real one does


@torch.no_grad()
def live_entries(data: Measurements, device: torch.device) -> np.ndarray:
    """The entries of `value` that were measured, less those that the operator sets alike whatever the frames are."""
    measured = ~np.isnan(data.value)
    instrument, generator = Instrument(data, measured, device), torch.Generator().manual_seed(0)
    instrument.check()
    first = None if instrument.initial is None else torch.tensor(instrument.initial, dtype=torch.float32)
    seen = np.full(data.value.shape, np.nan, data.value.dtype)
    changes, finite = np.zeros(seen.shape, bool), np.zeros(seen.shape, int)
    for level in (*_PROBE_LEVELS, *_PROBE_LEVELS[1:2], *(() if first is None else (first, first))):
        frames = level * (0.5 + torch.rand(instrument.movie_shape, generator=generator, dtype=torch.float32))
        try:
            output = instrument.raw(frames.to(device)).numpy(force=True).reshape(seen.shape)
        except (RuntimeError, ValueError, AssertionError):  # an operator may refuse frames far from its own range
            continue
        usable = np.isfinite(output)
        changes |= usable & (finite > 0) & (output != seen)
        seen, finite = np.where(usable, output, seen), finite + usable
        if changes[measured].all():
            break
    live = measured & (changes | (finite < 3))
    if not live.any():
        raise InputError(
            "the operator gives the same output for any frames; check its mask, and that it uses its input"
        )
    return live


def zero_warnings(data: Measurements, live: np.ndarray) -> tuple[str, ...]:
    """Noise makes a complex value that is exactly zero all but impossible."""
    if not np.iscomplexobj(data.value) or (share := np.mean(data.value[live] == 0)) < _MANY_ZEROS:
        return ()
    return (
        f"{share:.0%} of the values are exactly zero, and were fitted as measurements. "
        "If they were not measured, make them NaN, or put the mask in the operator.",
    )


@torch.no_grad()
def compare_adjoint(instrument: Instrument, scales: Scales) -> tuple[float, tuple[str, ...]]:
    """The factor that puts the size of the backward pass right, and a warning if its shape is wrong too."""
    generator, device = torch.Generator().manual_seed(0), instrument.device
    origin = torch.zeros(instrument.movie_shape, device=device, dtype=torch.float32)
    if scales.initial is not None:
        origin += torch.tensor(scales.initial, dtype=torch.float32, device=device)

    def measure(movie: Tensor) -> Tensor:
        return instrument(scales.offset + scales.scale * movie) / scales.unit

    if not scales.linear:  # off any kink that a flat frame would sit on
        origin += 0.1 * torch.rand(origin.shape, generator=generator, dtype=torch.float32).to(device)
    tangent = Tangent(measure, origin, scales.linear)

    def push(direction: Tensor) -> Tensor:
        """From the forward pass alone."""
        return (tangent.push(direction) if scales.linear else tangent.difference(direction / 4) * 4).double()

    directions = [
        torch.randn(origin.shape, generator=generator, dtype=torch.float32).to(device) for _ in range(_ADJOINT_PROBES)
    ]
    pushed = torch.stack([push(direction) for direction in directions])
    pulled = [tangent.pull(vector.float()).double() for vector in pushed]
    forward = pushed @ pushed.T
    backward = torch.stack([torch.stack([(back * each).sum() for each in directions]) for back in pulled])
    size = float(forward.trace())
    if not size > 1e-8 * float(tangent.value.double().square().sum()):
        return 1.0, ()  # too flat here to tell
    if not backward.any():
        raise InputError("the operator's gradient is zero although its output changes; check its backward pass")
    factor = size / float(backward.trace())
    # Products of independent probes are small, and their error is that of the backward pass as a matrix.
    apart = ~torch.eye(len(forward), dtype=torch.bool, device=device)
    error = float((factor * backward - forward)[apart].norm() / (forward[apart].norm() + 1e-3 * size / len(forward)))
    warnings: tuple[str, ...] = ()
    if error > _SHAPE_TOLERANCE[not scales.linear]:
        warnings = (
            f"The operator's backward pass is not the adjoint of its forward pass: the gradient is off by about "
            f"{min(error, 1):.0%}, even at its best scale. The movie may be wrong at a good χ². "
            "Use a matched pair, or write the operator in torch and let autograd give the gradient.",
        )
    return factor if abs(factor - 1) > _SCALE_TOLERANCE[not scales.linear] else 1.0, warnings


@torch.no_grad()
def phase_warnings(instrument: Instrument, residuals: np.ndarray) -> tuple[str, ...]:
    """For a linear operator: whether a complex still image explains residuals that no real one does."""
    if instrument.data.channel_names or not instrument.is_complex or len(residuals) < 200 or not residuals.any():
        return ()
    device = instrument.device
    tangent = Tangent(instrument, torch.zeros(instrument.movie_shape, device=device, dtype=torch.float32), linear=True)
    weights = 1.0 if instrument.sigma is None else np.median(instrument.sigma) / instrument.sigma[::2]
    weighted = residuals * weights
    target = torch.tensor(weighted / np.abs(weighted).max(), dtype=torch.complex128, device=device)
    weight = torch.as_tensor(weights, device=device)
    fitted = torch.tensor(np.random.default_rng(0).random(len(target)) < 0.75, device=device)

    def push(images: Tensor) -> Tensor:
        parts = (tangent.push(image.float().expand(instrument.movie_shape)).double().view(-1, 2) for image in images)
        return weight * sum(1j**turn * torch.view_as_complex(part) for turn, part in enumerate(parts))

    def pull(values: Tensor, parts: int) -> Tensor:
        turned = (torch.view_as_real(weight * fitted * values / 1j**turn).flatten().float() for turn in range(parts))
        return torch.stack([tangent.pull(vector).double().sum(0) for vector in turned])

    def least_error(parts: int) -> float:
        """Of the held-out values, along the conjugate gradients for an image of one part or two."""
        left, errors = target.clone(), [float(target[~fitted].abs().square().sum())]
        direction = gradient = pull(left, parts)
        for _ in range(_PHASE_ITERATIONS):
            change, size = push(direction), gradient.square().sum()
            left -= size / change[fitted].abs().square().sum() * change
            errors.append(float(left[~fitted].abs().square().sum()))
            gradient = pull(left, parts)
            direction = gradient + gradient.square().sum() / size * direction
        return float(np.nanmin(errors))

    if least_error(2) > _PHASE_GAIN * least_error(1):
        return ()
    return (
        "The measurements fit an image with a phase far better than a real one, but frames are real, so this movie "
        "is not its magnitude. Give the measurements dtype=complex.",
    )
