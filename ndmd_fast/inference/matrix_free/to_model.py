"""From the solver's coefficients to a NeuralDMD model and its posterior draws."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import cast

import numpy as np
import torch

from ndmd_fast.inference.continuation import Continuation, assemble, strongest_modes
from ndmd_fast.inference.matrix_free.problem import SETTINGS
from ndmd_fast.inference.matrix_free.solver import Solver
from ndmd_fast.model import LatticeModes, NeuralDMD, Posterior
from ndmd_fast.priors.separable import lattice_axis


class Converter:
    """`model` is the posterior mean on the lattice, with exactly `count` dynamic modes if that is given."""

    def __init__(self, solver: Solver, count: int | None) -> None:
        self._solver, basis = solver, solver.basis
        self._mixing = np.pad(
            basis.mixing * len(solver.functions) ** 0.5, [(0, 0), (0, len(solver.mean) - basis.sharp)]
        )
        self._unknown: np.ndarray | None = None
        fourier, omega, rows = None, np.zeros(0), self._mixing[:0]
        if basis.has_continuum:
            fourier, omega, rows = self._continued(None if count is None else count - len(basis.lines))
        lines = np.pad(basis.lines, (0, max((count or 0) - len(basis.lines) - len(omega), 0)))
        self._mixing = np.r_[np.pad(self._mixing, [(0, 2 * (len(lines) - len(basis.lines))), (0, 0)]), rows]
        modes = LatticeModes.from_values(
            self._rows(solver.problem.space.on_lattice(solver.mean, solver.problem.space.lattice))
        )
        self.model = assemble(modes, lines, omega, fourier, basis.clock).to(solver.problem.device)

    def _continued(self, most: int | None) -> tuple[Continuation, np.ndarray, np.ndarray]:
        """The Fourier basis, the frequencies that are kept, and the matrix that gives their rows."""
        solver, sharp = self._solver, self._solver.basis.sharp
        data = solver.pseudo_data(solver.basis)
        measured = (sum(data.coefficients.chunk(2)) * data.relevance.sqrt())[sharp:].flatten(1).double()
        vectors = np.linalg.eigh((measured @ measured.T).cpu().numpy())[1][:, ::-1]
        fitted = solver.mean[sharp:].flatten(1).double()
        sizes = (fitted.new_tensor(vectors.T.copy()) @ fitted).norm(dim=1).cpu().numpy() + 1e-20
        courses, clock = solver.functions[:, sharp:] @ vectors * sizes, solver.problem.clock
        oversampling = 1.5 if clock.size == len(clock.times) else 1.2
        fourier = Continuation(
            clock, courses[:, 0], solver.mean.shape[1] * int(np.prod(solver.problem.space.lattice)), oversampling, most
        )
        rows, unknown = fourier.modes(np.stack([courses, courses], axis=1), 0 * sizes)
        kept, numbers, _ = strongest_modes(np.square(rows).sum((1, 2)), most)
        rows = rows[numbers, 0]
        # The modes' own variance is a mean over their period, of which the record is only a part.
        self._unknown = np.stack([fourier.ticks, unknown * (sizes**2).sum() / (2 * (rows**2).sum() + 1e-300)])
        return fourier, fourier.omega[kept], np.pad(rows / sizes @ vectors.T, [(0, 0), (sharp, 0)])

    def posterior(self, errors: np.ndarray, most: int, advance: Callable[[], None]) -> Posterior | None:
        """Up to `most` draws. Each costs a solve and a model's room, so large fits get fewer, on fewer pixels."""
        if not most:
            return None
        solver, rng, room = self._solver, np.random.default_rng(self._solver.seed), SETTINGS.drawn_values
        rows, lattice = len(self._mixing) * solver.mean.shape[1], solver.problem.space.lattice
        draws = self._draws(min(most, max(SETTINGS.fewest_draws, room // (rows * 1024))), advance)
        shrink = min(1, np.sqrt(room / (len(draws) * rows * np.prod(lattice))))
        shape = (max(1, round(shrink * lattice[0])), max(1, round(shrink * lattice[1])))
        modes = torch.stack(list(map(self._rows, solver.problem.space.on_lattice(draws, shape))))
        normal = rng.standard_normal((len(draws), 2 * len(errors)))
        changes = (normal / np.sqrt(np.mean(normal**2, axis=0)) * errors.view(float)).view(complex)
        self._pivot_lines(modes, changes)
        changes = np.pad(changes, [(0, 0), (0, len(self.model.fade) - len(errors))])
        alpha, omega = (torch.tensor(part) for part in (changes.real, changes.imag))
        unknown = None if self._unknown is None else torch.tensor(self._unknown)
        return Posterior(modes.flatten(1, 2), omega, alpha, unknown=unknown)

    def channels(self, posterior: Posterior | None) -> list[tuple[NeuralDMD, Posterior | None]]:
        """The parts of a complex movie are models of their own. The effects of covariates stay in one."""
        model, count = self.model, self._solver.mean.shape[1] - self._solver.problem.effects
        return (
            [(model, posterior)]
            if count == 1
            else [
                (
                    NeuralDMD(cast(LatticeModes, model.modes).channel(k), model.spectrum, model.fade, model.gaps),
                    posterior and replace(posterior, modes=posterior.modes[:, k::count].contiguous()),
                )
                for k in range(count)
            ]
        )

    def _draws(self, most: int, advance: Callable[[], None]) -> torch.Tensor:
        solver = self._solver
        size = len(solver.used) + solver.mean.numel() + len(solver.dynamics) * solver.mean[0].numel() // 2
        draws: list[torch.Tensor] = []
        while len(draws) < most and (
            len(draws) < SETTINGS.fewest_draws or solver.iterations * size < SETTINGS.draw_work
        ):
            draws.append(solver.draw(SETTINGS.draw_iterations[solver.problem.is_small]))
            advance()
        return torch.stack(draws)

    @torch.no_grad()
    def _pivot_lines(self, draws: torch.Tensor, changes: np.ndarray) -> None:
        """Turn each line's mode so that a changed rate leaves it as it was where the data pin it best."""
        lines, rates = slice(1, 1 + 2 * changes.shape[1]), self._solver.basis.lines
        times = self._solver.problem.clock.times
        weights = np.exp(2 * np.outer(rates.real, times))
        changes = np.where(rates.real != 0, changes, 1j * changes.imag)  # a steady line's draws are steady
        pivots = np.where(rates.real != 0, weights @ times / weights.sum(1), 0.5)
        y, x = (torch.as_tensor(lattice_axis(size), device=draws.device) for size in draws.shape[3:])
        fitted = self.model.modes.on_grid(x, y).view(draws.shape[1:])[lines]
        turn = torch.as_tensor(np.expm1(-pivots * changes), dtype=torch.complex64, device=draws.device)
        change = turn[:, :, None, None, None] * torch.complex(fitted[::2], fitted[1::2])
        draws[:, lines] += torch.stack([change.real, change.imag], dim=2).flatten(1, 2)

    def _rows(self, fields: torch.Tensor) -> torch.Tensor:
        return torch.tensordot(fields.new_tensor(self._mixing), fields, 1)
