"""Tables and grids of the movie kernels. Movies on the same pixels and functions share a launch."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ndmd_fast.kernels.instructions import Movie
from ndmd_fast.kernels.triton import movie_kernels as kernels
from ndmd_fast.kernels.triton.fourier import phase_steps
from ndmd_fast.kernels.triton.launch import blocks

Placed = tuple[
    Movie, int
]  # with the scratch nodes for its fields, and then for their slopes (frames, channels, 4, pixels)


def movie_launches(movies: Sequence[Placed], adjoints: int, values: Tensor) -> Iterator[Callable[[], None]]:
    alike = defaultdict(list)
    for movie, fields in movies:
        tables = movie.line_ends, movie.function_ends, movie.functions
        alike[movie.adjoint, movie.channels, *(each.tobytes() for each in tables)].append((movie, fields))
    for group in alike.values():
        yield from _launches(group, adjoints, values)


def _records(movie: Movie, fields: int) -> np.ndarray:
    """But for each frame's first point, which depends on the movies before."""
    (frames, room, _), (pixels, functions) = movie.cycles.shape, movie.functions.shape
    cell = np.arange(frames) * movie.channels
    nodes = movie.still, movie.weights + cell * functions, movie.visibilities + cell * 2 * room
    kept = fields + cell * 4 * pixels
    return np.stack(
        np.broadcast_arrays(*nodes, kept, kept + frames * movie.channels * 4 * pixels, 0, movie.counts, room), 1
    )


def _launches(group: list[Placed], adjoints: int, values: Tensor) -> Iterator[Callable[[], None]]:
    movie, records = group[0][0], np.concatenate([_records(*each) for each in group]).astype(np.int64)
    records[1:, kernels.FIRST_POINT.value] = records[:-1, kernels.ROOM.value].cumsum()
    steps = phase_steps(np.concatenate([each.cycles.ravel() for each, _ in group]))
    widths, ends = np.diff(movie.line_ends, prepend=0), np.r_[0, movie.function_ends].astype(np.int64)
    places = 2 * np.argwhere(np.arange(widths.max()) < widths[:, None])[:, ::-1].astype(np.int32) + 1
    frames, pixels, longest, most = (
        len(records),
        len(places),
        int(np.diff(ends).max()),
        int(records[:, kernels.COUNT.value].max()),
    )
    tables = records, steps, places, movie.functions.T.astype(np.float32), ends
    frame_table, *fourier, functions, function_ends = (
        torch.tensor(each.copy(), device=values.device) for each in tables
    )
    sizes, chain_blocks = (*values.shape[:2], movie.channels, pixels), blocks(len(values), kernels.CHAINS.value)

    if not movie.adjoint:
        # By the shape and not by timing: the last bits would differ, and chains that differ at all soon part.
        wide = int(most > 2 * kernels.movie_forward.configs[0].kwargs["POINTS"])
        point_blocks = max(blocks(most, kernels.movie_forward.configs[wide].kwargs["POINTS"]), 1)
        tensors = [values, frame_table, *fourier, functions, function_ends]
        grid = frames * point_blocks, chain_blocks, movie.channels
        yield partial(kernels.movie_forward, grid, tensors, (*sizes, longest, point_blocks), wide)
        return
    grid = frames * blocks(pixels, kernels.PIXELS.value), chain_blocks, movie.channels
    yield partial(kernels.movie_adjoint, grid, [values, frame_table, *fourier], (*sizes, adjoints))
    if longest:
        grid = frames * movie.channels * 4, chain_blocks, blocks(longest, kernels.FUNCTIONS.value)
        yield partial(kernels.movie_weights, grid, [values, frame_table, functions, function_ends], (*sizes, adjoints))
