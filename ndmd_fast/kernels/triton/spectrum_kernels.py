"""Kernels from the weights of the two spectrum networks to the modes' dynamics, and back, in float64.

`model.spectrum.SpectrumNetworks` and `model.neural_dmd.modal_dynamics` are their twin. Mode 0 is the static one.
`hidden` holds each network's latent input and two layers. `last` holds the read-out's weights, biases and paces,
in 4M + 1 rows: M decays, M frequencies, 1 + M sizes and M phases.
"""

import math

import triton
import triton.language as tl

from ndmd_fast.kernels.triton.launch import kernel
from ndmd_fast.kernels.triton.tiles import double, phasor, program, sigmoid, silu, silu_slope, span

MODES, TIMES, _LATENT, _WIDTH = tl.constexpr(16), tl.constexpr(32), tl.constexpr(16), tl.constexpr(64)
_SECOND = tl.constexpr(_LATENT.value + _WIDTH.value * (_LATENT.value + 1))  # where a network's second layer begins
HIDDEN = tl.constexpr(_SECOND.value + _WIDTH.value * (_WIDTH.value + 1))  # numbers in each network
_TURNS = tl.constexpr(1 / (2 * math.pi))
_CONFIG = triton.Config({}, num_warps=8, num_stages=1, maxnreg=255)


@triton.jit
def _layer(weight: tl.tensor, row: tl.tensor, rows: tl.tensor, live: tl.tensor, given: tl.tensor) -> tl.tensor:
    """weight[row] @ given + bias[row], where the biases follow the weights."""
    places = row[:, None] * given.shape[0] + span(0, given.shape[0])[None, :]
    sums = tl.sum(tl.load(weight + places, live[:, None], 0.0) * given[None, :], 1)
    return sums + tl.load(weight + rows * given.shape[0] + row, live, 0.0)


@triton.jit
def _layer_back(
    weight: tl.tensor,
    grad_weight: tl.tensor,
    row: tl.tensor,
    rows: tl.tensor,
    live: tl.tensor,
    given: tl.tensor,
    grad: tl.tensor,
) -> tl.tensor:
    """Writes the gradients of `_layer`'s weights and biases, and gives that of its input."""
    places = row[:, None] * given.shape[0] + span(0, given.shape[0])[None, :]
    tl.store(grad_weight + places, grad[:, None] * given[None, :], live[:, None])
    tl.store(grad_weight + rows * given.shape[0] + row, grad, live)
    return tl.sum(tl.load(weight + places, live[:, None], 0.0) * grad[:, None], 0)


@triton.jit
def _network(hidden: tl.tensor) -> tuple[tl.tensor, ...]:
    """The input, and the sums of both layers."""
    latent, row = tl.load(hidden + span(0, _LATENT)), span(0, _WIDTH)
    first = _layer(hidden + _LATENT, row, _WIDTH, row >= 0, latent)
    return latent, first, _layer(hidden + _SECOND, row, _WIDTH, row >= 0, silu(first))


