"""From the search's solution to a NeuralDMD model that gives exactly the same movie."""

import numpy as np
import torch
from torch import Tensor, nn

from ndmd_fast.model import DirectSpectrum, LatticeModes, ModeField, NeuralDMD
from ndmd_fast.training.search.solve import Solution

FADE_PER_WIDTH = 0.5  # the bank's modes drift apart past the window too, which does the rest of the fading
LEAST_DETERMINED = 0.7  # degrees of freedom that the data must decide in a mode for it to be kept


class SolvedModes(ModeField):
    """A mode network whose hidden layer is the prior's basis, and whose last layer is the search's solution.

    The trainable `step` moves that layer in units of the posterior deviation, so the trainer sees a nearly round bowl.
    It is trained on the basis's own grid; `freeze` gives the modes that can be evaluated anywhere.
    """

    def __init__(self, solution: Solution, kept: Tensor, scale: float):
        super().__init__()
        self.atoms, self.kept, self.scale = solution.atoms, kept, scale
        trained = (self.atoms.column < len(self.atoms.basis)) & torch.isin(self.atoms.mode, kept)
        self._trained = trained.repeat_interleave(2).nonzero()[:, 0]
        self._start, factor = solution.whitened * trained.repeat_interleave(2), solution.factor
        if len(self._trained) < len(factor):
            factor = torch.linalg.cholesky(factor[self._trained] @ factor[self._trained].T)
        self._upper = factor.T.float()
        self.step = nn.Parameter(factor.new_zeros(len(factor)))
        self._unknowns = self._start

    def rows(self, whitened: Tensor, omega: Tensor) -> Tensor:
        """The modes (..., C, n, n) of unknowns (..., 2A). The search counts time from mid-window, the model from 0."""
        functions = self.atoms.basis.functions
        weights = self.atoms.mode_weights(whitened)[..., self.kept, : len(functions)]
        weights = weights * torch.polar(torch.full_like(omega, self.scale), -0.5 * omega)[..., None]
        pairs = torch.stack([weights.real, weights.imag], -2)[..., 1:, :, :].flatten(-3, -2) / 2
        return torch.tensordot(torch.cat([weights[..., :1, :].real, pairs], -2).float(), functions, 1)

    def unknowns(self) -> Tensor:
        change = torch.linalg.solve_triangular(self._upper, self.step.float()[:, None], upper=True)[:, 0]
        return self._start.index_add(0, self._trained, change.double())

    def on_grid(self, x: Tensor, y: Tensor) -> Tensor:
        self._unknowns = self.unknowns()
        return self.rows(self._unknowns, self.atoms.omega[self.kept])

    def penalty(self, model: NeuralDMD) -> Tensor:
        """The prior, for the modes that the likelihood has just asked for."""
        return self._unknowns.square().sum()

    def freeze(self) -> LatticeModes:
        return LatticeModes.from_values(self.rows(self.unknowns(), self.atoms.omega[self.kept]))


def hand_over(solution: Solution, scale: float, modes: int | None, decoherence: tuple[float, float]) -> NeuralDMD:
    """The model of `scale` times the solution's movie. Unless `modes` is given, modes that no data see are dropped."""
    atoms = solution.atoms
    determined = torch.zeros_like(atoms.omega).index_add_(0, atoms.mode, solution.determined)
    determined[0] = torch.inf
    kept = (determined > (LEAST_DETERMINED if modes is None else -1)).nonzero()[:, 0]
    omega = atoms.omega[kept[1:]]
    spectrum = DirectSpectrum.from_values(torch.zeros_like(omega), omega).requires_grad_(False)
    return NeuralDMD(SolvedModes(solution, kept, scale), spectrum, _fade_rates(solution, decoherence)[kept[1:]])


def _fade_rates(solution: Solution, decoherence: tuple[float, float]) -> Tensor:
    """(J,) from the width of the spectrum at each mode's own scale."""
    basis, like = solution.atoms.basis, solution.atoms.omega
    power = solution.mode_weights[:, : len(basis)].abs().square() * like.new_tensor(np.exp(basis.log_variance)) + 1e-300
    widths = like.new_tensor(np.hypot(decoherence[0], decoherence[1] * basis.wavenumber))
    return FADE_PER_WIDTH * (power @ widths) / power.sum(1)
