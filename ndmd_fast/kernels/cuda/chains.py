"""Chains on a GPU, with the interface of `kernels.reference.chains`. Not yet run on one.

A step is three launches of the CUDA interpreter, with Triton's movie and its adjoint between them.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ndmd_fast.kernels.cuda import launchers
from ndmd_fast.kernels.cuda.encoding import Encoding
from ndmd_fast.kernels.cuda.schedule import LevelSchedule
from ndmd_fast.kernels.graphs import repeatable
from ndmd_fast.kernels.instructions import Program
from ndmd_fast.kernels.triton.movie import movie_launches

THREADS = 1024  # of a chain's block, which then has a multiprocessor to itself


class CudaChains:
    """Nothing here refers back to it, so its graphs go with it, and not when the collector runs in a later capture."""

    def __init__(self, program: Program, count: int, device: torch.device):
        schedule = LevelSchedule(program)
        encoding, self.lanes = Encoding(program, schedule), 1
        self.values = torch.zeros((count, encoding.size, 1), dtype=torch.float32, device=device)
        self.values[:, 0] = 1
        interpret = partial(_interpret, self.values, torch.tensor(encoding.words, device=device))
        launches, first = list[Callable[[], None]](), 0
        for number, level in enumerate(schedule.levels):
            if level.movies:
                launches += (
                    partial(interpret, first, number),
                    *movie_launches(level.movies, program.adjoints, self.values),
                )
                first = number + 1
        self._run = partial(_run, launches, partial(interpret, first, len(schedule.levels)))
        # A graph keeps its addresses and numbers, so each kind of call has one, with a state to copy into.
        self._steps: dict[tuple[float, ...], tuple[list[Tensor], Callable[[], None]]] = {}

    def evaluate(self) -> None:
        self._run()

    def advance(self, state: tuple[Tensor, ...], steps: int, *settings: float) -> None:
        if (kind := (len(state[-1]), *settings)) not in self._steps:
            own = [torch.empty_like(each) for each in (*state, state[0], state[4])]  # also the last force, and a count
            self._steps[kind] = own, repeatable(partial(self._run, own, kind), self.values.device)
        own, step = self._steps[kind]
        for target, given in zip(own, state, strict=False):
            target.copy_(given)
        own[-1].zero_()
        for _ in range(steps):
            step()
        for changed in (0, 1, 3, 5):
            state[changed].copy_(own[changed])


def _run(launches: Sequence[Callable[[], None]], last: Callable[..., None], *dynamics: Any) -> None:
    for launch in launches:
        launch()
    last(*dynamics)


def _interpret(
    values: Tensor,
    tables: Tensor,
    first_level: int,
    end_level: int,
    state: Sequence[Tensor | None] = (None,) * 9,
    kind: Sequence[float] = (0, 0, 0, 0),
) -> None:
    """In the order of `ChainArguments` in chains.cuh."""
    numbers = values.shape[1], first_level, end_level, kind[0], *map(float, kind[1:])
    launchers.launch("run_chains", (len(values), THREADS, 4 * THREADS), [values, tables, *state], numbers)
