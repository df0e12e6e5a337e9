"""A potential and its gradient as a list of instructions, which each back end runs for many chains at once.

Each chain has one array of numbers, its nodes. Node 0 holds 1. A field that names an array holds its first node, and
the adjoint of a node, the potential's slope in it, lies `Program.adjoints` further on. Instructions know no priors.
"""

from typing import Literal, NamedTuple

import numpy as np

LARGEST_EXPONENT = 40.0  # arguments of exp are clamped to ± this
PHASE_LEAK = 0.5  # on the diagonal of the phases' Hessian, where it makes the integral flat at a null of the model
PHASE_ITERATIONS = 2
FASTEST, LONGEST_STEP = 5.0, 0.4  # bound a parameter's velocity, so that no sudden wall throws it far; and a step


class Sums(NamedTuple):
    """Node out[i] = Σ weight × first × second, over the terms from ends[i − 1] to ends[i].

    Sums of one, two and three terms come first, in that order.
    """

    out: np.ndarray
    ends: np.ndarray
    first: np.ndarray
    second: np.ndarray
    weight: np.ndarray


class Elementwise(NamedTuple):
    function: Literal["exp", "log", "cos", "reciprocal"]
    out: int
    inputs: np.ndarray


class Product(NamedTuple):
    """out (rows, columns) = left (rows, depth) @ right (depth, columns). A `table` of constants may stand for left."""

    rows: int
    columns: int
    depth: int
    out: int
    left: int
    left_strides: tuple[int, int]
    right: int
    right_strides: tuple[int, int]
    table: np.ndarray | None


class Movie(NamedTuple):
    """Fields from their weights, then the link, then the Fourier transform; or the adjoint of all three.

    A field is given on the quadrant x, y > 0 of a grid, as four parts: even, odd in x, odd in y, and odd in both.
    Pixel k of an axis lies at k + ½. With one channel the brightness is I = exp f₀. With three,
    (Q, U) = I (f₁, f₂) / √(1 + f₁² + f₂²).
    """

    channels: int
    still: int  # (channels, 4, pixels): added to every frame's fields
    weights: int  # (frames, channels, functions)
    visibilities: int  # (frames, channels, points, real or imaginary)
    line_ends: np.ndarray  # line y of the quadrant has the pixels up to line_ends[y], from x = 0 on
    function_ends: np.ndarray  # (4,) the functions are sorted by part
    functions: np.ndarray  # (pixels, functions)
    cycles: np.ndarray  # (frames, points, u or v) for each pixel; the frames are even in number
    counts: np.ndarray  # (frames,) the points that are used
    adjoint: bool = False


class Misfit(NamedTuple):
    """out = ½ Σ weight |observed − p₁ conj(p₂) model|² + ½ log|H|, at the best phasors p. It writes its adjoints too.

    The rows come in groups, whose stations are numbered from 0 so that each is joined to an earlier one. That gives the
    first phases, and majorised Newton steps refine them. H is the Laplacian of |Σ weight observed conj(model)| over the
    pairs of stations, without station 0. A group with no stations is calibrated.
    """

    model: int  # (N, real or imaginary)
    weights: int  # (N,)
    out: int
    row_ends: np.ndarray  # (groups,)
    stations: np.ndarray  # (groups,)
    baselines: np.ndarray  # (N, 2), the later station first
    observed: np.ndarray  # (N,) complex


Instruction = Sums | Elementwise | Product | Movie | Misfit


class Program(NamedTuple):
    """The potential is half the parameters' sum of squares, which the sampler adds, plus the node `potential`."""

    instructions: tuple[Instruction, ...]
    parameters: np.ndarray  # their nodes
    potential: int
    adjoints: int
