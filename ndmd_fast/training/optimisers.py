"""Adam and L-BFGS on a flat vector, with every decision made on the device.

torch.optim's L-BFGS and plateau scheduler read the loss on the host in each step, which a CUDA graph cannot hold,
and its first use imports torch._dynamo, which takes a large part of the time of a default fit.
All state is in tensor attributes that are updated in place: that is what gets replayed, and what gets checkpointed.
"""

import torch
from torch import Tensor

from ndmd_fast.ops.networks import fused_kernels, is_fused
from ndmd_fast.training.recipes import Schedule


def assign_where(condition: Tensor, target: Tensor, value: Tensor) -> None:
    torch.where(condition, value, target, out=target)


def orthogonalised(matrices: Tensor) -> Tensor:
    """(B, n, n) with their singular values brought near 1, by the Newton–Schulz iteration of Muon (Jordan et al.)."""
    matrices = (matrices / (matrices.norm(dim=(1, 2), keepdim=True) + 1e-30)).float()
    for _ in range(5):
        gram = matrices @ matrices.mT
        matrices = matrices.baddbmm(gram.baddbmm(gram, gram, beta=-4.775, alpha=2.0315), matrices, beta=3.4445)
    return matrices


class Adam:
    """Adam with a linear warm-up, whose rate halves on a plateau and after a step that was not finite.

    The matrices in `squares` (see `Objective.squares`) step along their orthogonalised momentum instead.
    """

    def __init__(self, position: Tensor, schedule: Schedule, squares: dict[int, list[slice]] | None = None):
        self.schedule, self.squares = schedule, squares or {}
        self.position = position.clone()
        self.mean, self.square = torch.zeros_like(position), torch.zeros_like(position)
        self.pace = position.new_zeros(4)
        self.rate, self.count, self.waited, self.plateau = self.pace
        self.rate.fill_(schedule.learning_rate)
        self.plateau.fill_(torch.inf)

    def advance(self, loss: Tensor, gradient: Tensor, best_position: Tensor) -> None:
        move, warmth, unsound = (self._fused_move if is_fused(gradient) else self._move)(loss, gradient)
        for side, places in self.squares.items():
            ahead = torch.stack([self.mean[place].lerp(gradient[place], 0.1) for place in places])
            turned = orthogonalised(ahead.view(-1, side, side)) * (self.schedule.matrix_rate * self.rate * warmth)
            for place, matrix in zip(places, turned, strict=True):
                move[place] = matrix.flatten()
        self.position.sub_(move)
        assign_where(unsound, self.position, best_position)

    def _fused_move(self, loss: Tensor, gradient: Tensor) -> tuple[Tensor, ...]:
        plan = self.schedule
        steps = plan.steps, plan.warmup_steps, plan.cooling_steps, plan.anneal_steps, plan.plateau_steps
        return fused_kernels().adam_move(loss, gradient, (self.mean, self.square, self.pace), steps)

    def _move(self, loss: Tensor, gradient: Tensor) -> tuple[Tensor, ...]:
        sound = gradient.sum().isfinite() & ~loss.isnan()
        self._follow_plateau(loss, sound)
        gradient = torch.where(sound, gradient, 0.0)
        self.count += 1
        self.mean.lerp_(gradient, 0.1).mul_(sound.double())
        self.square.lerp_(gradient.square_(), 0.001)
        warmth = (self.count / max(self.schedule.warmup_steps, 1)).clamp(max=1)
        if self.schedule.cooling_steps:
            warmth *= ((self.schedule.steps + 1 - self.count) / self.schedule.cooling_steps).clamp(max=1)
        rate = self.rate * warmth * (1 - 0.999**self.count).sqrt() / (1 - 0.9**self.count)
        return (self.square + 1e-24).rsqrt_().mul_(self.mean).mul_(rate), warmth, ~sound

    def _follow_plateau(self, loss: Tensor, sound: Tensor) -> None:
        progress = (loss + 1e-4 * loss.abs() < self.plateau) | (self.count <= self.schedule.anneal_steps)
        assign_where(progress & sound, self.plateau, loss)
        self.waited.add_(1).mul_(~progress)
        halve = (self.waited >= self.schedule.plateau_steps) | ~sound
        assign_where(halve, self.rate, self.rate / 2)
        self.waited.mul_(~halve)


