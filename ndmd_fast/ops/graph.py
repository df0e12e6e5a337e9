"""Write a potential with arrays, as in NumPy, and get the instructions for it and for its gradient."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ndmd_fast.kernels.instructions import Elementwise, Instruction, Misfit, Movie, Product, Program, Sums


class Array:
    """Each entry is Σ weight × first × second over a last axis of terms, where first and second are nodes.

    Sums and constant factors only gather terms. They become an instruction when the entries are needed as nodes.
    """

    __array_ufunc__ = None  # so that NumPy leaves `ndarray * Array` to us

    def __init__(self, graph: Graph, first: ArrayLike, second: ArrayLike, weight: ArrayLike):
        self.graph, shape = graph, np.broadcast(first, second, weight).shape
        self.first, self.second, self.weight = (_spread(part, shape) for part in (first, second, weight))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.first.shape[:-1]

    def __len__(self) -> int:
        return self.shape[0]

    def stored(self) -> Array:
        """Itself, with each entry a multiple of one node."""
        if self.first.shape[-1] != 1 or self.second.any():
            vars(self).update(vars(self.graph.copy(self)))
        return self

    @property
    def nodes(self) -> np.ndarray:
        if (self.stored().weight != 1).any():
            vars(self).update(vars(self.graph.copy(self)))
        return self.first[..., 0]

    def _mapped(self, change: Any) -> Array:
        return Array(self.graph, change(self.first), change(self.second), change(self.weight))

    def __getitem__(self, index: Any) -> Array:
        self.stored()
        return self._mapped(lambda part: part[..., 0][index][..., None])

    def reshape(self, *shape: int) -> Array:
        return self._mapped(lambda part: part.reshape(*shape, part.shape[-1]))

    def sum(self, axis: int = -1) -> Array:
        axis %= len(self.shape)
        shape = *self.shape[:axis], *self.shape[axis + 1 :], self.shape[axis] * self.first.shape[-1]
        return self._mapped(lambda part: np.moveaxis(part, axis, -2).reshape(shape))

    def __add__(self, other: Array | ArrayLike) -> Array:
        both = self, self.graph.array(other)
        shape = np.broadcast_shapes(*(each.shape for each in both))
        spread = [each if each.shape == shape else each.stored() for each in both]
        first, second, weight = (
            np.concatenate([_spread(part, (*shape, part.shape[-1])) for part in parts], -1)
            for parts in zip(*((each.first, each.second, each.weight) for each in spread), strict=True)
        )
        return Array(self.graph, first, second, weight)

    def __mul__(self, other: Array | ArrayLike) -> Array:
        if isinstance(other, Array):
            return Array(self.graph, self.stored().first, other.stored().first, self.weight * other.weight)
        factor = np.asarray(other, float)
        if np.broadcast_shapes(self.shape, factor.shape) != self.shape:
            self.stored()
        return Array(self.graph, self.first, self.second, self.weight * factor[..., None])

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> Array:
        return self * -1.0

    def __sub__(self, other: Array | ArrayLike) -> Array:
        return self + self.graph.array(other) * -1.0

    def __rsub__(self, other: ArrayLike) -> Array:
        return -self + other

    def __matmul__(self, other: Array) -> Array:
        return self.graph.product(self, other)

    def __rmatmul__(self, table: np.ndarray) -> Array:
        return self.graph.product(table, self)

    def _elementwise(self, function: Any) -> Array:
        inputs, out = self.nodes.ravel(), self.graph.allocate(*self.shape)
        self.graph.emit(Elementwise(function, self.graph.start(out), inputs))
        return out

    def exp(self) -> Array:
        return self._elementwise("exp")

    def log(self) -> Array:
        return self._elementwise("log")

    def cos(self) -> Array:
        return self._elementwise("cos")

    def sin(self) -> Array:
        return (self - math.pi / 2).cos()

    def reciprocal(self) -> Array:
        return self._elementwise("reciprocal")

    def square(self) -> Array:
        return self * self

    def __pow__(self, exponent: Array | float) -> Array:
        return (self.log() * exponent).exp()

    def mean(self, axis: int = -1) -> Array:
        return (self.sum(axis) * (1 / self.shape[axis])).stored()

    def normalised(self) -> Array:
        """With a sum of one along the first axis."""
        return self.stored() * self.sum(0).reciprocal()


def _spread(values: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    """No chain runs while a model is built, and `np.broadcast_to` would take a quarter of that time."""
    values = np.asarray(values)
    return values if values.shape == shape else np.full(shape, values)


def concatenate(arrays: Sequence[Array], axis: int = 0) -> Array:
    terms, axis = max(each.first.shape[-1] for each in arrays), axis % len(arrays[0].shape)

    def padded(part: np.ndarray) -> np.ndarray:
        return np.concatenate([part, np.zeros((*part.shape[:-1], terms - part.shape[-1]), part.dtype)], -1)

    first, second, weight = (
        np.concatenate([padded(getattr(each, name)) for each in arrays], axis) for name in ("first", "second", "weight")
    )
    return Array(arrays[0].graph, first, second, weight)


def stack(arrays: Sequence[Array], axis: int = 0) -> Array:
    axis %= len(arrays[0].shape) + 1
    return concatenate([each.reshape(*each.shape[:axis], 1, *each.shape[axis:]) for each in arrays], axis)


def complex_product(first: Array, second: Array | np.ndarray) -> Array:
    """An `Array` keeps its real and imaginary parts along a last axis."""
    real, imag = (second[..., 0], second[..., 1]) if isinstance(second, Array) else (second.real, second.imag)
    return stack([first[..., 0] * real - first[..., 1] * imag, first[..., 0] * imag + first[..., 1] * real], -1)


def phasor(angle: Array) -> Array:
    return stack([angle.cos(), angle.sin()], -1)


class Graph:
    """Every parameter is a standard normal, and `add_potential` adds −log of any further factor of the density."""

    def __init__(self) -> None:
        self.parameters: dict[str, np.ndarray] = {}  # their nodes
        self._size, self._instructions, self._potentials = 1, list[Instruction](), list[Array]()

    def allocate(self, *shape: int) -> Array:
        """Nodes that no instruction writes are inputs, which the caller sets."""
        first, self._size = self._size, self._size + math.prod(shape)
        return Array(self, np.arange(first, self._size).reshape(*shape, 1), 0, 1.0)

    def normal(self, name: str, *shape: int) -> Array:
        parameter = self.allocate(*shape)
        self.parameters[name] = parameter.nodes
        return parameter

    def array(self, values: Array | ArrayLike) -> Array:
        return values if isinstance(values, Array) else Array(self, 0, 0, np.asarray(values, float)[..., None])

    def emit(self, instruction: Instruction) -> None:
        self._instructions.append(instruction)

    def copy(self, array: Array) -> Array:
        out = self.allocate(*array.shape)
        self.emit(_sums(out.first, array.first, array.second, array.weight))
        return out

    def start(self, array: Array) -> int:
        """The first of its nodes, once these lie in a row."""
        if ((nodes := array.nodes.ravel())[1:] != nodes[:-1] + 1).any():
            vars(array).update(vars(self.copy(array)))
        return int(array.nodes.flat[0]) if array.nodes.size else 0

    def product(self, left: Array | np.ndarray, right: Array) -> Array:
        (rows, depth), columns = left.shape, math.prod(right.shape[1:])
        first, table = (self.start(left), None) if isinstance(left, Array) else (0, left.astype(np.float32, order="C"))
        second, out = self.start(right), self.allocate(rows, *right.shape[1:])
        self.emit(Product(rows, columns, depth, self.start(out), first, (depth, 1), second, (columns, 1), table))
        return out

    def visibilities(self, still: Array, weights: Array, *tables: np.ndarray) -> Array:
        """See `Movie`, whose fields from `line_ends` on are the tables."""
        movie = Movie(len(still), self.start(still), self.start(weights), 0, *tables)  # type: ignore[arg-type]
        out = self.allocate(len(movie.cycles), len(still), movie.cycles.shape[1], 2)
        self.emit(movie._replace(visibilities=self.start(out)))
        return out

    def add_misfit(self, model: Array, weights: Array, *tables: np.ndarray) -> Array:
        """See `Misfit`, whose fields from `row_ends` on are the tables."""
        out = self.allocate()
        self.emit(Misfit(self.start(model), self.start(weights), self.start(out), *tables))
        self.add_potential(out)
        return out

    def add_potential(self, terms: Array) -> None:
        self._potentials.append(terms.reshape(-1).sum())

    def compiled(self) -> Program:
        potential = self.start(sum(self._potentials, self.array(0.0)))
        parameters = np.concatenate([nodes.ravel() for nodes in self.parameters.values()])
        slopes = [self._slope(each) if isinstance(each, Elementwise) else None for each in list(self._instructions)]
        backward = _Adjoints(self._size, potential, self._instructions)
        steps = [
            step
            for pair in reversed(list(zip(self._instructions, slopes, strict=False)))
            for step in backward.of(*pair)
        ]
        return Program((*self._instructions, backward.seed, *steps), parameters, potential, self._size)

    def _slope(self, instruction: Elementwise) -> Array:
        given = Array(self, instruction.inputs[:, None], 0, 1.0)
        value = Array(self, instruction.out + np.arange(len(given))[:, None], 0, 1.0)
        slopes = {
            "exp": lambda: value,
            "log": given.reciprocal,
            "cos": lambda: -given.sin(),
            "reciprocal": lambda: -value.square(),
        }
        return slopes[instruction.function]().stored()


def _sums(out: np.ndarray, first: np.ndarray, second: np.ndarray, weight: np.ndarray) -> Sums:
    """From terms in any order, each with the node that it adds to."""
    used = weight != 0
    out = _spread(out, used.shape)[used]
    place = out - out.min(initial=1 << 32)
    order = np.argsort(out + (np.minimum(np.bincount(place), 4)[place] << 32), kind="stable")
    out, terms = np.append(out[order], -1), np.flatnonzero(used)[order]
    ends = np.flatnonzero(out[1:] != out[:-1]) + 1
    return Sums(out[ends - 1], ends, first.take(terms), second.take(terms), weight.take(terms))


class _Adjoints:
    """Reverse-mode differentiation. The first instruction to reach an adjoint writes it, and later ones add."""

    def __init__(self, size: int, potential: int, instructions: Sequence[Instruction]):
        self._offset, self._written = size, np.zeros(size, bool)
        for each in instructions:
            if isinstance(each, Misfit):
                self._claim(each.model, 2 * len(each.observed))
                self._claim(each.weights, len(each.observed))
        self._written[potential] = True
        self.seed = _sums(*(np.array([value]) for value in (size + potential, 0, 0, 1.0)))

    def of(self, instruction: Instruction, slope: Array | None) -> Iterator[Instruction]:
        offset = self._offset
        match instruction:
            case Sums(out, ends, first, second, weight):
                source = np.repeat(out, ends - np.append(0, ends[:-1]))
                yield self._added(*map(np.append, (first, source, second, weight), (second, source, first, weight)))
            case Elementwise(_, out, inputs) if slope is not None:
                yield self._added(inputs, out + np.arange(len(inputs)), slope.first[:, 0], slope.weight[:, 0])
            case Product(rows, columns, depth, out, left, _, right, _, table):
                self._claim(right, depth * columns)
                yield Product(depth, columns, rows, right + offset, left, (1, depth), out + offset, (columns, 1), table)
                if table is None:
                    self._claim(left, rows * depth)
                    yield Product(
                        rows, depth, columns, left + offset, out + offset, (columns, 1), right, (1, columns), None
                    )
            case Movie():
                self._claim(instruction.still, instruction.channels * 4 * len(instruction.functions))
                self._claim(
                    instruction.weights, instruction.channels * len(instruction.cycles) * instruction.functions.shape[1]
                )
                yield instruction._replace(adjoint=True)

    def _claim(self, first: int, count: int) -> None:
        if self._written[first : first + count].any():
            raise ValueError("the input of a product, a movie or a misfit must not be used after it; use a copy")
        self._written[first : first + count] = True

    def _added(self, node: np.ndarray, source: np.ndarray, factor: np.ndarray, weight: np.ndarray) -> Sums:
        """adjoint[node] += weight × adjoint[source] × factor"""
        needed = (node > 0) & self._written[source]
        node, source, factor, weight = (part[needed] for part in (node, source, factor, weight))
        again = np.unique(node[self._written[node]])
        self._written[node] = True
        out, first = (self._offset + np.append(each, again) for each in (node, source))
        return _sums(out, first, np.append(factor, 0 * again), np.append(weight, np.ones(len(again))))
