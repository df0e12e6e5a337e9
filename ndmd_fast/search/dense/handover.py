"""From the search's solution to a NeuralDMD model that gives the same movie."""

from typing import cast

import numpy as np
import torch
from torch import Tensor, nn

from ndmd_fast.model import DirectSpectrum, LatticeModes, ModeField, NeuralDMD, Spectrum, modal_dynamics
from ndmd_fast.search.dense.solve import Solution

FADE_PER_WIDTH = 0.5  # the bank's modes drift apart past the window too, which does the rest of the fading
SLOWEST_FADE = 2.0  # per window: one window cannot show a narrower spectrum. Chosen on 25 simulated disks
LEAST_DETERMINED = 0.7  # degrees of freedom that the data must decide in a mode for it to be kept
PROJECTION_RIDGE = 0.02  # keeps the rows, and so the forecast, no larger than the movie that they follow
CONSTANT_TOLERANCE = 2e-3  # how closely a bank must be able to hold still, for its mean to be moved out of it


class SolvedModes(ModeField):
    """A mode network whose hidden layer is the prior's basis, and whose last layer is the search's solution.

    The trainable `step` moves that layer in units of the posterior deviation, so the trainer sees a nearly round bowl.
    It is trained on the basis's own grid; `freeze` gives the modes that can be evaluated anywhere.
    """

    base: Tensor | float = 0.0  # rows that are added as they are
    centred_on_start = False  # whether the prior's mean is where training begins, and not zero

    def __init__(self, solution: Solution, kept: Tensor, scale: float):
        super().__init__()
        self.atoms, self.kept, self.scale = solution.atoms, kept, scale
        trained = (self.atoms.column < len(self.atoms.basis)) & torch.isin(self.atoms.mode, kept)
        self._trained = trained.repeat_interleave(2).nonzero()[:, 0]
        self._start = solution.whitened * trained.repeat_interleave(2)
        # It only sets the units of the steps, so what is left of the search's factor serves as well as a new one.
        self._upper = _submatrix(solution.upper, self._trained)
        self.step = nn.Parameter(self._start.new_zeros(len(self._trained)))
        self._unknowns = self._start
        self.exchange = _mean_to_static(solution, self.atoms.omega[kept[1:]])

    def rows(self, whitened: Tensor, omega: Tensor) -> Tensor:
        """The modes (..., C, n, n) of unknowns (..., 2A). The search counts time from mid-window, the model from 0."""
        functions = self.atoms.basis.functions
        weights = self.atoms.mode_weights(whitened)[..., self.kept, : len(functions)]
        weights = weights * torch.polar(torch.full_like(omega, self.scale), -0.5 * omega)[..., None]
        pairs = torch.stack([weights.real, weights.imag], -2)[..., 1:, :, :].flatten(-3, -2) / 2
        weights = self.exchange @ torch.cat([weights[..., :1, :].real, pairs], -2)
        return torch.tensordot(weights.float(), functions, 1)

    def unknowns(self) -> Tensor:
        change = torch.linalg.solve_triangular(self._upper, self.step.float()[:, None], upper=True)[:, 0]
        return self._start.index_add(0, self._trained, change.double())

    def on_grid(self, x: Tensor, y: Tensor) -> Tensor:
        self._unknowns = self.unknowns()
        return self.base + self.rows(self._unknowns, self.atoms.omega[self.kept])

    def penalty(self, model: NeuralDMD) -> Tensor:
        """The prior, for the modes that the likelihood has just asked for."""
        return (self._unknowns - self.centred_on_start * self._start).square().sum()

    def freeze(self) -> LatticeModes:
        return LatticeModes.from_values(self.base + self.rows(self.unknowns(), self.atoms.omega[self.kept]))


def _submatrix(matrix: Tensor, kept: Tensor) -> Tensor:
    """These rows and columns, in single precision. It takes a few rows at a time, since the matrix can be huge."""
    parts = matrix.new_empty(len(kept), len(kept), dtype=torch.float32)
    for part, rows in zip(parts.split(256), kept.split(256), strict=True):
        part.copy_(matrix[rows].gather(1, kept.expand(len(rows), -1)))
    return parts