class LBFGS:
    """L-BFGS whose backtracking is spread over steps: each step judges one trial point and proposes the next."""

    def __init__(self, position: Tensor, schedule: Schedule):
        self.position = position.clone()  # the trial point
        self.anchor, self.anchor_gradient = position.clone(), torch.zeros_like(position)  # the last accepted one
        self.anchor_loss = position.new_full((), torch.inf)
        self.rate = position.new_ones(())  # the trial's share of the full quasi-Newton step
        self.scale = position.new_ones(())  # of the inverse Hessian in the directions not yet explored
        # A ring of pairs. The slot at `head` is scratch, so a pair is written before it is known to be kept.
        slots = schedule.memory + 1
        self.moves = position.new_zeros((slots, len(position)), dtype=torch.float32)
        self.changes = torch.zeros_like(self.moves)
        self.products = position.new_zeros((slots, slots))  # [i, j] = moves[i] · changes[j], for i no newer than j
        self.head = position.new_zeros(1, dtype=torch.int64)
        self.ages = torch.arange(1, slots, device=position.device)

    def advance(self, loss: Tensor, gradient: Tensor, best_position: Tensor) -> None:
        move, change = self.position - self.anchor, gradient - self.anchor_gradient
        slope, curvature, rise = move @ self.anchor_gradient, move @ change, loss - self.anchor_loss
        first, steepness = self.anchor_loss.isinf(), gradient.norm()
        accepted = (rise <= 1e-4 * slope.clamp(max=0)) & steepness.isfinite()
        convex = accepted & (curvature > -1e-6 * slope) & (curvature > 0)
        self._remember(move, change, convex)
        assign_where(convex, self.scale, curvature / (change @ change))
        assign_where(accepted & first, self.scale, 1 / steepness.clamp(min=2))

        # Back off to the minimum of the parabola through both points; stride out where the objective is concave.
        shrink = (-slope / (2 * (rise - slope))).nan_to_num(0.1).clamp(0.1, 0.5)
        self.rate.copy_(torch.where(convex | first, 1.0, self.rate * torch.where(accepted, 2.0, shrink)))
        self.rate.clamp_(max=1e6)
        assign_where(accepted, self.anchor, self.position)
        assign_where(accepted, self.anchor_gradient, gradient)
        assign_where(accepted, self.anchor_loss, loss)
        torch.addcmul(self.anchor, self._newton_step(self.anchor_gradient), self.rate, value=-1, out=self.position)

    def _remember(self, move: Tensor, change: Tensor, keep: Tensor) -> None:
        move, change = torch.where(keep, move, 0.0).float(), torch.where(keep, change, 0.0).float()
        self.moves.index_copy_(0, self.head, move[None])
        self.changes.index_copy_(0, self.head, change[None])
        self.products.index_copy_(1, self.head, (self.moves @ change).double()[:, None])
        self.head.add_(keep).remainder_(len(self.moves))

    def _newton_step(self, gradient: Tensor) -> Tensor:
        """The two-loop recursion, with each loop written as one triangular solve."""
        order = (self.head + self.ages) % len(self.moves)  # oldest first
        upper = self.products.index_select(0, order).index_select(1, order)
        diagonal = upper.diagonal()
        diagonal.add_(diagonal == 0)  # empty slots

        def project(pairs: Tensor, vector: Tensor) -> Tensor:
            return (pairs @ vector).index_select(0, order).double()[:, None]

        def combine(pairs: Tensor, weights: Tensor) -> Tensor:
            return pairs.new_zeros(len(pairs)).index_copy_(0, order, weights[:, 0].float()) @ pairs

        gradient = gradient.float()
        backward = torch.linalg.solve_triangular(upper, project(self.moves, gradient), upper=True)
        step = (gradient - combine(self.changes, backward)) * self.scale
        remainder = diagonal[:, None] * backward - project(self.changes, step)
        return (step + combine(self.moves, torch.linalg.solve_triangular(upper.T, remainder, upper=False))).double()
