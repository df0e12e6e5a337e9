"""Seeded inputs for the kernels."""

import itertools
from typing import NamedTuple

import numpy as np
import torch

from ndmd_fast import ops


class Size(NamedTuple):
    npix: int
    frames: int
    rows_per_frame: int
    components: int = 21  # the paper's ten dynamic modes and the static one
    cycles: float = 6.6  # across the frame, on the longest baseline: a 160 µas field seen out to 8.5 Gλ


NGEHT_PLUS = Size(100, 97, 157)


def random(*shape, dtype=torch.float32):
    return torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(sum(shape)))


def make_step(function, inputs, grads, device="cpu"):
    """A callable that returns the outputs of `function` and the gradients of its inputs."""
    inputs = [tensor.detach().to(device).requires_grad_() for tensor in inputs]
    grads = [tensor.to(device) for tensor in grads]

    def step():
        outputs = function(*inputs)
        outputs = outputs if isinstance(outputs, tuple) else (outputs,)
        return *outputs, *torch.autograd.grad(outputs, inputs, grads)

    return step


def frequencies(size):
    """u and v in cycles per pixel, (2, T, M)."""
    return (
        np.random.default_rng(0).uniform(-size.cycles, size.cycles, (2, size.frames, size.rows_per_frame)) / size.npix
    )


def fourier_plan(size, device="cpu"):
    u, v = frequencies(size).reshape(2, -1)
    return ops.plan_fourier(u, v, np.arange(size.frames + 1) * size.rows_per_frame, size.npix, device=device)


def nudft_arguments(size):
    """The inputs, and the gradients of the outputs."""
    return [random(size.frames, size.npix, size.npix)], [random(size.frames * size.rows_per_frame, dtype=torch.cfloat)]


def modal_arguments(size):
    inputs = [random(size.components, size.npix, size.npix), random(size.frames, size.components)]
    return inputs, [random(size.frames * size.rows_per_frame, dtype=torch.cfloat), torch.tensor(0.5)]


def gain_arguments(stations, frames, rows_per_frame, device="cpu"):
    """The arguments of `gain_marginal`: 10 % amplitude errors, arbitrary phases, and noise from 0.3 to 30 %."""
    rng = np.random.default_rng(0)
    pairs = np.array(list(itertools.combinations(range(stations), 2)))
    chosen = [np.sort(rng.choice(len(pairs), rows_per_frame, replace=False)) for _ in range(frames)]
    first, second = pairs[np.concatenate(chosen)].T
    frame = np.repeat(np.arange(frames), rows_per_frame)
    gains = np.exp(rng.normal(0, 0.1, (frames, stations)) + 2j * np.pi * rng.random((frames, stations)))
    truth, noise, error = rng.normal(size=(3, len(frame), 2)) @ [1, 1j]
    sigma = 10 ** rng.uniform(-2.5, -0.5, len(frame))
    observed = gains[frame, first] * gains[frame, second].conj() * truth + sigma * noise
    arrays = (truth + 0.01 * error).astype(np.complex64), observed, sigma, [0.1] * stations, [np.inf] * stations
    tensors = [torch.from_numpy(np.asarray(array)).to(device) for array in arrays]
    plan = ops.plan_gains(first, second, np.arange(frames + 1) * rows_per_frame, stations, device=device)
    return *tensors[:3], plan, *tensors[3:]
