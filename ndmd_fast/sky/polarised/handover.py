"""From the search's solution to the polarisation that a result keeps, held under Stokes I."""

from collections.abc import Callable
from typing import cast

import numpy as np
import torch
from scipy import optimize
from torch import Tensor

from ndmd_fast.model.modes import cosine_features, pixel_centres
from ndmd_fast.result.polarised import Polarisation
from ndmd_fast.search.dense.basis import blur
from ndmd_fast.search.dense.handover import SolvedModes, hand_over
from ndmd_fast.search.dense.posterior import draw_posterior
from ndmd_fast.sky.polarised.terms import Found, Terms

TOLERATED_EXCESS = 0.005  # Σ max(|P| − I, 0) over Σ |P|
_HIGHEST_FRACTION = 0.97  # the penalty starts here, which leaves room for its softness
_FIRST_PENALTY, _STIFFENING = 100.0, 6.0  # in χ², and its growth
_STIFFENINGS, _STEPS_EACH = 10, 12
_DEAREST = 0.5  # in χ² for each unknown. If the bound costs more, the fault lies with Stokes I
_JUDGED_FRAMES = 48
_WIDENING = 1.1  # of the draws: the solve does not know that its envelope came from the same data
_UNRESOLVED = 0.25  # of the RMS of |P|, in each of Q and U. Chosen for the coverage of random simulations
_FAINT = 0.05  # of the peak: below, fractional polarisation is mostly noise


class _Modes(SolvedModes):
    """The search's modes, with a third and a fourth image under Q and U: in the static row, the carried fractions."""

    def __init__(self, solved: SolvedModes, found: Found, terms: Terms):
        vars(self).update(vars(solved))
        self._found, self._terms, self.whitened = found, terms, found.solution.whitened

    def unknowns(self) -> Tensor:
        return self.whitened

    def carried(self, whitened: Tensor) -> Tensor:
        """(..., 2, n, n)"""
        return self._terms.carried(self._found, whitened)[0]

    def own(self, whitened: Tensor, omega: Tensor) -> Tensor:
        """(..., C, 2, n, n)"""
        rows = super().rows(whitened, omega).unflatten(-2, (2, -1)).clone()
        rows[..., 0, :, :, :] += self._terms.carried(self._found, whitened)[1]
        return rows

    def rows(self, whitened: Tensor, omega: Tensor) -> Tensor:
        own = self.own(whitened, omega)
        carried = torch.zeros_like(own)
        carried[..., 0, :, :, :] = self.carried(whitened)
        return torch.cat([own, carried], -3).flatten(-3, -2)


def polarisation_of(terms: Terms, found: Found, count: int | None, draws: int, seed: int) -> Polarisation:
    window, solution = terms.window, found.solution
    model = hand_over(solution, 1.0, count, found.decoherence)
    modes, omega = _Modes(cast(SolvedModes, model.modes), found, terms), model.spectrum().omega
    omegas = torch.cat([omega.new_zeros(1), omega])
    frames = _JUDGED_FRAMES if len(omega) or len(window.modes) > 1 else 2
    hours = np.quantile(window.result.times, np.linspace(0, 1, frames), method="nearest")
    dynamics = model.dynamics(window.times(hours).to(window.device))
    carrier, total = (
        torch.tensordot(each(hours), window.modes, 1) for each in (window.dynamics, window.shown_dynamics)
    )

    def movie(whitened: Tensor) -> Tensor:
        return torch.tensordot(dynamics, modes.own(whitened, omegas), 1) + carrier[:, None] * modes.carried(whitened)

    # Every other frame is judged between the pixels, where a movie could otherwise overshoot unseen.
    grids = torch.stack([torch.eye(window.side, dtype=torch.float32), _half_a_pixel_on(window.side)]).to(total)
    grids = grids[torch.arange(len(hours)) % 2]
    modes.whitened = _bounded(
        solution.whitened,
        solution.upper,
        lambda whitened: grids[:, None] @ movie(whitened) @ grids[:, None].mT,
        (grids @ total @ grids.mT).clamp_min(0),
    )
    posterior = draw_posterior(solution, modes, modes.unknowns(), _WIDENING, 0.0, draws, seed)
    linear = movie(modes.whitened)
    soft, soft_total = (blur(each.mean(0), terms.length) for each in (linear, total))
    to_brightness, drawn = window.npix**2, {}
    if posterior is not None:
        own, carried = posterior.modes.unflatten(-2, (2, 2, -1)).unbind(2)
        detail = _unresolved_fractions(carried[:, 0].shape, terms.length, seed) * float(linear.norm() / total.norm())
        drawn = {
            "mode_draws": own * to_brightness,
            "carried_draws": carried[:, 0] + detail,
            "omega_draws": posterior.omega,
        }
    return Polarisation(
        corner=window.corner,
        modes=modes.own(modes.whitened, omegas) * to_brightness,
        omega=omega,
        fade=model.fade,
        carried=modes.carried(modes.whitened),
        fraction=soft * soft_total / (soft_total**2 + (_FAINT * soft_total.max()) ** 2),
        **drawn,
    )


def _unresolved_fractions(shape: torch.Size, length: float, seed: int) -> Tensor:
    """Random detail that is finer than the basis, which the posterior lacks, for a polarised fraction of one."""
    white = torch.tensor(np.random.default_rng([seed, 1]).normal(size=shape), dtype=torch.float32)
    detail = blur(white, 0.4 * length) - blur(white, length)
    return _UNRESOLVED * detail / detail.std()


def _half_a_pixel_on(side: int) -> Tensor:
    centres = pixel_centres(side)
    return (cosine_features(centres + 1 / side, side) @ cosine_features(centres, side).T / side).float()


def _bounded(whitened: Tensor, upper: Tensor, movie: Callable[[Tensor], Tensor], total: Tensor) -> Tensor:
    """The likeliest unknowns whose movie stays under `total`, by a penalty that stiffens until it does."""
    upper = upper.float()

    def moved(step: Tensor) -> Tensor:
        return whitened + torch.linalg.solve_triangular(upper, step[:, None], upper=True)[:, 0]

    def size(step: Tensor) -> Tensor:
        return (movie(moved(step)).square().sum(1) + (1e-6 * total.max()) ** 2).sqrt()

    def penalty(step: Tensor) -> Tensor:
        return (size(step) - _HIGHEST_FRACTION * total).clamp_min(0).square().sum()

    @torch.enable_grad()
    def cost(values: np.ndarray) -> tuple[float, np.ndarray]:
        step = upper.new_tensor(values).requires_grad_()
        value = step.square().sum() + stiffness * penalty(step)
        return float(value.detach()), torch.autograd.grad(value, step)[0].double().cpu().numpy()

    best, stiffness = upper.new_zeros(len(upper)), 0.0
    for _ in range(_STIFFENINGS):
        now = size(best)
        if (now - total).clamp_min(0).sum() <= TOLERATED_EXCESS * now.sum() or best @ best > _DEAREST * len(best):
            break
        stiffness = _STIFFENING * stiffness or _FIRST_PENALTY / float(penalty(best))
        start, options = best.double().cpu().numpy(), {"maxiter": _STEPS_EACH}
        best = upper.new_tensor(optimize.minimize(cost, start, jac=True, method="L-BFGS-B", options=options).x)
    return moved(best)
