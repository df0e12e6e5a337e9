"""From the search's coefficients to a NeuralDMD model and its posterior draws."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch

from ndmd_fast.inference.matrix_free.problem import lattice_axis
from ndmd_fast.inference.matrix_free.search import Choice
from ndmd_fast.inference.matrix_free.solver import Solver
from ndmd_fast.model import DirectSpectrum, LatticeModes, NeuralDMD, Posterior

_DRAW_VALUES = 6_000_000  # Keeps the draws in a result file to 24 MB.
_DRAW_WORK = 40_000_000  # Values touched over all iterations: about two seconds.
_FEWEST_DRAWS = 8


def to_model(choice: Choice, spare: int) -> NeuralDMD:
    """The solution on the lattice, with its bank continued by the learned spectrum, and `spare` empty modes."""
    solver, basis = choice.solver, choice.solver.basis
    mixing, _, bank_fade = basis.continuation(_temporal_variance(solver))
    values = _model_rows(np.pad(mixing, [(0, 2 * spare), (0, 0)]), solver.problem.space.to_lattice(solver.mean))
    rates = np.pad(basis.rates, (0, spare))
    spectrum = DirectSpectrum.from_values(rates.real.copy(), rates.imag.copy())
    fade = np.concatenate([choice.fade, np.full(len(basis.bank), bank_fade), np.zeros(spare)])
    return NeuralDMD(LatticeModes.from_values(values), spectrum, torch.as_tensor(fade)).to(solver.problem.device)


def to_posterior(choice: Choice, model: NeuralDMD, most: int, advance: Callable[[], None]) -> Posterior | None:
    """Up to `most` draws. Each costs a solve and a model's room, so large fits get fewer, on fewer pixels."""
    if not most:
        return None
    solver, basis, rng = choice.solver, choice.solver.basis, np.random.default_rng(choice.solver.seed)
    rows, lattice = 1 + 2 * len(model.fade), solver.problem.space.lattice
    draws = _draw(solver, min(most, max(_FEWEST_DRAWS, _DRAW_VALUES // (rows * 1024))), advance)
    count = len(draws)
    shrink = min(1, np.sqrt(_DRAW_VALUES / (count * rows * np.prod(lattice))))
    shape = (max(1, round(shrink * lattice[0])), max(1, round(shrink * lattice[1])))
    *fields, fitted = solver.problem.space.deviations(solver.mean, torch.cat([draws, solver.mean[None]]), shape, rng)
    variance = _temporal_variance(solver)
    mixing, unseen, _ = basis.continuation(variance)
    modes = torch.stack([_model_rows(mixing, field) for field in fields])
    if unseen.size:
        # What no observed time constrains (gaps, and the forecast) is drawn from the fit's own patterns.
        patterns = fitted[basis.sharp :]
        for draw in modes:
            blend = rng.standard_normal((unseen.shape[1], len(patterns))) / np.sqrt(2 * variance[basis.sharp :].sum())
            draw += _model_rows(unseen @ blend, patterns)

    modes = torch.nn.functional.pad(modes, (0, 0, 0, 0, 0, rows - len(mixing)))
    rates = np.zeros((count, len(model.fade)), complex)
    errors = choice.rate_errors.real * (basis.lines.real < 0) + 1j * choice.rate_errors.imag
    rates[:, : len(errors)] = (rng.standard_normal((count, 2 * len(errors))) * errors.view(float)).view(complex)
    _pivot_lines(modes, model, rates[:, : len(errors)])
    return Posterior(modes, torch.as_tensor(rates.imag.copy()), torch.as_tensor(rates.real.copy()))


def _draw(solver: Solver, most: int, advance: Callable[[], None]) -> torch.Tensor:
    size = len(solver.used) + solver.mean.numel() + len(solver.dynamics) * solver.mean[0].numel() // 2
    draws: list[torch.Tensor] = []
    while len(draws) < most and (len(draws) < _FEWEST_DRAWS or solver.iterations * size < _DRAW_WORK):
        draws.append(solver.draw(iterations=30 if solver.mean.numel() < 500_000 else 15))
        advance()
    return torch.stack(draws)


@torch.no_grad()
def _pivot_lines(draws: torch.Tensor, model: NeuralDMD, rate_changes: np.ndarray) -> None:
    """Turn each line's mode so that a changed rate leaves the middle of the window, which the data pin, as it was."""
    lines = slice(1, 1 + 2 * rate_changes.shape[1])
    y, x = (torch.as_tensor(lattice_axis(size), device=draws.device) for size in draws.shape[2:])
    fitted = model.modes.on_grid(x, y)[lines]
    turn = torch.as_tensor(np.expm1(-0.5 * rate_changes), dtype=torch.complex64, device=draws.device)
    change = turn[:, :, None, None] * torch.complex(fitted[::2], fitted[1::2])
    draws[:, lines] += torch.stack([change.real, change.imag], dim=2).flatten(1, 2)


def _temporal_variance(solver: Solver) -> np.ndarray:
    return solver.prior_scale().square().sum((1, 2)).double().cpu().numpy()


def _model_rows(mixing: np.ndarray, fields: torch.Tensor) -> torch.Tensor:
    """Fields (J, ny, nx) of the basis as the model's rows, whose dynamics are 1, 2 cos, −2 sin, ..."""
    factors = np.r_[1, np.tile([0.5, -0.5], len(mixing) // 2)]
    return torch.tensordot(fields.new_tensor(factors[:, None] * mixing), fields, 1)
