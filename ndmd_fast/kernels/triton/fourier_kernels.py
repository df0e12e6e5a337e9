"""Kernels for the non-uniform DFT over ragged frames, alone and fused with modal synthesis.

The unit of work is a brick of the movie, FRAMES frames × TILE × TILE pixels, against TILE rows of each of those
frames. The phase factor is separable, so a brick needs one batched product along x and a weighted sum along y.
A brick is loaded from the frames or synthesised from the modes; either way it lives in registers.
"""

import triton
import triton.language as tl

from ndmd_fast.kernels.triton.launch import kernel
from ndmd_fast.kernels.triton.tiles import VERSION, dot, load_tile, phasor, program, span, store_tile

TILE = tl.constexpr(16)
# Triton 3.6 refuses a product over fewer than 16 terms, and 3.8 takes 8.
_FEWEST_FRAMES = 8 if VERSION >= (3, 8) else 16

# Left to itself, ptxas may spill in order to fit more programs on a multiprocessor; maxnreg tells it not to.
_CONFIGS = (
    triton.Config({"FRAMES": 16}, num_warps=8, num_stages=1, maxnreg=255),
    triton.Config({"FRAMES": _FEWEST_FRAMES}, num_warps=8, num_stages=1, maxnreg=255),
)


@triton.jit
def _row_ranges(frame_offsets: tl.tensor, frame: tl.tensor, frames: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """The first row of each frame and its number of rows."""
    first = tl.load(frame_offsets + frame, frame < frames, 0)
    return first, (tl.load(frame_offsets + frame + 1, frame < frames, 0) - first).to(tl.int32)


@triton.jit
def _half_pixels(start: tl.tensor, npix: tl.tensor) -> tl.tensor:
    """Twice the eastward or northward offset of TILE pixels from the centre; pixel 0 is east and north."""
    return (npix - 1 - 2 * span(start, TILE)).to(tl.int32)


@triton.jit
def _pixels(top: tl.tensor, left: tl.tensor, npix: tl.tensor) -> tl.tensor:
    """The flat indices of a square of pixels; those outside the image get npix², which tiles skip."""
    within = span(0, TILE * TILE)
    y, x = top + within // TILE, left + within % TILE
    return tl.where((y < npix) & (x < npix), y * npix + x, npix * npix)


@triton.jit
def _synthesise(
    modes: tl.tensor,
    dynamics: tl.tensor,
    frame: tl.tensor,
    frames: tl.tensor,
    pixel: tl.tensor,
    pixels: tl.tensor,
    components: tl.tensor,
) -> tl.tensor:
    brick = tl.zeros((frame.shape[0], TILE * TILE), tl.float32)
    for start in range(0, components, TILE):
        component = span(start, TILE)
        weights = load_tile(dynamics, frame, frames, component, components)
        brick = dot(weights, load_tile(modes, component, components, pixel, pixels), brick)
    return brick


@triton.jit
def _transform_along_x(
    brick: tl.tensor, u_step: tl.tensor, left: tl.tensor, npix: tl.tensor, real: tl.tensor, imag: tl.tensor
) -> tuple[tl.tensor, tl.tensor]:
    """Adds a brick's share to `real` and `imag`, which are (frame, y, row)."""
    cos, sin = phasor(u_step[:, None, :], _half_pixels(left, npix)[None, :, None])
    images = tl.reshape(brick, (brick.shape[0], TILE, TILE))
    return dot(images, cos, real), dot(images, sin, imag)


@triton.jit
def _transform_along_y(
    real: tl.tensor, imag: tl.tensor, v_step: tl.tensor, top: tl.tensor, npix: tl.tensor
) -> tuple[tl.tensor, tl.tensor]:
    cos, sin = phasor(v_step[:, None, :], _half_pixels(top, npix)[None, :, None])
    return tl.sum(real * cos - imag * sin, 1), tl.sum(real * sin + imag * cos, 1)


@triton.jit
def _adjoint_brick(
    visibilities: tl.tensor,
    u_steps: tl.tensor,
    v_steps: tl.tensor,
    first: tl.tensor,
    count: tl.tensor,
    top: tl.tensor,
    left: tl.tensor,
    npix: tl.tensor,
) -> tl.tensor:
    """Re Σ_rows V · conj(phase factor), as (frame, pixel)."""
    brick = tl.zeros((first.shape[0], TILE, TILE), tl.float32)
    for start in range(0, tl.max(count), TILE):
        rank = start + tl.arange(0, TILE)
        row, present = first[:, None] + rank[None, :], rank[None, :] < count[:, None]
        real = tl.load(visibilities + 2 * row, present, 0.0)[:, None, :]
        imag = tl.load(visibilities + 2 * row + 1, present, 0.0)[:, None, :]
        cos_y, sin_y = phasor(tl.load(v_steps + row, present, 0)[:, None, :], _half_pixels(top, npix)[None, :, None])
        cos_x, sin_x = phasor(tl.load(u_steps + row, present, 0)[:, :, None], _half_pixels(left, npix)[None, None, :])
        brick = dot(real * cos_y + imag * sin_y, cos_x, brick)
        brick = dot(imag * cos_y - real * sin_y, sin_x, brick)
    return tl.reshape(brick, (first.shape[0], TILE * TILE))


@triton.jit
def _inner_products(brick: tl.tensor, images: tl.tensor) -> tl.tensor:
    """brick @ images.T, batched over y: in one long product every warp would hold both operands whole, and spill."""
    left = tl.permute(tl.reshape(brick, (brick.shape[0], TILE, TILE)), (1, 0, 2))
    right = tl.permute(tl.reshape(images, (TILE, TILE, TILE)), (1, 2, 0))
    return tl.sum(dot(left, right, tl.zeros((TILE, brick.shape[0], TILE), tl.float32)), 0)


@kernel(*_CONFIGS, key=["npix"])
def nudft_forward(
    movie: tl.tensor,  # (frames, npix, npix)
    u_steps: tl.tensor,  # (rows,) int32
    v_steps: tl.tensor,
    frame_offsets: tl.tensor,  # (frames + 1,)
    partial_visibilities: tl.tensor,  # (strips, rows, 2)
    frames: tl.int64,
    npix: tl.int64,
    rows: tl.int64,
    FRAMES: tl.constexpr,
) -> None:
    """Grid: (blocks of frames, strips of TILE image rows, splits of each frame's rows)."""
    frame, top = span(program(0) * FRAMES, FRAMES), program(1) * TILE
    first, count = _row_ranges(frame_offsets, frame, frames)
    for start in range(tl.program_id(2) * TILE, tl.max(count), tl.num_programs(2) * TILE):
        rank = start + tl.arange(0, TILE)
        row, present = first[:, None] + rank[None, :], rank[None, :] < count[:, None]
        u_step = tl.load(u_steps + row, present, 0)
        real, imag = tl.zeros((FRAMES, TILE, TILE), tl.float32), tl.zeros((FRAMES, TILE, TILE), tl.float32)
        for left in range(0, npix, TILE):
            brick = load_tile(movie, frame, frames, _pixels(top, left, npix), npix * npix)
            real, imag = _transform_along_x(brick, u_step, left, npix, real, imag)
        vis_real, vis_imag = _transform_along_y(real, imag, tl.load(v_steps + row, present, 0), top, npix)
        output = partial_visibilities + 2 * (program(1) * rows + row)
        tl.store(output, vis_real, present)
        tl.store(output + 1, vis_imag, present)


@kernel(*_CONFIGS, key=["npix"])
def nudft_adjoint(
    visibilities: tl.tensor,  # (rows, 2)
    u_steps: tl.tensor,
    v_steps: tl.tensor,
    frame_offsets: tl.tensor,
    movie: tl.tensor,  # (frames, npix, npix)
    frames: tl.int64,
    npix: tl.int64,
    FRAMES: tl.constexpr,
) -> None:
    """Grid: (blocks of frames, squares down, squares across)."""
    frame, top, left = span(program(0) * FRAMES, FRAMES), program(1) * TILE, program(2) * TILE
    first, count = _row_ranges(frame_offsets, frame, frames)
    brick = _adjoint_brick(visibilities, u_steps, v_steps, first, count, top, left, npix)
    store_tile(movie, frame, frames, _pixels(top, left, npix), npix * npix, brick)


@kernel(*_CONFIGS, key=["npix", "components"])
def modal_forward(
    modes: tl.tensor,  # (components, npix, npix)
    dynamics: tl.tensor,  # (frames, components)
    u_steps: tl.tensor,
    v_steps: tl.tensor,
    frame_offsets: tl.tensor,
    partial_visibilities: tl.tensor,  # (strips, rows, 2)
    partial_negativity: tl.tensor,  # (strips, frames)
    frames: tl.int64,
    components: tl.int64,
    npix: tl.int64,
    rows: tl.int64,
    FRAMES: tl.constexpr,
) -> None:
    """Grid: as nudft_forward. The pass over the first rows owns the negativity, so it runs even without rows."""
    frame, top = span(program(0) * FRAMES, FRAMES), program(1) * TILE
    first, count = _row_ranges(frame_offsets, frame, frames)
    for start in range(tl.program_id(2) * TILE, tl.maximum(tl.max(count), 1), tl.num_programs(2) * TILE):
        rank = start + tl.arange(0, TILE)
        row, present = first[:, None] + rank[None, :], rank[None, :] < count[:, None]
        u_step = tl.load(u_steps + row, present, 0)
        real, imag = tl.zeros((FRAMES, TILE, TILE), tl.float32), tl.zeros((FRAMES, TILE, TILE), tl.float32)
        negativity = tl.zeros((FRAMES,), tl.float32)
        for left in range(0, npix, TILE):
            brick = _synthesise(modes, dynamics, frame, frames, _pixels(top, left, npix), npix * npix, components)
            negativity += tl.sum(tl.where(brick > 0, 0.0, brick * brick), 1)
            real, imag = _transform_along_x(brick, u_step, left, npix, real, imag)
        vis_real, vis_imag = _transform_along_y(real, imag, tl.load(v_steps + row, present, 0), top, npix)
        output = partial_visibilities + 2 * (program(1) * rows + row)
        tl.store(output, vis_real, present)
        tl.store(output + 1, vis_imag, present)
        tl.store(partial_negativity + program(1) * frames + frame, negativity, (frame < frames) & (start == 0))


@kernel(*_CONFIGS, key=["npix", "components"])
def modal_backward(
    grad_visibilities: tl.tensor,  # (rows, 2)
    grad_negativity: tl.tensor,  # ()
    modes: tl.tensor,
    dynamics: tl.tensor,
    u_steps: tl.tensor,
    v_steps: tl.tensor,
    frame_offsets: tl.tensor,
    partial_grad_modes: tl.tensor,  # (splits, components, npix, npix)
    partial_grad_dynamics: tl.tensor,  # (squares, frames, components)
    frames: tl.int64,
    components: tl.int64,
    npix: tl.int64,
    FRAMES: tl.constexpr,
) -> None:
    """Grid: (squares of pixels, blocks of components, splits of the frames).

    Each block of components makes the movie's gradient anew: that keeps its own sum in registers.
    """
    across, pixels = tl.cdiv(npix, TILE), npix * npix
    top, left = program(0) // across * TILE, program(0) % across * TILE
    component = span(program(1) * TILE, TILE)
    grad_modes = tl.zeros((TILE, TILE * TILE), tl.float32)
    for start in range(program(2) * FRAMES, frames, tl.num_programs(2) * FRAMES):
        frame = span(start, FRAMES)
        first, count = _row_ranges(frame_offsets, frame, frames)
        grad_brick = _adjoint_brick(grad_visibilities, u_steps, v_steps, first, count, top, left, npix)
        pixel = _pixels(top, left, npix)
        brick = _synthesise(modes, dynamics, frame, frames, pixel, pixels, components)
        grad_brick += 2 * tl.load(grad_negativity) * tl.where(brick > 0, 0.0, brick)
        grad_modes = dot(tl.trans(load_tile(dynamics, frame, frames, component, components)), grad_brick, grad_modes)
        grad_dynamics = _inner_products(grad_brick, load_tile(modes, component, components, pixel, pixels))
        output = partial_grad_dynamics + program(0) * frames * components
        store_tile(output, frame, frames, component, components, grad_dynamics)
    output = partial_grad_modes + program(2) * components * pixels
    store_tile(output, component, components, _pixels(top, left, npix), pixels, grad_modes)
