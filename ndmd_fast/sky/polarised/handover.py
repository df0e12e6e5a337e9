"""From the search's solution to the polarisation that a result keeps, held under Stokes I."""

from collections.abc import Callable
from typing import cast

import numpy as np
import torch
from torch import Tensor

from ndmd_fast.model.modes import cosine_features, pixel_centres
from ndmd_fast.result.polarised import Polarisation
from ndmd_fast.search.dense.basis import blur
from ndmd_fast.search.dense.handover import SolvedModes, hand_over
from ndmd_fast.search.dense.posterior import draw_posterior
from ndmd_fast.sky.polarised.search import Found, Search

TOLERATED_EXCESS = 0.003  # Σ max(|P| − I, 0) over Σ |P|
_HIGHEST_FRACTION = 0.9  # the penalty starts here, which leaves room for its softness
_STIFFENINGS, _STEPS_EACH = 6, 15
_JUDGED_FRAMES = 48
_FAINT = 0.05  # of the peak: below, fractional polarisation is mostly noise


class _Modes(SolvedModes):
    """The search's modes, with a third and a fourth image under Q and U: in the static row, the carried fractions."""

    def __init__(self, solved: SolvedModes, found: Found, fractions: Tensor):
        vars(self).update(vars(solved))
        self._found, self._fractions, self.whitened = found, fractions, found.solution.whitened

    def unknowns(self) -> Tensor:
        return self.whitened

    def carried(self, whitened: Tensor) -> Tensor:
        """(..., 2, n, n)"""
        return torch.tensordot(
            self._found.values("carried", whitened).unflatten(-1, (2, -1)).float(), self._fractions, 1
        )

    def own(self, whitened: Tensor, omega: Tensor) -> Tensor:
        """(..., C, 2, n, n)"""
        return super().rows(whitened, omega).unflatten(-2, (2, -1))

    def rows(self, whitened: Tensor, omega: Tensor) -> Tensor:
        own = self.own(whitened, omega)
        carried = torch.zeros_like(own)
        carried[..., 0, :, :, :] = self.carried(whitened)
        return torch.cat([own, carried], -3).flatten(-3, -2)


def polarisation_of(search: Search, found: Found, draws: int, seed: int) -> Polarisation:
    window, solution = search.window, found.solution
    model = hand_over(solution, 1.0, search.modes, found.decoherence)
    modes, omega = _Modes(cast(SolvedModes, model.modes), found, search.fractions), model.spectrum().omega
    omegas = torch.cat([omega.new_zeros(1), omega])
    count = _JUDGED_FRAMES if len(omega) or len(window.modes) > 1 else 2
    hours = np.quantile(window.result.times, np.linspace(0, 1, count), method="nearest")
    dynamics = model.dynamics(window.times(hours).to(window.device))
    carrier, total = (
        torch.tensordot(each(hours), window.modes, 1) for each in (window.dynamics, window.shown_dynamics)
    )

    def movie(whitened: Tensor) -> Tensor:
        return torch.tensordot(dynamics, modes.own(whitened, omegas), 1) + carrier[:, None] * modes.carried(whitened)

    # Every other frame is judged between the pixels, where a movie could otherwise overshoot unseen.
    grids = torch.stack([torch.eye(window.side), _half_a_pixel_on(window.side)]).to(total)
    grids = grids[torch.arange(len(hours)) % 2]
    modes.whitened = _bounded(
        solution.whitened,
        solution.factor,
        lambda whitened: grids[:, None] @ movie(whitened) @ grids[:, None].mT,
        (grids @ total @ grids.mT).clamp_min(0),
    )
    posterior = draw_posterior(solution, modes, True, 0.0, draws, seed, model)
    soft, soft_total = (blur(each.mean(0), search.length) for each in (movie(modes.whitened), total))
    to_brightness, drawn = window.npix**2, {}
    if posterior is not None:
        own, carried = posterior.modes.unflatten(-2, (2, 2, -1)).unbind(2)
        drawn = {"mode_draws": own * to_brightness, "carried_draws": carried[:, 0], "omega_draws": posterior.omega}
    return Polarisation(
        corner=window.corner,
        modes=modes.own(modes.whitened, omegas) * to_brightness,
        omega=omega,
        fade=model.fade,
        carried=modes.carried(modes.whitened),
        fraction=soft * soft_total / (soft_total**2 + (_FAINT * soft_total.max()) ** 2),
        **drawn,
    )


def _half_a_pixel_on(side: int) -> Tensor:
    centres = pixel_centres(side)
    return (cosine_features(centres + 1 / side, side) @ cosine_features(centres, side).T / side).float()


def _bounded(whitened: Tensor, factor: Tensor, movie: Callable[[Tensor], Tensor], total: Tensor) -> Tensor:
    """The likeliest unknowns whose movie stays under `total`, by a penalty that stiffens until it does."""
    step, upper = torch.zeros_like(whitened, dtype=torch.float32), factor.T.float()

    def moved() -> Tensor:
        return whitened + torch.linalg.solve_triangular(upper, step[:, None], upper=True)[:, 0]

    def size() -> Tensor:
        return (movie(moved()).square().sum(1) + (1e-6 * total.max()) ** 2).sqrt()

    def penalty() -> Tensor:
        return (size() - _HIGHEST_FRACTION * total).clamp_min(0).square().sum()

    def cost() -> Tensor:
        step.grad = None
        value = step.square().sum() + stiffness * penalty()
        value.backward()
        return value.detach()

    stiffness = 0.0
    for _ in range(_STIFFENINGS):
        now = size()
        if (now - total).clamp_min(0).sum() <= TOLERATED_EXCESS * now.sum():
            break
        stiffness = 6 * stiffness or 30 / float(penalty())
        with torch.enable_grad():
            torch.optim.LBFGS([step.requires_grad_()], max_iter=_STEPS_EACH, line_search_fn="strong_wolfe").step(cost)
    return moved()
