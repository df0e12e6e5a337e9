"""Kernels for the `Movie` instruction: synthesis, link and Fourier transform in one, and their adjoint.

The chains share the functions and the phase factors, so a block of chains is the rows of every product. All work is on
one quadrant. Products are batched over a field's four parts, (4, chains, pixels), which gives each warp one. The link
acts on the four mirror images, (chains, pixels, 4), which lie in one thread.
"""

import triton
import triton.language as tl

from ndmd_fast.kernels import instructions
from ndmd_fast.kernels.triton.launch import kernel
from ndmd_fast.kernels.triton.tiles import dot, load_tile, phasor, program, span

# A frame's record: the nodes of its arrays, then its first point, how many it uses, and how many it has room for.
STILL, WEIGHTS, VISIBILITIES, FIELDS, SLOPES, FIRST_POINT, COUNT, ROOM, RECORD = map(tl.constexpr, range(9))
CHAINS, PIXELS, FUNCTIONS = tl.constexpr(16), tl.constexpr(16), tl.constexpr(32)
_BOUND = tl.constexpr(instructions.LARGEST_EXPONENT)


@triton.jit
def _chains(values: tl.tensor, chains: tl.tensor, nodes: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """A column of pointers to node 0 of this program's chains, and which of them exist."""
    chain = span(program(1) * CHAINS, CHAINS)[:, None]
    return values + chain * nodes, chain < chains


@triton.jit
def _four(x: tl.tensor) -> tuple[tl.tensor, ...]:
    """The entries along the last axis."""
    even, odd = tl.split(tl.reshape(x, (x.shape[0], x.shape[1], 2, 2)))
    first, third = tl.split(even)
    second, fourth = tl.split(odd)
    return first, second, third, fourth


@triton.jit
def _mirror(x: tl.tensor) -> tl.tensor:
    """From the parts to the mirror images along the last axis, and back but for a factor."""
    a, b, c, d = _four(x)
    even, odd = tl.join((a + b) + (c + d), (a + b) - (c + d)), tl.join((a - b) + (c - d), (a - b) - (c - d))
    return tl.reshape(tl.join(even, odd), (x.shape[0], x.shape[1], 4))


@triton.jit
def _exp(x: tl.tensor) -> tl.tensor:
    return tl.exp(tl.where(x < -_BOUND, -_BOUND, tl.where(x > _BOUND, _BOUND, x)))  # unlike tl.clamp, it keeps NaN


@triton.jit
def _factors(
    steps: tl.tensor, point: tl.tensor, count: tl.tensor, places: tl.tensor, pixel: tl.tensor, pixels: tl.tensor
) -> tl.tensor:
    """Of each part in a visibility, whose imaginary part is that of the second and third. Zero past the pixels."""
    u, v = tl.load(steps + 2 * point, point < count, 0), tl.load(steps + 2 * point + 1, point < count, 0)
    cos_x, sin_x = phasor(u, tl.load(places + 2 * pixel, pixel < pixels, 0))
    cos_y, sin_y = phasor(v, tl.load(places + 2 * pixel + 1, pixel < pixels, 0))
    part, cos_x = tl.arange(0, 4)[:, None, None], tl.where(pixel < pixels, cos_x, 0.0)
    return tl.where(
        part == 0, cos_x * cos_y, tl.where(part == 1, sin_x * cos_y, tl.where(part == 2, cos_x, -sin_x) * sin_y)
    )


@triton.jit
def _kept(chain: tl.tensor, record: tl.tensor, channel: tl.tensor, pixel: tl.tensor, pixels: tl.tensor) -> tl.tensor:
    """Pointers to the mirror images of a field."""
    return (chain + tl.load(record + FIELDS) + (channel * pixels + pixel) * 4)[:, :, None] + span(0, 4)[None, None, :]


@kernel(
    triton.Config({"POINTS": 16}, num_warps=4, num_stages=1, maxnreg=255),
    triton.Config({"POINTS": 64}, num_warps=8, num_stages=1, maxnreg=255),  # four warps spill on sm_80
)
def movie_forward(
    values: tl.tensor,  # (chains, nodes)
    records: tl.tensor,  # (frames, RECORD)
    steps: tl.tensor,  # (points of all frames, u or v) int32
    places: tl.tensor,  # (pixels, x or y) int32, in half pixels
    table: tl.tensor,  # (functions, pixels)
    ends: tl.tensor,  # (5,) where the functions of each part begin
    chains: tl.int64,
    nodes: tl.int64,
    channels: tl.int64,
    pixels: tl.int64,
    longest_part: tl.int64,
    point_blocks: tl.int64,
    POINTS: tl.constexpr,
) -> None:
    """Grid: (frames × blocks of points, blocks of chains, channels). The first block of points keeps the fields."""
    record, start, channel = (
        records + program(0) // point_blocks * RECORD,
        program(0) % point_blocks * POINTS,
        program(2),
    )
    chain, live = _chains(values, chains, nodes)
    point, count, part = span(start, POINTS)[None, :], tl.load(record + COUNT), span(0, 4)[:, None, None]
    first, end, sums = tl.load(ends + part), tl.load(ends + part + 1), tl.zeros((4, CHAINS, POINTS), tl.float32)
    for left in range(0, tl.where((start == 0) | (start < count), pixels, 0), PIXELS):
        pixel, norm = span(left, PIXELS)[None, :], tl.full((CHAINS, PIXELS, 4), 1, tl.float32)
        inside, images = live & (pixel < pixels), norm
        for source in range(0, tl.where(channel > 0, channels, 1)):  # Q and U each need all three fields
            parts = tl.load(
                chain + tl.load(record + STILL) + (4 * source + part) * pixels + pixel, inside[None, :, :], 0.0
            )
            weights = chain + tl.load(record + WEIGHTS) + source * tl.load(ends + 4)
            for offset in range(0, longest_part, 16):
                across, down = first + span(offset, 16)[None, None, :], first + span(offset, 16)[None, :, None]
                functions = tl.load(table + down * pixels + pixel, (down < end) & (pixel < pixels), 0.0)
                parts = dot(tl.load(weights + across, live & (across < end), 0.0), functions, parts)
            field = _mirror(tl.permute(parts, (1, 2, 0)))
            if (source == channel) & (start == 0):
                tl.store(_kept(chain, record, channel, pixel, pixels), field, inside[:, :, None])
            if source == 0:
                images = _exp(field)
            else:
                images, norm = tl.where(source == channel, images * field, images), norm + field * field
        own_steps = steps + 2 * tl.load(record + FIRST_POINT)
        factors = _factors(own_steps, point, count, places, span(left, PIXELS)[:, None], pixels)
        sums = dot(tl.permute(_mirror(images * tl.rsqrt(norm)), (2, 0, 1)), factors, sums)
    even, odd_x, odd_y, odd = _four(tl.permute(sums, (1, 2, 0)))
    out = chain + tl.load(record + VISIBILITIES) + 2 * (channel * tl.load(record + ROOM) + point)
    tl.store(out, even + odd, live & (point < count))
    tl.store(out + 1, odd_x + odd_y, live & (point < count))


@kernel(triton.Config({"POINTS": 16}, num_warps=4, num_stages=1, maxnreg=255))
def movie_adjoint(
    values: tl.tensor,
    records: tl.tensor,
    steps: tl.tensor,
    places: tl.tensor,
    chains: tl.int64,
    nodes: tl.int64,
    channels: tl.int64,
    pixels: tl.int64,
    adjoints: tl.int64,
    POINTS: tl.constexpr,
) -> None:
    """The slopes of the fields' parts. Grid: (frames × tiles of pixels, blocks of chains, channels)."""
    tiles, channel = tl.cdiv(pixels, PIXELS), program(2)
    record, pixel = records + program(0) // tiles * RECORD, span(program(0) % tiles * PIXELS, PIXELS)[None, :]
    chain, live = _chains(values, chains, nodes)
    count, inside, part = tl.load(record + COUNT), live & (pixel < pixels), span(0, 4)[:, None, None]
    own_steps, total = steps + 2 * tl.load(record + FIRST_POINT), tl.zeros((CHAINS, PIXELS, 4), tl.float32)
    for source in range(tl.minimum(channel, 1), channels):
        # The second and third parts take the imaginary slopes.
        given = (
            chain
            + adjoints
            + tl.load(record + VISIBILITIES)
            + 2 * source * tl.load(record + ROOM)
            + (part + 1) // 2 % 2
        )
        parts = tl.zeros((4, CHAINS, PIXELS), tl.float32)
        for start in range(0, count, POINTS):
            point = span(start, POINTS)
            slopes = tl.load(given + 2 * point[None, :], (live & (point < count)[None, :])[None, :, :], 0.0)
            parts = dot(slopes, _factors(own_steps, point[:, None], count, places, pixel, pixels), parts)
        images = _mirror(tl.permute(parts, (1, 2, 0)))
        if source > 0:
            q = tl.load(_kept(chain, record, 1, pixel, pixels), inside[:, :, None], 0.0)
            u = tl.load(_kept(chain, record, 2, pixel, pixels), inside[:, :, None], 0.0)
            shrink = tl.rsqrt(1 + q * q + u * u)
            share, own = tl.where(source == 1, q, u) * shrink, tl.where(channel == 1, q, u) * shrink
            images *= tl.where(channel == 0, share, shrink * (tl.where(source == channel, 1.0, 0.0) - share * own))
        total += images
    total *= _exp(tl.load(_kept(chain, record, 0, pixel, pixels), inside[:, :, None], 0.0))
    out = chain + tl.load(record + SLOPES) + (4 * channel + part) * pixels + pixel
    tl.store(out, tl.permute(_mirror(total), (2, 0, 1)), inside[None, :, :])


@kernel(triton.Config({"INNER": 32}, num_warps=4, num_stages=1, maxnreg=255))
def movie_weights(
    values: tl.tensor,
    records: tl.tensor,
    table: tl.tensor,
    ends: tl.tensor,
    chains: tl.int64,
    nodes: tl.int64,
    channels: tl.int64,
    pixels: tl.int64,
    adjoints: tl.int64,
    INNER: tl.constexpr,
) -> None:
    """The slopes of the weights. Grid: (frames × channels × parts, blocks of chains, blocks of functions)."""
    record, row = records + program(0) // (4 * channels) * RECORD, program(0) % (4 * channels)
    chain, live = _chains(values, chains, nodes)
    function, end = span(tl.load(ends + row % 4) + program(2) * FUNCTIONS, FUNCTIONS), tl.load(ends + row % 4 + 1)
    slopes, total = chain + tl.load(record + SLOPES) + row * pixels, tl.zeros((CHAINS, FUNCTIONS), tl.float32)
    for left in range(0, pixels, INNER):
        pixel = span(left, INNER)
        own = tl.load(slopes + pixel[None, :], live & (pixel < pixels)[None, :], 0.0)
        total = dot(own, tl.trans(load_tile(table, function, end, pixel, pixels)), total)
    out = chain + adjoints + tl.load(record + WEIGHTS) + row // 4 * tl.load(ends + 4) + function[None, :]
    tl.store(out, total, live & (function < end)[None, :])
