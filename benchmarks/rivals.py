"""Other ways to do the kernels' work. Each makes its tables and plans first, and returns a differentiable function.

They are given frames that all hold equally many rows, so none pays for padding.
"""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from problems import frequencies


def phase_tables(size, device):
    """exp(2πi ux) and exp(2πi vy), each (T, M, n)."""
    position = (size.npix - 1) / 2 - np.arange(size.npix)
    return torch.from_numpy(np.exp(2j * np.pi * frequencies(size)[..., None] * position)).to(device, torch.cfloat)


def dense_matrix(size, device):
    """The whole complex Fourier matrix, as in the published code."""
    east, north = phase_tables(size, device)
    matrix = (north[..., None] * east[..., None, :]).flatten(2)

    class Transform(torch.autograd.Function):
        @staticmethod
        def forward(ctx, frames):
            return (frames.view(size.frames, 1, -1).cfloat() @ matrix.mT).view(-1)

        @staticmethod
        def backward(ctx, grad):
            # Autograd would copy the matrix to conjugate it.
            return (grad.view(size.frames, 1, -1).conj() @ matrix).real.unflatten(2, (size.npix, -1))[:, 0]

    return Transform.apply


def dense_real_matrix(size, device):
    """The same numbers as real and imaginary rows, so that the movie need not be made complex."""
    matrix = torch.empty(size.frames, size.rows_per_frame, 2, size.npix, size.npix, device=device)
    for rows, east, north in zip(matrix, *phase_tables(size, device), strict=True):
        rows.copy_(torch.view_as_real(north[:, :, None] * east[:, None]).movedim(3, 1))
    matrix = matrix.view(size.frames, -1, size.npix**2)
    return lambda frames: torch.view_as_complex((frames.view(size.frames, 1, -1) @ matrix.mT).view(-1, 2))


def separable_in_reals(size, device):
    """frames -> real and imaginary parts (N, 2). torch.compile cannot generate code for complex numbers."""
    east, north = phase_tables(size, device)
    east = torch.cat([east.real, east.imag], 1)
    north_real, north_imag = north.real.contiguous(), north.imag.contiguous()

    def transform(frames):
        real, imag = (east @ frames.mT).chunk(2, 1)
        parts = (real * north_real - imag * north_imag).sum(2), (real * north_imag + imag * north_real).sum(2)
        return torch.stack(parts, 2).view(-1, 2)

    return transform


def separable(size, device):
    east, north = phase_tables(size, device).mT.contiguous()
    east = torch.view_as_real(east).flatten(2)
    return lambda frames: (torch.view_as_complex((frames @ east).unflatten(2, (-1, 2))) * north).sum(1).view(-1)


def compiled(function):
    return torch.compile(function, dynamic=False, fullgraph=True)


def compiled_separable(size, device):
    transform = compiled(separable_in_reals(size, device))
    return lambda frames: torch.view_as_complex(transform(frames))


def finufft_plans(size, device, upsampling=1.25, accuracy=1e-5):
    """One plan for each frame. torch's number of threads is shared among the frames, or given to a lone one."""
    finufft = pytest.importorskip("finufft", minversion="2.5")
    u, v = frequencies(size)
    shape, threads = (size.npix, size.npix), min(size.frames, torch.get_num_threads())
    # The quickest setting that passed the check, among both precisions, three upsamplings and three tolerances. Single
    # precision needs a finer grid for this accuracy, and refuses it on large frames. fftw=0 is FFTW_MEASURE.
    options = {"eps": accuracy, "upsampfac": upsampling, "dtype": "complex128", "fftw": 0}
    each = torch.get_num_threads() // threads
    plans = [finufft.Plan(2, shape, isign=-1, nthreads=each, **options) for _ in range(size.frames)]
    for plan, east, north in zip(plans, 2 * np.pi * u, 2 * np.pi * v, strict=True):
        plan.setpts(north, east)
    # FINUFFT's origin is pixel n // 2.
    shift = torch.from_numpy(np.exp(2j * np.pi * (u + v) * ((size.npix - 1) / 2 - size.npix // 2)))
    pool = ThreadPoolExecutor(threads)

    def each_frame(transform, source, result):
        sources, results = source.numpy(), result.numpy()

        def share(first):
            for frame in range(first, size.frames, threads):
                results[frame] = transform(plans[frame], sources[frame].astype(np.complex128, copy=False))

        list((pool.map if threads > 1 else map)(share, range(threads)))
        return result

    class Transform(torch.autograd.Function):
        @staticmethod
        def forward(ctx, frames):
            return (each_frame(finufft.Plan.execute, frames, torch.empty_like(shift)) * shift).view(-1).cfloat()

        @staticmethod
        def backward(ctx, grad):
            vis = grad.view_as(shift) * shift.conj()
            return each_frame(lambda plan, rows: plan.execute_adjoint(rows).real, vis, torch.empty(size.frames, *shape))

    return Transform.apply


def modal_with(transform):
    def modal(modes, dynamics):
        movie = (dynamics @ modes.flatten(1)).unflatten(1, modes.shape[1:])
        return transform(movie), movie.clamp(max=0).square().sum()

    return modal


def compiled_modal(size, device):
    modal = compiled(modal_with(separable_in_reals(size, device)))

    def complex_modal(modes, dynamics):
        vis, negativity = modal(modes, dynamics)
        return torch.view_as_complex(vis), negativity

    return complex_modal


def product_then_pick(point, frame, points, frames):
    index = frame * points + point
    return lambda modes, dynamics: (dynamics @ modes).view(-1).index_select(0, index)


def gathered_rows(point, frame, points, frames):
    return lambda modes, dynamics: (modes.T.contiguous()[point] * dynamics[frame]).sum(1)


def sparse_products(point, frame, points, frames):
    """torch's sampled product and two sparse ones, on patterns sorted beforehand. Samples must be sorted by frame."""
    by_point = torch.argsort(point, stable=True)

    def pattern(major, minor, shape):
        offsets = torch.nn.functional.pad(torch.bincount(major, minlength=shape[0]).cumsum(0), (1, 0)).int()
        minor = minor.int()
        return lambda values: torch.sparse_csr_tensor(offsets, minor, values, shape, check_invariants=False)

    movie, transposed = pattern(frame, point, (frames, points)), pattern(point, frame[by_point], (points, frames))
    empty = movie(torch.zeros(len(point), device=point.device))

    class Synthesis(torch.autograd.Function):
        @staticmethod
        def forward(ctx, modes, dynamics):
            rows = modes.T.contiguous()
            ctx.save_for_backward(rows, dynamics)
            return torch.sparse.sampled_addmm(empty, dynamics, rows.T, beta=0).values()

        @staticmethod
        def backward(ctx, grad):
            rows, dynamics = ctx.saved_tensors
            return (transposed(grad[by_point]) @ dynamics).T, movie(grad) @ rows

    return Synthesis.apply
