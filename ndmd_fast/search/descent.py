"""L-BFGS on several independent problems at once, so that they share the cost of each call."""

from collections.abc import Callable

import torch
from torch import Tensor

_MEMORY = 8  # pairs; more did not shorten a still image's descent
_SUFFICIENT_FALL = 1e-4  # Armijo's share of the slope


def descend(losses_of: Callable[[Tensor], Tensor], start: Tensor, steps: int) -> tuple[Tensor, Tensor]:
    """From positions (B, P), with a function that gives their losses (B,): the best positions, and their losses.

    Each step judges one trial point of every problem. One that fails is tried again nearer, in the next step.
    """

    def evaluate(position: Tensor) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            losses = losses_of(position.requires_grad_())
            return losses.detach(), torch.autograd.grad(losses.sum(), position)[0]

    position = start.detach().clone()
    loss, gradient = evaluate(position.clone())
    moves, changes = position.new_zeros(2, len(position), _MEMORY, position.shape[1])
    scale, rate = 1 / gradient.norm(dim=1).clamp(min=2), torch.ones_like(position[:, 0])
    for step in range(steps):
        order = (torch.arange(_MEMORY, device=position.device) + step) % _MEMORY  # oldest first
        move = -rate[:, None] * _newton_step(gradient, moves, changes, order, scale)
        trial_loss, trial_gradient = evaluate(position + move)
        change, slope, rise = trial_gradient - gradient, (move * gradient).sum(1), (trial_loss - loss).to(move)
        curvature, size = (move * change).sum(1), change.square().sum(1)
        accepted = (rise <= _SUFFICIENT_FALL * slope.clamp(max=0)) & size.isfinite()
        convex = accepted & (curvature > 1e-6 * slope.abs())
        moves[:, step % _MEMORY], changes[:, step % _MEMORY] = (
            each.where(convex[:, None], 0) for each in (move, change)
        )
        scale = (curvature / size).where(convex, scale)
        parabola = (-slope / (2 * (rise - slope))).nan_to_num(0.1).clamp(0.1, 0.5)
        rate = torch.where(convex, 1.0, rate * torch.where(accepted, 2.0, parabola))
        position, loss = position + move.where(accepted[:, None], 0), trial_loss.where(accepted, loss)
        gradient = trial_gradient.where(accepted[:, None], gradient)
    return position, loss


def _newton_step(gradient: Tensor, moves: Tensor, changes: Tensor, order: Tensor, scale: Tensor) -> Tensor:
    """The two-loop recursion, with each loop as one triangular solve. Empty pairs are zero, and do nothing."""
    upper, back = (moves @ changes.mT)[:, order][:, :, order], order.argsort()
    diagonal = upper.diagonal(dim1=1, dim2=2)
    diagonal.add_(diagonal == 0)
    first = torch.linalg.solve_triangular(upper, (gradient[:, None] @ moves.mT).mT[:, order], upper=True)
    step = (gradient[:, None] - first[:, back].mT @ changes) * scale[:, None, None]
    remainder = diagonal[..., None] * first - (step @ changes.mT).mT[:, order]
    return (step + torch.linalg.solve_triangular(upper.mT, remainder, upper=False)[:, back].mT @ moves)[:, 0]