def hand_over(solution: Solution, scale: float, modes: int | None, decoherence: tuple[float, float]) -> NeuralDMD:
    """The model of `scale` times the solution's movie. Unless `modes` is given, modes that no data see are dropped."""
    atoms = solution.atoms
    determined = torch.zeros_like(atoms.omega).index_add_(0, atoms.mode, solution.determined)
    determined[0] = torch.inf
    kept = (determined > (LEAST_DETERMINED if modes is None else -1)).nonzero()[:, 0]
    omega = atoms.omega[kept[1:]]
    spectrum = DirectSpectrum.from_values(torch.zeros_like(omega), omega).requires_grad_(False)
    return NeuralDMD(SolvedModes(solution, kept, scale), spectrum, _fade_rates(solution, decoherence)[kept[1:]])


def onto_modes(model: NeuralDMD, times: Tensor, movies: Tensor) -> Tensor:
    """The rows (..., C, n, n) with which the model's spectrum best gives movies (..., T, n, n) at these times."""
    dynamics, omega = model.dynamics(times).double(), model.spectrum().omega.abs()
    # A bank has more modes than a window can tell apart. Of the rows that fit, take those that favour slow change.
    stiffness = (
        torch.cat([omega.new_zeros(1), (omega / omega.min()).repeat_interleave(2)])
        if len(omega)
        else omega.new_zeros(1)
    )
    normal = dynamics.T @ dynamics / len(times) + torch.diag(PROJECTION_RIDGE * stiffness)
    projector = (cast(SolvedModes, model.modes).exchange @ torch.linalg.solve(normal, dynamics.T / len(times))).float()
    return (projector @ movies.flatten(-2)).unflatten(-1, movies.shape[-2:])


def _mean_to_static(solution: Solution, omega: Tensor) -> Tensor:
    """The change of rows (C, C) that makes the static mode the mean image, and leaves the observed movie as it is.

    Within the window a bank can add up to a constant, so the data cannot say which of the two holds the steady light.
    But a forecast fades to the static mode, and would lose whatever the bank held.
    """
    exchange = torch.eye(1 + 2 * len(omega)).to(omega)
    if solution.hypothesis.kind != "broadband" or not len(omega):
        return exchange

    def dynamics(times: Tensor) -> Tensor:
        return modal_dynamics(Spectrum.of(0 * omega, omega, None), times, 0 * omega)[:, 1:]

    # The smoothest sum of the bank's waves that equals 1 throughout the window.
    ease = (omega.min() / omega).repeat_interleave(2)
    waves = dynamics(torch.linspace(0, 1, 64 + int(2 * omega.max()), dtype=torch.float32).to(omega)) * ease
    constant = torch.linalg.solve(waves.T @ waves / len(waves) + 1e-6 * exchange[1:, 1:], waves.mean(0))
    if (waves @ constant - 1).square().mean().sqrt() < CONSTANT_TOLERANCE:
        exchange[:, 1:] += torch.outer(
            torch.cat([omega.new_ones(1), -ease * constant]), dynamics(solution.grams.times).mean(0)
        )
    return exchange


def _fade_rates(solution: Solution, decoherence: tuple[float, float]) -> Tensor:
    """(J,) from the width of the spectrum at each mode's own scale."""
    basis, like = solution.atoms.basis, solution.atoms.omega
    if not any(decoherence):
        return torch.zeros_like(like)
    power = solution.mode_weights[:, : len(basis)].abs().square() * like.new_tensor(np.exp(basis.log_variance)) + 1e-300
    widths = like.new_tensor(np.hypot(decoherence[0], decoherence[1] * basis.wavenumber))
    return (FADE_PER_WIDTH * (power @ widths) / power.sum(1)).hypot(like.new_tensor(SLOWEST_FADE))
