"""A schedule as the one table of 32-bit words that program.cuh and misfit.cuh read."""

import numpy as np
from numpy.typing import ArrayLike

from ndmd_fast.kernels.cuda.schedule import Level, LevelSchedule
from ndmd_fast.kernels.instructions import Misfit, Product, Program

_SLICE_THREADS, _AT_ONCE = 32, 4
_SLICE = _SLICE_THREADS * _AT_ONCE
_HEADER_WORDS = 12


class Encoding:
    """`words` hold every level of the schedule. `size` counts a chain's nodes, with the scratch ones of the misfits."""

    def __init__(self, program: Program, schedule: LevelSchedule):
        self._parts, self._length = list[np.ndarray](), _HEADER_WORDS
        self._adjoints, self._scratch = program.adjoints, schedule.size
        self.size, levels = schedule.size, schedule.levels
        counts = [(-(-len(level.outputs) // _SLICE), len(level.products), len(level.misfits)) for level in levels]
        tables: tuple[ArrayLike, ...] = (
            np.cumsum([(0, 0, 0), *counts], 0),
            *_slices(schedule),
            [self._product(each) for level in levels for each in level.products],
            [self._misfit(each) for level in levels for each in level.misfits],
            program.parameters,
        )
        header = [*map(self._kept, tables), len(program.parameters), program.adjoints]
        self.words = np.concatenate([np.resize(header, _HEADER_WORDS).astype(np.int32), *self._parts])

    def _kept(self, table: ArrayLike, dtype: type = np.int32) -> int:
        """Its place, which suits loads of four words."""
        words: np.ndarray = np.array(table, dtype, order="C").ravel().view(np.int32)
        self._parts.append(np.pad(words, (0, -len(words) % 4)))
        self._length += len(self._parts[-1])
        return self._length - len(self._parts[-1])

    def _product(self, product: Product) -> tuple[int, ...]:
        rows, columns, depth, out, left, left_strides, right, right_strides, table = product
        if table is not None:  # rows last, as they go to neighbouring threads
            places = np.arange(depth)[:, None] * left_strides[1] + np.arange(rows) * left_strides[0]
            left, left_strides = self._kept(table.ravel()[places], np.float32), (1, rows)
        return rows, columns, depth, out, left, *left_strides, right, *right_strides, table is not None

    def _misfit(self, misfit: Misfit) -> tuple[int, ...]:
        groups, most = len(misfit.stations), int(misfit.stations.max())
        group = np.repeat(np.arange(groups), np.diff(misfit.row_ends, prepend=0))
        first, second = misfit.baselines.T * (misfit.stations[group] > 0)
        pair, rows = (first * most + second) * groups + group, np.flatnonzero(first)
        pair_ends = np.r_[0, np.bincount(pair[rows], minlength=most**2 * groups).cumsum()]
        tables = misfit.stations, pair_ends, rows[np.argsort(pair[rows], kind="stable")], np.c_[group, first, second]
        self.size = max(self.size, self._scratch + groups * most * (3 * most + 4))  # they take turns with it
        nodes = misfit.model, misfit.weights, misfit.out, self._adjoints, self._scratch
        return groups, most, len(group), *nodes, *map(self._kept, tables), self._kept(misfit.observed, np.complex64)


def _padded(level: Level) -> np.ndarray:
    return np.pad(level.outputs, (0, -len(level.outputs) % _SLICE), constant_values=-1)


def _slices(schedule: LevelSchedule) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Where each slice's terms end, its outputs, and the terms. Padding adds 0 × node 0 × node 0."""
    # A thread's outputs lie a warp apart, so that each load of nodes is of neighbours.
    order = np.concatenate(list(map(_padded, schedule.levels))).reshape(-1, _AT_ONCE, _SLICE_THREADS)
    places = order.swapaxes(1, 2).reshape(-1, _SLICE)
    out, function, start, length = (np.r_[column, 0][places] for column in schedule.outputs)
    widths = length.max(1)
    ends, owner = np.r_[0, widths.cumsum()], np.repeat(np.arange(len(widths)), widths)
    rank = (np.arange(len(owner)) - ends[owner])[:, None]
    first, second, weight = schedule.terms
    terms = np.where(rank < length[owner], start[owner] + rank, -1)
    columns = first, second, weight.astype(np.float32).view(np.int32)
    return ends, 8 * out + function, np.stack([np.r_[column, 0][terms] for column in columns], 1)
