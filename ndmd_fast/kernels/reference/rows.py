"""Station gains on rows of visibilities, and what a linear solve needs of them. Results are float64."""

from typing import NamedTuple

import torch
from torch import Tensor


class RowGains(NamedTuple):
    """A row's gain is g₁ g₂*, for the two stations of its baseline in its frame."""

    logs: Tensor  # (T, S) complex
    baselines: Tensor  # (N, 2)
    frame_offsets: Tensor  # (T + 1,)


def with_gains(values: Tensor, gains: RowGains) -> Tensor:
    first, second = _at_both_ends(gains.logs.exp(), gains)
    return values * first * second.conj()


def turned_rows(
    model: Tensor, observed: Tensor, errors: Tensor, gains: RowGains, bound: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The turn and the target of `TurnedRows`, and the strength of `StationTerms`, about these gains and this model.

    Each row is turned to make the model real: amplitudes then move its real part, and phases its imaginary part.
    Priors pull towards no gain at all. A phase that is not `bound` (S,) is pulled towards its present value.
    """
    model, (first, second) = model.to(torch.complex128), _at_both_ends(gains.logs.exp(), gains)
    gain, size = first * second.conj(), model.abs()
    weight = gain.abs() / errors
    turn, strength = weight * (model.conj() / size).where(size > 0, 1), weight * size
    first, second = _at_both_ends(torch.complex(gains.logs.real, gains.logs.imag * bound), gains)
    return turn, turn * observed / gain + strength * (first + second.conj()), strength


def misfit(measured: Tensor, observed: Tensor, sigma: Tensor, floor: float) -> float:
    """χ², with the floor added to σ in quadrature."""
    squares = torch.view_as_real(measured - observed).square_()
    return float((squares.T @ (sigma**2 + floor**2).reciprocal_()).sum())


def _at_both_ends(table: Tensor, gains: RowGains) -> tuple[Tensor, ...]:
    frame = torch.repeat_interleave(gains.frame_offsets.diff(), output_size=len(gains.baselines))
    return table.take(gains.baselines.T + frame * table.shape[1]).unbind()
