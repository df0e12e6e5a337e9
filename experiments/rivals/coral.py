"""CORAL (Serrano et al. 2023): a modulated SIREN that encodes each frame, and a neural ODE over the codes.

Unlike every other method here, it is first trained on simulations.
"""

from collections.abc import Callable

import numpy as np
import torch
from harness.problem import Outcome, Problem
from torch import Tensor, nn

Simulator = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
"""(sequences (B,), clock (B,), points (B, P, 2) in [−1, 1]²) -> values (B, P)."""

_INNER_STEPS, _FRAMES_PER_STEP, _POINTS, _ROLLOUT = 3, 16, 192, 4
_FIRST_GAIN, _HIDDEN_GAIN = 8.0, 3.0


class Coral(nn.Module):
    def __init__(self, width: int, code: int):
        super().__init__()
        self.layers = nn.ModuleList([nn.Linear(2, width), nn.Linear(width, width)])
        self.shifts, self.read_out = nn.Linear(code, 2 * width, bias=False), nn.Linear(width, 1)
        nn.init.uniform_(self.layers[1].weight, -((6 / width) ** 0.5) / _HIDDEN_GAIN, (6 / width) ** 0.5 / _HIDDEN_GAIN)
        self.log_rates = nn.Parameter(torch.full((code,), 1.0))
        self.register_buffer("code_scale", torch.ones(()))
        # Standing waves cannot be told rising from falling by one frame, so the ODE is also given the time.
        hidden = 2 * width
        self.ode = nn.Sequential(
            nn.Linear(code + 1, hidden), nn.SiLU(), nn.Linear(hidden, hidden), nn.SiLU(), nn.Linear(hidden, code)
        )

    def decode(self, codes: Tensor, points: Tensor) -> Tensor:
        first, second = self.shifts(codes)[:, None].chunk(2, dim=-1)
        hidden = (_FIRST_GAIN * self.layers[0](points) + first).sin()
        return self.read_out((_HIDDEN_GAIN * self.layers[1](hidden) + second).sin())[..., 0]

    @torch.enable_grad()
    def encode(self, points: Tensor, values: Tensor, *, learning: bool = False) -> Tensor:
        """A few steps of gradient descent from zero. Training differentiates through them."""
        codes = torch.zeros(len(values), len(self.log_rates), requires_grad=True)
        for _ in range(_INNER_STEPS):
            loss = (self.decode(codes, points) - values).square().mean(1).sum()
            codes = codes - self.log_rates.exp() * torch.autograd.grad(loss, codes, create_graph=learning)[0]
        return codes if learning else codes.detach()

    def advance(self, codes: Tensor, clock: Tensor, step: float) -> Tensor:
        """One midpoint step."""

        def slope(state: Tensor, time: Tensor) -> Tensor:
            return 10 * self.code_scale * self.ode(torch.cat([state / self.code_scale, 2 * time[:, None] - 1.5], dim=1))

        return codes + step * slope(codes + step / 2 * slope(codes, clock), clock + step / 2)


def train(simulator: Simulator, clock: np.ndarray, *, sequences: int, steps: int, width: int, code: int) -> Outcome:
    """The weights of a CORAL trained on `sequences` simulations: `steps` for the SIREN, twice that for the ODE."""
    torch.manual_seed(0)
    model, rng, times = Coral(width, code), np.random.default_rng(0), torch.tensor(clock, dtype=torch.float32)

    def draw(which: np.ndarray, frames: np.ndarray, count: int) -> tuple[Tensor, Tensor]:
        points = rng.uniform(-1, 1, (len(which), count, 2))
        return torch.tensor(points).float(), torch.tensor(simulator(which, clock[frames], points)).float()

    def frame_loss() -> Tensor:
        chosen = rng.integers(0, [[sequences], [len(clock)]], (2, _FRAMES_PER_STEP))
        points, values = draw(*chosen, _POINTS)
        return (model.decode(model.encode(points, values, learning=True), points) - values).square().mean()

    _descend(model, frame_loss, steps, 1e-2)
    every_frame = np.arange(len(clock))
    codes = torch.stack(
        [model.encode(*draw(0 * every_frame + each, every_frame, 2 * _POINTS)) for each in range(sequences)]
    )
    model.code_scale.copy_(codes.std())

    def rollout_loss() -> Tensor:
        which, frame = torch.tensor(rng.integers(0, [[sequences], [len(clock) - _ROLLOUT]], (2, 128)))
        state, loss = codes[which, frame], torch.zeros(())
        for ahead in range(_ROLLOUT):
            state = model.advance(state, times[frame + ahead], clock[1])
            loss = loss + ((state - codes[which, frame + ahead + 1]) / model.code_scale).square().mean()
        return loss

    _descend(model.ode, rollout_loss, 2 * steps, 5e-3)
    return {name: weights.numpy() for name, weights in model.state_dict().items()}


def reconstruct(problem: Problem, *, weights: Outcome, refinement_steps: int) -> Outcome:
    """Fit only the codes, then let the ODE forecast from the last. Refinement goes on fitting the codes with Adam."""
    model = Coral(len(weights["layers.0.bias"]), len(weights["log_rates"])).requires_grad_(False)
    model.load_state_dict({name: torch.tensor(weights[name]) for name in model.state_dict()})
    points, grid = (torch.tensor(each).float() for each in problem.plane())
    count = np.bincount(problem.frame).min()
    rng = np.random.default_rng(0)
    rows = np.array([rng.permutation(np.flatnonzero(problem.frame == t))[:count] for t in range(problem.observed)])
    points, values = points[rows], torch.tensor(problem.data.value[rows]).float()

    codes = model.encode(points, values)
    future = [codes[-1:]]
    for time in problem.clock[problem.observed - 1 : -1]:
        future.append(model.advance(future[-1], torch.tensor([time]).float(), problem.clock[1]))
    if refinement_steps:
        free = nn.ParameterList([codes / model.code_scale])

        def misfit() -> Tensor:
            some = torch.randint(count, (min(count, 1024),))
            return (model.decode(free[0] * model.code_scale, points[:, some]) - values[:, some]).square().mean()

        torch.manual_seed(0)
        _descend(free, misfit, refinement_steps, 0.2)
        codes = free[0].detach() * model.code_scale
    frames = [model.decode(code[None], grid[None]) for code in torch.cat([codes, *future[1:]])]
    return {"movie": torch.cat(frames).numpy().reshape(problem.truth.shape)}


def _descend(module: nn.Module, loss: Callable[[], Tensor], steps: int, rate: float) -> None:
    """Adam on fresh random batches, which the package's trainer does not draw."""
    optimiser = torch.optim.Adam(module.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, rate, total_steps=steps, pct_start=0.15)
    for _ in range(steps):
        optimiser.zero_grad()
        loss().backward()
        nn.utils.clip_grad_norm_(module.parameters(), 1.0)
        optimiser.step()
        schedule.step()
