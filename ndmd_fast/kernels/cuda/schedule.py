"""A program's work in the order in which a GPU does it: as many things at a time as their inputs allow.

A block of threads runs one chain and has a barrier after each level. Movies are launches of their own, so they cut the
levels into phases. Each output of a `Sums` is placed by itself, which puts the movies of all nights in the same launch.
"""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ndmd_fast.kernels.instructions import Elementwise, Instruction, Misfit, Movie, Product, Program, Sums

FUNCTIONS = ("identity", "exp", "log", "cos", "reciprocal")  # as in program.cuh
# Longer sums become trees. Of 4, 8, 16 and 32, this gives the shortest chain of dependent loads for an EHT night.
LONGEST_SUM = 4
_PHASE = 1 << 20  # a time is this × its phase + its level


class Outputs(NamedTuple):
    """Node out = function(Σ weight × first × second), over `length` terms from `start` on."""

    out: np.ndarray
    function: np.ndarray
    start: np.ndarray
    length: np.ndarray


class PlacedMovie(NamedTuple):
    movie: Movie
    fields: int  # scratch nodes, for the fields that the adjoint needs, and then for the slopes of their parts


@dataclass
class Level:
    """Nothing in it reads what another part of it writes. Only the first of a phase has movies, and nothing else."""

    outputs: np.ndarray = field(default_factory=lambda: np.zeros(0, int))  # places in `LevelSchedule.outputs`
    products: list[Product] = field(default_factory=list)
    misfits: list[Misfit] = field(default_factory=list)
    movies: list[PlacedMovie] = field(default_factory=list)


class LevelSchedule:
    """`levels` in order. `terms` are first, second and weight. `size` counts a chain's nodes, scratch included."""

    def __init__(self, program: Program):
        self.size, self._adjoints = 2 * program.adjoints, program.adjoints
        self._ready, self._last_read = np.zeros((2, self.size), np.int64)
        self._levels, self._fields = defaultdict[int, Level](Level), dict[int, int]()
        self._sums: list[tuple[np.ndarray, ...]] = []
        for instruction in program.instructions:
            self._add(instruction)
        times, out, function, length, *self.terms = map(np.concatenate, zip(*self._sums, strict=True))
        self.outputs = Outputs(out, function, length.cumsum() - length, length)
        order = np.lexsort((function, -length, times))  # neighbours run side by side, and should take as long
        for places in np.split(order, np.flatnonzero(np.diff(times[order])) + 1):
            self._levels[times[places[0]]].outputs = places
        self.levels = [self._levels[time] for time in sorted(self._levels)]

    def _reserved(self, count: int) -> int:
        first, self.size = self.size, self.size + count
        if self.size > len(self._ready):
            self._ready, self._last_read = (np.pad(each, (0, self.size)) for each in (self._ready, self._last_read))
        return first

    def _add(self, instruction: Instruction) -> None:
        match instruction:
            case Sums(out, ends, first, second, weight):
                self._add_sums(out, np.diff(ends, prepend=0), first, second, weight)
            case Elementwise(name, out, inputs):
                ones = np.ones_like(inputs)
                self._add_sums(out + np.arange(len(inputs)), ones, inputs, 0 * ones, ones, FUNCTIONS.index(name))
            case Product(rows, columns, depth, out, left, _, right, _, table):
                arrays = [(right, depth * columns), (left, rows * depth * (table is None))]
                self._level(arrays, [(out, rows * columns)]).products.append(instruction)
            case Misfit(model, weights, out):
                arrays = [(model, 2 * len(instruction.observed)), (weights, len(instruction.observed))]
                self._level(arrays, [(out, 1), *self._slopes(arrays)]).misfits.append(instruction)
            case Movie():
                self._add_movie(instruction)

    def _add_sums(
        self,
        out: np.ndarray,
        length: np.ndarray,
        first: np.ndarray,
        second: np.ndarray,
        weight: np.ndarray,
        function: int = 0,
    ) -> None:
        if not len(out):
            return
        start = length.cumsum() - length
        if (is_long := length > LONGEST_SUM).any():
            rank = np.arange(len(first)) - start.repeat(length)
            heads, pieces = np.flatnonzero(rank % LONGEST_SUM == 0), -(-length // LONGEST_SUM)
            nodes, is_piece = out.repeat(pieces), is_long.repeat(pieces)
            nodes[is_piece] = (scratch := self._reserved(int(is_piece.sum())) + np.arange(is_piece.sum()))
            self._add_sums(nodes, np.diff(heads, append=len(first)), first, second, weight)
            return self._add_sums(out[is_long], pieces[is_long], scratch, 0 * scratch, np.ones(len(scratch)))
        ready = np.maximum.reduceat(np.maximum(self._ready[first], self._ready[second]), start)
        self._ready[out] = times = 1 + np.maximum.reduce([ready, self._ready[out], self._last_read[out]])
        np.maximum.at(self._last_read, np.r_[first, second], np.tile(times.repeat(length), 2))
        self._sums.append((times, out, np.full(len(out), function), length, first, second, weight))

    def _add_movie(self, movie: Movie) -> None:
        (frames, points, _), (pixels, functions) = movie.cycles.shape, movie.functions.shape
        still, cells = movie.channels * 4 * pixels, frames * movie.channels
        weights, visibilities = (movie.weights, cells * functions), (movie.visibilities, cells * 2 * points)
        if not movie.adjoint:
            self._fields[movie.visibilities] = self._reserved(2 * frames * still)
        fields = self._fields[movie.visibilities], frames * still
        inputs, outputs = [(movie.still, still), weights], [visibilities, fields]
        if movie.adjoint:
            inputs, outputs = (
                [fields, *self._slopes([visibilities])],
                [(sum(fields), fields[1]), *self._slopes([weights])],
            )
        self._level(inputs, outputs, is_launch=True).movies.append(PlacedMovie(movie, fields[0]))
        if movie.adjoint:  # the still field's slope is the sum over the frames
            ones = np.ones(frames, np.float32)
            self._add(Product(1, still, frames, movie.still + self._adjoints, 0, (0, 1), sum(fields), (still, 1), ones))

    def _slopes(self, arrays: list[tuple[int, int]]) -> list[tuple[int, int]]:
        return [(first + self._adjoints, count) for first, count in arrays]

    def _level(self, inputs: list[tuple[int, int]], outputs: list[tuple[int, int]], is_launch: bool = False) -> Level:
        """The earliest for work on whole arrays, each given as its first node and its length."""
        read, written = (
            np.concatenate([first + np.arange(count) for first, count in each]) for each in (inputs, outputs)
        )
        time = int(np.r_[self._ready[read], self._ready[written], self._last_read[written]].max(initial=0))
        self._ready[written] = time = (time // _PHASE + 1) * _PHASE if is_launch else time + 1
        self._last_read[read] = np.maximum(self._last_read[read], time)
        return self._levels[time]