@triton.jit
def _rows(mode: tl.tensor, count: tl.tensor, which: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """Of the read-out, for the decays (0), frequencies, sizes or phases (3); and which of them exist."""
    return which * count + mode - tl.where(which < 2, 1, 0), (mode <= count) & (mode >= tl.where(which == 2, 0, 1))


@triton.jit
def _pace(last: tl.tensor, row: tl.tensor, live: tl.tensor, count: tl.tensor) -> tl.tensor:
    return tl.load(last + (4 * count + 1) * (_WIDTH + 1) + row, live, 0.0)


@triton.jit
def _read_out(
    hidden: tl.tensor, last: tl.tensor, mode: tl.tensor, count: tl.tensor, network: tl.tensor
) -> tuple[tl.tensor, tl.tensor]:
    """Both kinds of output of one network, before their sigmoids or softplus."""
    _, _, sums = _network(hidden + network * HIDDEN)
    row, live = _rows(mode, count, 2 * network)
    first = _pace(last, row, live, count) * _layer(last, row, 4 * count + 1, live, silu(sums))
    row, live = _rows(mode, count, 2 * network + 1)
    return first, _pace(last, row, live, count) * _layer(last, row, 4 * count + 1, live, silu(sums))


@triton.jit
def _softplus(x: tl.tensor) -> tl.tensor:
    rise = tl.exp(tl.minimum(x, 40.0))
    return tl.where(x < -20, rise, tl.where(x < 40, tl.log(1 + rise), x))


@triton.jit
def _waves(
    t: tl.tensor,
    fade: tl.tensor,
    mode: tl.tensor,
    count: tl.tensor,
    alpha: tl.tensor,
    omega: tl.tensor,
    phase: tl.tensor,
) -> tuple[tl.tensor, tl.tensor]:
    """Both columns (times, modes) of modes of unit size. Only the exponent and the phase need float64."""
    since, moves = tl.maximum(t, 0.0), (mode > 0)[None, :]
    outside = tl.abs(t - tl.minimum(since, 1.0)) * tl.load(fade + mode - 1, (mode > 0) & (mode <= count), 0.0)[None, :]
    turns = (omega[None, :] * t + phase[None, :]) * double(_TURNS)
    turns -= tl.floor(turns)
    cos, sin = phasor((turns * 4294967296.0).to(tl.int64), 1)
    size = 2 * tl.exp((alpha[None, :] * since - outside + 0 * turns).to(tl.float32))  # the last term keeps NaN
    return tl.where(moves, size * cos, 1.0), tl.where(moves, -size * sin, 0.0)


@triton.jit
def _columns(
    dynamics: tl.tensor, frame: tl.tensor, frames: tl.tensor, mode: tl.tensor, count: tl.tensor
) -> tuple[tl.tensor, ...]:
    """Pointers to each mode's first column, and the masks of that column and of the next."""
    inside = (frame < frames) & (mode <= count)[None, :]
    return (
        dynamics + frame * (2 * count + 1) + tl.maximum(2 * mode - 1, 0)[None, :],
        inside,
        inside & (mode > 0)[None, :],
    )


@kernel(_CONFIG)
def spectrum_forward(
    hidden: tl.tensor,
    last: tl.tensor,
    times: tl.tensor,  # (frames,)
    fade: tl.tensor,  # (count,)
    dynamics: tl.tensor,  # (frames, 1 + 2 count) float32
    frames: tl.int64,
    count: tl.int64,
    max_rate_bits: tl.int64,  # Triton would round a float to 32 bits
) -> None:
    """Grid: (blocks of times, blocks of modes)."""
    frame, mode = span(program(0) * TIMES, TIMES)[:, None], span(program(1) * MODES, MODES)
    max_rate = max_rate_bits.to(tl.float64, bitcast=True)
    decay, frequency = _read_out(hidden, last, mode, count, 0)
    size, phase = _read_out(hidden, last, mode, count, 1)
    t, modulus = tl.load(times + frame, frame < frames, 0.0), _softplus(size).to(tl.float32)[None, :]
    real, imag = _waves(t, fade, mode, count, -max_rate * sigmoid(decay), max_rate * sigmoid(frequency), phase)
    out, first, second = _columns(dynamics, frame, frames, mode, count)
    tl.store(out, modulus * real, first)
    tl.store(out + 1, modulus * imag, second)


@kernel(_CONFIG)
def spectrum_backward(
    hidden: tl.tensor,
    last: tl.tensor,
    times: tl.tensor,
    fade: tl.tensor,
    grad_dynamics: tl.tensor,
    partial_grad_hidden: tl.tensor,  # (blocks of modes, 2 HIDDEN)
    grad_last: tl.tensor,  # without the paces
    frames: tl.int64,
    count: tl.int64,
    max_rate_bits: tl.int64,
) -> None:
    """Grid: (blocks of modes, networks)."""
    mode, max_rate = span(program(0) * MODES, MODES), max_rate_bits.to(tl.float64, bitcast=True)
    decay, frequency = _read_out(hidden, last, mode, count, 0)
    size, phase = _read_out(hidden, last, mode, count, 1)
    decay, frequency, zero = sigmoid(decay), sigmoid(frequency), tl.zeros((TIMES, MODES), tl.float64)
    growing, speeding, scaling, turning = zero, zero, zero, zero
    for start in range(0, frames, TIMES):
        frame = span(start, TIMES)[:, None]
        t = tl.load(times + frame, frame < frames, 0.0)
        real, imag = _waves(t, fade, mode, count, -max_rate * decay, max_rate * frequency, phase)
        given, first, second = _columns(grad_dynamics, frame, frames, mode, count)
        grad_real, grad_imag = tl.load(given, first, 0.0), tl.load(given + 1, second, 0.0)
        along, across = grad_real * real + grad_imag * imag, grad_real * imag - grad_imag * real
        growing, speeding = growing + along * tl.maximum(t, 0.0), speeding + across * t
        scaling, turning = scaling + along, turning + across

    network, modulus = program(1), _softplus(size)
    if network == 0:
        grad_first = -tl.sum(growing, 0) * modulus * max_rate * decay * (1 - decay)
        grad_second = tl.sum(speeding, 0) * modulus * max_rate * frequency * (1 - frequency)
    else:
        grad_first, grad_second = tl.sum(scaling, 0) * sigmoid(size), tl.sum(turning, 0) * modulus
    own, grad_own = hidden + network * HIDDEN, partial_grad_hidden + (2 * program(0) + network) * HIDDEN
    latent, first_sums, sums = _network(own)
    grad, unit = tl.zeros((_WIDTH,), tl.float64), span(0, _WIDTH)
    for kind in tl.static_range(2):
        row, live = _rows(mode, count, 2 * network + kind)
        slope = (grad_second if kind else grad_first) * _pace(last, row, live, count)
        grad += _layer_back(last, grad_last, row, 4 * count + 1, live, silu(sums), slope)
    grad *= silu_slope(sums)
    grad = _layer_back(own + _SECOND, grad_own + _SECOND, unit, _WIDTH, unit >= 0, silu(first_sums), grad)
    grad = _layer_back(
        own + _LATENT, grad_own + _LATENT, unit, _WIDTH, unit >= 0, latent, grad * silu_slope(first_sums)
    )
    tl.store(grad_own + span(0, _LATENT), grad)
