"""Many Markov chains of Langevin dynamics on one potential, with a diagonal preconditioner that they learn."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike

from ndmd_fast.kernels import chains_of
from ndmd_fast.ops.graph import Graph

GROUP = 8  # chains come in multiples of this


@dataclass(frozen=True)
class LangevinSettings:
    friction: float = 0.1  # in the time in which a parameter that the data leave free turns by a radian
    stiffness: float = 0.8  # (step × frequency)² of the stiffest directions. From 1.2 on, the chains run hot
    pace: float = 0.05  # at which the step's length follows that
    first_step: float = 0.01
    # A parameter's steps shrink as this power of its mean squared gradient. The full ½ would suit it if it were alone,
    # but the data hold most parameters only in combinations, and leave the rest free. Beyond the knee, the power is ½.
    power: float = 0.3
    knee: float = 1000.0
    memory: float = 0.7  # of those squares, from one call to the next


SETTINGS = LangevinSettings()


class Sampler:
    """Arrays have the chains along their first axis. The chains begin at draws from the prior, or at `start`.

    `start` may come from another graph: each parameter takes what overlaps of the one with its name.
    """

    def __init__(
        self,
        graph: Graph,
        count: int,
        random: np.random.Generator,
        backend: str,
        device: torch.device,
        start: Mapping[str, np.ndarray],
    ):
        self.program, self.count, self.random, self._named = graph.compiled(), count, random, graph.parameters
        self._chains = chains_of(backend)(self.program, count, device)
        shape = count, len(self.program.parameters)
        self.write(self.program.parameters, random.standard_normal(shape, np.float32))
        for name in self._named.keys() & start.keys():
            overlap: Any = tuple(map(slice, np.minimum(self._named[name].shape, start[name].shape[1:]).tolist()))
            self.write(self._named[name][(*overlap, ...)], start[name][(slice(None), *overlap)])
        # The state stays as the kernels hold it, (groups, parameters, lanes): no core should wait for a transpose.
        self._places = self._tensor(self.program.parameters)
        self._velocity = self._grouped(random.standard_normal(shape, np.float32))
        self._step = self._grouped(np.full((count, 1), SETTINGS.first_step, np.float32))
        self._squares: torch.Tensor | None = None

    def read_all(self, named: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        values = self.read(np.concatenate([nodes.ravel() for nodes in named.values()]))
        parts = np.split(values, np.cumsum([nodes.size for nodes in named.values()])[:-1], axis=1)
        return {name: part.reshape(self.count, *named[name].shape) for name, part in zip(named, parts, strict=True)}

    def read(self, nodes: np.ndarray) -> np.ndarray:
        """Nodes other than the parameters are those of the last evaluation."""
        values = self._chains.values
        return self._by_chain(values.index_select(1, self._tensor(nodes.ravel()))).reshape(self.count, *nodes.shape)

    def write(self, nodes: np.ndarray, values: ArrayLike) -> None:
        values = np.broadcast_to(np.asarray(values, np.float32), (self.count, *nodes.shape)).reshape(self.count, -1)
        self._chains.values.index_copy_(1, self._tensor(nodes.ravel()), self._grouped(values))

    def evaluate(self) -> None:
        self._chains.evaluate()

    def advance(self, steps: int, watched: Sequence[int] = (0,)) -> np.ndarray:
        """Each watched node's mean over the steps, (nodes, chains). A chain that breaks down has NaN, and goes back."""
        known, values = self._mean_squares(), self._chains.values
        logs = (1 + known).log_().mul_(-SETTINGS.power)
        scale = logs.add_(known.div(SETTINGS.knee).add_(1).log_(), alpha=SETTINGS.power - 0.5).exp_()
        keys = self._grouped(self.random.integers(2**31, size=self.count, dtype=np.int32))
        sums = self._grouped(np.zeros((self.count, len(watched)), np.float32))
        before, velocity, squares = (
            values.index_select(1, self._places),
            self._velocity.clone(),
            torch.zeros_like(known),
        )
        state = velocity, squares, scale, self._step[:, 0], keys, sums, self._tensor(np.array(watched, np.int64))
        self._chains.advance(state, steps, SETTINGS.friction, SETTINGS.stiffness, SETTINGS.pace)
        squares.mul_((1 - SETTINGS.memory) / steps).add_(known, alpha=SETTINGS.memory)
        sound = (self._step + squares.sum(1, keepdim=True) + sums.sum(1, keepdim=True)).isfinite()
        if not sound.all():
            values.index_copy_(1, self._places, values.index_select(1, self._places).where(sound, before))
            velocity, squares = velocity.where(sound, -self._velocity), squares.where(sound, known)
            self._step.masked_fill_(~sound, SETTINGS.first_step)
        self._velocity, self._squares = velocity, squares
        return self._by_chain(sums.where(sound, torch.nan)).T / steps

    def replace(self, parents: np.ndarray) -> None:
        """Each chain goes on from its parent's place, and a copy in a direction of its own."""
        values, lanes = self._chains.values, self._chains.lanes
        position, copies = values.index_select(1, self._places), np.flatnonzero(parents != np.arange(self.count))
        (group, lane), (parent_group, parent_lane) = (
            map(self._tensor, divmod(k, lanes)) for k in (copies, parents[copies])
        )
        for state in (position, self._mean_squares(), self._step):
            state[group, :, lane] = state[parent_group, :, parent_lane]
        values.index_copy_(1, self._places, position)
        directions = self.random.standard_normal((len(copies), len(self._places)), np.float32)
        self._velocity[group, :, lane] = self._tensor(directions)

    def _mean_squares(self) -> torch.Tensor:
        """Of each parameter's gradient."""
        if self._squares is None:
            self.evaluate()
            squares = np.nan_to_num(self.read(self.program.parameters + self.program.adjoints)).clip(-1e9, 1e9) ** 2
            self._squares = self._grouped((squares + np.median(squares, 0)) / 2)
        return self._squares

    def _tensor(self, values: np.ndarray) -> torch.Tensor:
        return torch.tensor(values, device=self._chains.values.device)  # a copy, which is aligned for the kernels

    def _grouped(self, values: np.ndarray) -> torch.Tensor:
        return self._tensor(values.reshape(-1, self._chains.lanes, *values.shape[1:])).movedim(1, -1).contiguous()

    def _by_chain(self, values: torch.Tensor) -> np.ndarray:
        return np.moveaxis(values.numpy(force=True), -1, 1).reshape(self.count, *values.shape[1:-1])
