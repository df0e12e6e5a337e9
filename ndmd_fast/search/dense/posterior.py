"""Draws from the search's Gaussian posterior, with the uncertainty of the frequencies."""

import numpy as np
import torch
from torch import Tensor

from ndmd_fast.model import Posterior
from ndmd_fast.search.dense.evidence import derivatives, frequency_changes
from ndmd_fast.search.dense.handover import SolvedModes
from ndmd_fast.search.dense.host import placed
from ndmd_fast.search.dense.packing import frequency_part, omega_slopes
from ndmd_fast.search.dense.solve import Solution

WIDEST_FREQUENCY_ERROR = 10.0  # radians over the window, for a line that the data do not see


@torch.no_grad()
def draw_posterior(
    solution: Solution, modes: SolvedModes, fitted: Tensor, widening: float, flux_error: float, draws: int, seed: int
) -> Posterior | None:
    """About the unknowns `fitted`. `flux_error` is the relative error of the scale, which the solve takes as known."""
    if not draws:
        return None
    atoms, grams, hypothesis, generator = (
        solution.atoms,
        solution.grams,
        solution.hypothesis,
        np.random.default_rng(seed),
    )
    # Half-whitened: the factor is still to be solved against.
    half = placed(widening * generator.normal(size=(len(solution.upper), draws)).T, solution.upper)
    turns = np.zeros((draws, len(atoms.omega)))
    if hypothesis.coherent:
        free = frequency_part(hypothesis)
        covariance = 2 * np.linalg.inv(
            derivatives(solution)[1][free, free] + np.eye(free.stop - free.start) * 2 / WIDEST_FREQUENCY_ERROR**2
        )
        values = generator.multivariate_normal(np.zeros(len(covariance)), covariance, draws, method="eigh")
        turns = values @ omega_slopes(hypothesis)
        # The modes follow, so that the movie stays on the data.
        weighted = grams.applied(frequency_changes(solution, turns))
        half -= grams.kernels.substitute(solution.upper, atoms.project(weighted, grams.times), transposed=True)
    change, omega_change = grams.kernels.substitute(solution.upper, half), placed(turns, half)
    omega, omega_change = atoms.omega[modes.kept], omega_change[:, modes.kept]
    scales = torch.from_numpy(generator.lognormal(0, flux_error, (draws, 1))).to(half)
    deviations = modes.rows(scales * (fitted + change), omega + omega_change).sub_(modes.rows(fitted, omega))
    deviations.addcmul_((scales - 1).float()[..., None, None], torch.as_tensor(modes.base).to(deviations))
    return Posterior(deviations, omega_change[:, 1:], torch.zeros_like(omega_change[:, 1:]))
