"""Chains on the compiled kernels, with the interface of `kernels.reference.chains`."""

from typing import Any

import numpy as np
import torch

from ndmd_fast.kernels import cpu
from ndmd_fast.kernels.instructions import Elementwise, Instruction, Misfit, Movie, Product, Program, Sums
from ndmd_fast.kernels.threads import kernel_threads

_OPERATIONS = ("linear", "bilinear", "exp", "log", "cos", "reciprocal", "product", "movie", "movie adjoint", "misfit")
_PACKS_AT_ONCE = 4  # as in movie.hpp


class CpuChains:
    def __init__(self, program: Program, count: int, device: torch.device):
        self._level, self._tables, self._scratch = cpu.level, list[np.ndarray](), dict[int, tuple[Any, ...]]()
        self._adjoints, self._size, self.lanes = program.adjoints, 2 * program.adjoints, cpu.level.GROUP
        code = np.array([self._encoded(each) for each in program.instructions], np.int64)
        self.values = torch.zeros((count // self.lanes, self._size, self.lanes), dtype=torch.float32, device=device)
        self.values[:, 0] = 1
        sizes = len(code), self._size, len(program.parameters), program.adjoints, len(self.values)
        self._program = (self._kept(code), *sizes, self._kept(program.parameters, np.int32), self.values.data_ptr())

    def evaluate(self) -> None:
        self._level.evaluate_chains(self._program, kernel_threads())

    def advance(self, state: tuple[torch.Tensor, ...], steps: int, *settings: float) -> None:
        self._level.advance_chains(
            self._program, (*(each.data_ptr() for each in state), len(state[-1]), steps, *settings), kernel_threads()
        )

    def _kept(self, table: Any, dtype: Any = np.int64) -> int:
        self._tables.append(np.ascontiguousarray(table, dtype))
        return cpu.address(self._tables[-1])

    def _reserved(self, vectors: int) -> int:
        """Nodes beyond the adjoints, aligned for the widest vectors."""
        first, self._size = self._size, self._size + 2 * vectors
        return first

    def _encoded(self, instruction: Instruction) -> tuple[int, int]:
        """The operation, and the address of its struct in kernels.hpp."""
        words: tuple[int, ...]
        match instruction:
            case Sums(out, ends, first, second, weight):
                name = "bilinear" if second.any() else "linear"
                short_ends = (ends - np.append(0, ends[:-1])).searchsorted([2, 3, 4])
                words = len(out), *short_ends, *(self._kept(each, np.uint32) for each in (out * self.lanes, ends))
                factors = self._kept((first + (second << 32)) * self.lanes)
                words = *words, factors, self._kept(weight, np.float32) if (weight != 1).any() else 0
            case Elementwise(name, out, inputs):
                words = len(inputs), out, self._kept(inputs, np.int32)
            case Product(rows, columns, depth, out, left, left_strides, right, right_strides, table):
                if table is not None and columns % 2:
                    table = _in_packs(table if left_strides == (depth, 1) else table.T, rows, self._level.PACK)
                name, address = "product", 0 if table is None else self._kept(table, np.float32)
                words = rows, columns, depth, out, left, *left_strides, right, *right_strides, address
            case Movie():
                name = "movie adjoint" if instruction.adjoint else "movie"
                if not instruction.adjoint:
                    self._scratch[instruction.visibilities] = self._movie(instruction)
                words = self._scratch[instruction.visibilities]
            case Misfit(model, weights, out, row_ends, stations, baselines, observed):
                name, most = "misfit", int(stations.max())
                tables = [self._kept(table, np.int32) for table in (row_ends, stations, baselines)]
                words = len(stations), most, model, weights, out, self._adjoints, self._reserved((most + 2) ** 2)
                words = *words, *tables, self._kept(observed, np.complex64)
        return _OPERATIONS.index(name), self._kept(words)

    def _movie(self, movie: Movie) -> tuple[int, ...]:
        (frames, points, _), (pixels, functions) = movie.cycles.shape, movie.functions.shape
        pack, half, channels = self._level.PACK, len(movie.line_ends), movie.channels
        angles = 2 * np.pi * movie.cycles[..., None] * (np.arange(half) + 0.5)
        phases = np.stack([np.cos(angles), np.sin(angles)], -1).reshape(frames // pack, pack, -1).swapaxes(1, 2)
        kept = self._reserved(frames // 2 * channels * 4 * pixels)
        # The arrays of MovieKernel.
        scratch = 4 * pixels + _PACKS_AT_ONCE * (functions + 4 * pixels) + 4 * max(half, points) + 2 * points + 4 * half
        nodes = movie.still, movie.weights, movie.visibilities, self._adjoints, kept, self._reserved(channels * scratch)
        tables = movie.line_ends, movie.function_ends, movie.counts.reshape(-1, pack).max(1)
        floats = (self._kept(table, np.float32) for table in (movie.functions, phases))
        return frames, channels, points, half, *nodes, *map(self._kept, tables), *floats


def _in_packs(table: np.ndarray, rows: int, pack: int) -> np.ndarray:
    """(packs, all else, row in pack), with the last row repeated to fill them."""
    table = table.reshape(rows, -1)
    return table.take(np.arange(rows + -rows % pack).reshape(-1, pack), 0, mode="clip").swapaxes(1, 2)
