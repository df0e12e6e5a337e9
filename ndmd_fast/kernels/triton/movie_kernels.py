"""Kernels for the `Movie` instruction: synthesis, link and Fourier transform in one, and their adjoint.

The chains share the functions and the phase factors, so a block of chains is the rows of every product. All work is on
one quadrant: `a` to `d` are the four parts of a field, or its four mirror images. A frame's record says where its nodes
are: its still field, weights, visibilities and kept fields, the slopes of those fields, then its first point, the
number of its points, and the number that it has room for.
"""

import triton
import triton.language as tl

from ndmd_fast.kernels import instructions
from ndmd_fast.kernels.triton.launch import kernel
from ndmd_fast.kernels.triton.tiles import dot, load_tile, phasor, program, span

STILL, WEIGHTS, VISIBILITIES, FIELDS, SLOPES, FIRST_POINT, COUNT, ROOM, RECORD = map(tl.constexpr, range(9))
CHAINS, PIXELS, FUNCTIONS = tl.constexpr(32), tl.constexpr(16), tl.constexpr(32)
_BOUND = tl.constexpr(instructions.LARGEST_EXPONENT)


@triton.jit
def _chains(values: tl.tensor, chains: tl.tensor, nodes: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """A column of pointers to node 0 of this program's chains, and which of them exist."""
    chain = span(program(1) * CHAINS, CHAINS)[:, None]
    return values + chain * nodes, chain < chains


@triton.jit
def _mirror(a: tl.tensor, b: tl.tensor, c: tl.tensor, d: tl.tensor) -> tuple[tl.tensor, ...]:
    return (a + b) + (c + d), (a - b) + (c - d), (a + b) - (c + d), (a - b) - (c - d)


@triton.jit
def _load_four(first: tl.tensor, stride: tl.tensor, inside: tl.tensor) -> tuple[tl.tensor, ...]:
    a, b = tl.load(first, inside, 0.0), tl.load(first + stride, inside, 0.0)
    return a, b, tl.load(first + 2 * stride, inside, 0.0), tl.load(first + 3 * stride, inside, 0.0)


@triton.jit
def _store_four(
    first: tl.tensor, stride: tl.tensor, inside: tl.tensor, a: tl.tensor, b: tl.tensor, c: tl.tensor, d: tl.tensor
) -> None:
    tl.store(first, a, inside)
    tl.store(first + stride, b, inside)
    tl.store(first + 2 * stride, c, inside)
    tl.store(first + 3 * stride, d, inside)


@triton.jit
def _exp(x: tl.tensor) -> tl.tensor:
    return tl.exp(tl.where(x < -_BOUND, -_BOUND, tl.where(x > _BOUND, _BOUND, x)))  # unlike tl.clamp, it keeps NaN


@triton.jit
def _synthesise(
    total: tl.tensor,
    weights: tl.tensor,
    live: tl.tensor,
    table: tl.tensor,
    ends: tl.tensor,
    offset: tl.tensor,
    pixel: tl.tensor,
    pixels: tl.tensor,
) -> tl.tensor:
    """Adds the share of one part's functions, from the `offset` on."""
    function, end = span(tl.load(ends) + offset, 16), tl.load(ends + 1)
    own = tl.load(weights + function[None, :], live & (function < end)[None, :], 0.0)
    return dot(own, load_tile(table, function, end, pixel, pixels), total)


@triton.jit
def _factors(
    steps: tl.tensor, point: tl.tensor, count: tl.tensor, places: tl.tensor, pixel: tl.tensor, pixels: tl.tensor
) -> tuple[tl.tensor, ...]:
    """Of each part, in the real, the imaginary, the imaginary and the real part of a visibility. Zero past the pixels."""
    u, v = tl.load(steps + 2 * point, point < count, 0), tl.load(steps + 2 * point + 1, point < count, 0)
    cos_x, sin_x = phasor(u, tl.load(places + 2 * pixel, pixel < pixels, 0))
    cos_y, sin_y = phasor(v, tl.load(places + 2 * pixel + 1, pixel < pixels, 0))
    cos_x = tl.where(pixel < pixels, cos_x, 0.0)
    return cos_x * cos_y, sin_x * cos_y, cos_x * sin_y, -sin_x * sin_y


@kernel(
    triton.Config({"POINTS": 16}, num_warps=4, num_stages=1, maxnreg=255),
    triton.Config({"POINTS": 64}, num_warps=8, num_stages=1, maxnreg=255),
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
    record, start, channel = records + program(0) // point_blocks * RECORD, program(0) % point_blocks * POINTS, program(2)
    chain, live = _chains(values, chains, nodes)
    point, count, functions = span(start, POINTS)[None, :], tl.load(record + COUNT), tl.load(ends + 4)
    real, imag = tl.zeros((CHAINS, POINTS), tl.float32), tl.zeros((CHAINS, POINTS), tl.float32)
    for left in range(0, tl.where((start == 0) | (start < count), pixels, 0), PIXELS):
        pixel = span(left, PIXELS)
        inside, zero = live & (pixel < pixels)[None, :], tl.zeros((CHAINS, PIXELS), tl.float32)
        a, b, c, d, norm_a, norm_b, norm_c, norm_d = zero + 1, zero + 1, zero + 1, zero + 1, zero, zero, zero, zero
        for source in range(0, tl.where(channel > 0, channels, 1)):  # Q and U each need all three fields
            e, f, g, h = _load_four(chain + tl.load(record + STILL) + source * pixels * 4 + pixel[None, :], pixels, inside)
            weights = chain + tl.load(record + WEIGHTS) + source * functions
            for offset in range(0, longest_part, 16):
                e = _synthesise(e, weights, live, table, ends, offset, pixel, pixels)
                f = _synthesise(f, weights, live, table, ends + 1, offset, pixel, pixels)
                g = _synthesise(g, weights, live, table, ends + 2, offset, pixel, pixels)
                h = _synthesise(h, weights, live, table, ends + 3, offset, pixel, pixels)
            e, f, g, h = _mirror(e, f, g, h)
            if (source == channel) & (start == 0):
                kept = chain + tl.load(record + FIELDS) + channel * pixels * 4 + pixel[None, :]
                _store_four(kept, pixels, inside, e, f, g, h)
            if source == 0:
                a, b, c, d = _exp(e), _exp(f), _exp(g), _exp(h)
            else:
                norm_a, norm_b, norm_c, norm_d = norm_a + e * e, norm_b + f * f, norm_c + g * g, norm_d + h * h
                if source == channel:
                    a, b, c, d = a * e, b * f, c * g, d * h
        a, b, c, d = _mirror(
            a * tl.rsqrt(1 + norm_a), b * tl.rsqrt(1 + norm_b), c * tl.rsqrt(1 + norm_c), d * tl.rsqrt(1 + norm_d)
        )
        e, f, g, h = _factors(steps + 2 * tl.load(record + FIRST_POINT), point, count, places, pixel[:, None], pixels)
        real, imag = dot(d, h, dot(a, e, real)), dot(c, g, dot(b, f, imag))
    out = chain + tl.load(record + VISIBILITIES) + 2 * (channel * tl.load(record + ROOM) + point)
    tl.store(out, real, live & (point < count))
    tl.store(out + 1, imag, live & (point < count))


@triton.jit
def _share_slope(given: tl.tensor, source: tl.tensor, channel: tl.tensor, q: tl.tensor, u: tl.tensor) -> tl.tensor:
    """The slope of a field, over the brightness, from the `given` one of Q or U."""
    shrink = tl.rsqrt(1 + q * q + u * u)
    share, own = tl.where(source == 1, q, u) * shrink, tl.where(channel == 1, q, u) * shrink
    return given * tl.where(channel == 0, share, shrink * (tl.where(source == channel, 1.0, 0.0) - share * own))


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
    count, inside, zero = tl.load(record + COUNT), live & (pixel < pixels), tl.zeros((CHAINS, PIXELS), tl.float32)
    kept, a, b, c, d = chain + tl.load(record + FIELDS) + pixel, zero, zero, zero, zero
    for source in range(tl.minimum(channel, 1), channels):
        given = chain + adjoints + tl.load(record + VISIBILITIES) + source * tl.load(record + ROOM) * 2
        e, f, g, h = zero, zero, zero, zero
        for start in range(0, count, POINTS):
            point = span(start, POINTS)
            real = tl.load(given + 2 * point[None, :], live & (point < count)[None, :], 0.0)
            imag = tl.load(given + 2 * point[None, :] + 1, live & (point < count)[None, :], 0.0)
            own_steps = steps + 2 * tl.load(record + FIRST_POINT)
            even, odd_x, odd_y, odd = _factors(own_steps, point[:, None], count, places, pixel, pixels)
            e, f, g, h = dot(real, even, e), dot(imag, odd_x, f), dot(imag, odd_y, g), dot(real, odd, h)
        e, f, g, h = _mirror(e, f, g, h)
        if source > 0:
            q_a, q_b, q_c, q_d = _load_four(kept + 4 * pixels, pixels, inside)
            u_a, u_b, u_c, u_d = _load_four(kept + 8 * pixels, pixels, inside)
            e, f = _share_slope(e, source, channel, q_a, u_a), _share_slope(f, source, channel, q_b, u_b)
            g, h = _share_slope(g, source, channel, q_c, u_c), _share_slope(h, source, channel, q_d, u_d)
        a, b, c, d = a + e, b + f, c + g, d + h
    e, f, g, h = _load_four(kept, pixels, inside)
    a, b, c, d = _mirror(a * _exp(e), b * _exp(f), c * _exp(g), d * _exp(h))
    _store_four(chain + tl.load(record + SLOPES) + channel * pixels * 4 + pixel, pixels, inside, a, b, c, d)


@kernel(triton.Config({"INNER": 32}, num_warps=4, num_stages=1))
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
    """The slopes of the weights, from those of the parts. Grid: (frames × channels × 4, blocks of chains, of functions)."""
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
