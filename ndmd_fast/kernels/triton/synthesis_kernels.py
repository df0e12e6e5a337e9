"""Kernels for movie[t] = Σ_c dynamics[t, c] · modes[c], at scattered samples."""

import triton
import triton.language as tl

from ndmd_fast.kernels.triton.launch import kernel
from ndmd_fast.kernels.triton.tiles import dot, load_tile, program, span, store_tile

SEGMENTS = tl.constexpr(16)


@kernel(
    triton.Config({"SAMPLES": 64, "COMPONENTS": 16}, num_warps=4, num_stages=1),
    triton.Config({"SAMPLES": 32, "COMPONENTS": 32}, num_warps=4, num_stages=1),
    key=["components"],
)
def sample_products(
    modes: tl.tensor,  # (points, components)
    dynamics: tl.tensor,  # (frames, components)
    point_index: tl.tensor,  # (samples,)
    frame_index: tl.tensor,  # (samples,)
    values: tl.tensor,  # (samples,)
    points: tl.int64,
    frames: tl.int64,
    components: tl.int64,
    samples: tl.int64,
    SAMPLES: tl.constexpr,
    COMPONENTS: tl.constexpr,
) -> None:
    """Grid: (blocks of samples,). Each sample pairs two rows of its own, so tl.dot would have nothing to reuse."""
    sample = span(program(0) * SAMPLES, SAMPLES)
    present = sample < samples
    point, frame = tl.load(point_index + sample, present, points), tl.load(frame_index + sample, present, frames)
    total = tl.zeros((SAMPLES, COMPONENTS), tl.float32)
    for start in range(0, components, COMPONENTS):
        component = span(start, COMPONENTS)
        at_points = load_tile(modes, point, points, component, components)
        total += at_points * load_tile(dynamics, frame, frames, component, components)
    tl.store(values + sample, tl.sum(total, 1), present)


@kernel(
    triton.Config({"SAMPLES": 32, "COMPONENTS": 32}, num_warps=4, num_stages=1),
    triton.Config({"SAMPLES": 16, "COMPONENTS": 64}, num_warps=4, num_stages=1),
    key=["segments", "components"],
)
def segment_sums(
    weights: tl.tensor,  # (samples,)
    table: tl.tensor,  # (table_rows, components)
    table_index: tl.tensor,  # (samples,)
    order: tl.tensor,  # (samples,), sorted by segment
    offsets: tl.tensor,  # (segments + 1,), into order
    partial_sums: tl.tensor,  # (splits, segments, components)
    table_rows: tl.int64,
    segments: tl.int64,
    components: tl.int64,
    SAMPLES: tl.constexpr,
    COMPONENTS: tl.constexpr,
) -> None:
    """Σ weights[n] · table[table_index[n]] over the samples n of each segment (a point, or a frame).

    Grid: (blocks of segments, blocks of components, splits of the samples). A product with a selection matrix
    sends each sample to its segment, so short and long segments cost the same for each sample.
    """
    segment, component = span(program(0) * SEGMENTS, SEGMENTS), span(program(1) * COMPONENTS, COMPONENTS)
    first = tl.load(offsets + tl.minimum(segment, segments))
    last = tl.load(offsets + tl.minimum(segment + 1, segments))
    end = tl.max(last)
    total = tl.zeros((SEGMENTS, COMPONENTS), tl.float32)
    for start in range(tl.min(first) + program(2) * SAMPLES, end, tl.num_programs(2) * SAMPLES):
        rank = span(start, SAMPLES)
        sample = tl.load(order + rank, rank < end, 0)
        row = tl.load(table_index + sample, rank < end, table_rows)
        member = (first[:, None] <= rank[None, :]) & (rank[None, :] < last[:, None])
        selection = tl.where(member, tl.load(weights + sample, rank < end, 0.0)[None, :], 0.0)
        total = dot(selection, load_tile(table, row, table_rows, component, components), total)
    store_tile(partial_sums + program(2) * segments * components, segment, segments, component, components, total)
