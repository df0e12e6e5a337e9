"""Free phases leave the position of each frame open, so draws are moved onto one another before they are averaged."""

import math

import torch
from torch import Tensor

_ROUNDS = 2


def smoothed_spectra(images: Tensor, width: float) -> Tensor:
    """Of images (..., n, n) after a Gaussian blur with this σ in pixels."""
    size = images.shape[-1]
    down, across = (frequencies(size, dtype=torch.float32) for frequencies in (torch.fft.fftfreq, torch.fft.rfftfreq))
    return torch.fft.rfft2(images).mul_((-2 * (math.pi * width) ** 2 * (down[:, None] ** 2 + across**2)).exp())


def moved(spectra: Tensor, shifts: Tensor) -> Tensor:
    """By (..., 2) rows and columns."""
    size = spectra.shape[-2]
    down, across = (frequencies(size, dtype=torch.float32) for frequencies in (torch.fft.fftfreq, torch.fft.rfftfreq))
    rows, columns = ((-2j * math.pi * shifts[..., k, None] * axis).exp() for k, axis in enumerate((down, across)))
    return spectra * rows[..., None] * columns[..., None, :]


def shifts_onto_mean(spectra: Tensor) -> Tensor:
    """(draw, T, 2) for movies (draw, T, n, n / 2 + 1). The mean stays where the first draw is, on average over time."""
    shifts = _best_shifts(spectra.mean(1, keepdim=True), spectra[0].mean(0))
    for _ in range(_ROUNDS):
        shifts = _best_shifts(spectra, moved(spectra, shifts).mean(0))
    return shifts


def _best_shifts(spectra: Tensor, target: Tensor) -> Tensor:
    """The peak of the cross-correlation, from a parabola through its logarithm along each axis."""
    size = spectra.shape[-2]
    match = torch.fft.irfft2(target * spectra.conj(), (size, size)).flatten(-2)
    peak = match.argmax(-1, keepdim=True)
    place, steps = torch.cat([peak // size, peak % size], -1), torch.arange(-1, 2)
    rows, columns = ((place[..., k, None] + steps) % size for k in range(2))
    near = torch.stack(
        [match.gather(-1, rows * size + place[..., 1:]), match.gather(-1, place[..., :1] * size + columns)], -2
    )
    before, middle, after = near.clamp(min=1e-30).log().unbind(-1)
    return (place + (before - after) / (2 * (before + after - 2 * middle) - 1e-9) + size / 2) % size - size / 2
