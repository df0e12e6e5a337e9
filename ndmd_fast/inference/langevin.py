"""Many Markov chains of Langevin dynamics on one potential, with a diagonal preconditioner that they learn."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike

from ndmd_fast.kernels import chain_kernels
from ndmd_fast.ops.graph import Graph

GROUP = 8  # chains come in multiples of this
_FRICTION = 0.1  # in the time in which a parameter that the data leave free turns by a radian
_STIFFNESS = 0.8  # (step × frequency)² of the stiffest directions. From 1.2 on, the chains run hot
_PACE, _FIRST_STEP = 0.05, 0.01
# A parameter's steps shrink as this power of its mean squared gradient. The full ½ would suit it if it were alone, but
# the data hold most parameters only in combinations, and leave the rest free. Beyond the knee, the power is ½.
_POWER, _KNEE = 0.3, 1000.0
_MEMORY = 0.7  # of those squares, from one call to the next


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
        self._chains = chain_kernels(backend).Chains(self.program, count, device)
        shape = count, len(self.program.parameters)
        self.write(self.program.parameters, random.standard_normal(shape, np.float32))
        for name in self._named.keys() & start.keys():
            overlap: Any = tuple(map(slice, np.minimum(self._named[name].shape, start[name].shape[1:]).tolist()))
            self.write(self._named[name][(*overlap, ...)], start[name][(slice(None), *overlap)])
        self._velocity, self._squares = random.standard_normal(shape, np.float32), np.zeros(shape, np.float32)
        self._step = np.full(count, _FIRST_STEP, np.float32)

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
        if not self._squares.any():
            self.evaluate()
            squares = np.nan_to_num(self.read(self.program.parameters + self.program.adjoints)).clip(-1e9, 1e9) ** 2
            self._squares = (squares + np.median(squares, 0)) / 2
        scale = (1 + self._squares) ** np.float32(-_POWER) * (1 + self._squares / _KNEE) ** np.float32(_POWER - 0.5)
        keys = self.random.integers(2**31, size=self.count, dtype=np.int32)
        sums = np.zeros((self.count, len(watched)), np.float32)
        state = tuple(map(self._grouped, (self._velocity, np.zeros_like(scale), scale, self._step, keys, sums)))
        before = self.read(self.program.parameters)
        self._chains.advance((*state, self._tensor(np.array(watched, np.int64))), steps, _FRICTION, _STIFFNESS, _PACE)
        velocity, squares, step, sums = (self._by_chain(state[k]) for k in (0, 1, 3, 5))
        sound = np.isfinite(step + squares.max(1) + sums.sum(1))
        if not sound.all():
            self.write(self.program.parameters, np.where(sound[:, None], self.read(self.program.parameters), before))
        self._velocity, self._step = (
            np.where(sound[:, None], velocity, -self._velocity),
            np.where(sound, step, _FIRST_STEP),
        )
        self._squares[sound] = (_MEMORY * self._squares + (1 - _MEMORY) / steps * squares)[sound]
        return np.where(sound, sums.T / steps, np.nan)

    def replace(self, parents: np.ndarray) -> None:
        """Each chain goes on from its parent's place, and a copy in a direction of its own."""
        self.write(self.program.parameters, self.read(self.program.parameters)[parents])
        self._squares, self._step, copies = (
            self._squares[parents],
            self._step[parents],
            parents != np.arange(self.count),
        )
        self._velocity[copies] = self.random.standard_normal(self._velocity[copies].shape, np.float32)

    def _tensor(self, values: np.ndarray) -> torch.Tensor:
        return torch.tensor(values, device=self._chains.values.device)  # a copy, which is aligned for the kernels

    def _grouped(self, values: np.ndarray) -> torch.Tensor:
        return self._tensor(np.moveaxis(values.reshape(-1, self._chains.lanes, *values.shape[1:]), 1, -1).copy())

    def _by_chain(self, values: torch.Tensor) -> np.ndarray:
        return np.moveaxis(values.numpy(force=True), -1, 1).reshape(self.count, *values.shape[1:-1])
