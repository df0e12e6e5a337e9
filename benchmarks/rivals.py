"""Other ways to do the package's work.

A kernel's rival makes its tables and plans first, and returns a differentiable function. It is given frames that all
hold equally many rows, so it pays for no padding.
"""

import contextlib
import io
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch
from field_inputs import on_sphere
from problems import frequencies, random
from scipy.linalg import cho_factor, cho_solve
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from torch import nn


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


def finufft_plans(size):
    """One plan for each frame. torch's number of threads is shared among the frames, or given to a lone one."""
    import finufft

    u, v = frequencies(size)
    shape, threads = (size.npix, size.npix), min(size.frames, torch.get_num_threads())
    # The quickest setting of our accuracy, among both precisions, three upsamplings and three tolerances. Single
    # precision needs a finer grid for this accuracy, and refuses it on large frames. fftw=0 is FFTW_MEASURE.
    options = {"eps": 1e-5, "upsampfac": 1.25, "dtype": "complex128", "fftw": 0}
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


def paper_step(size):
    """The mode network and the dense matrix in plain torch. The small networks, gains and Adam would only add time."""
    transform, blocks = (
        dense_matrix(size, "cpu"),
        [(nn.Linear(256, 256), nn.SiLU(), nn.Linear(256, 256)) for _ in range(4)],
    )
    network = nn.Sequential(nn.Linear(10, 256), *sum(blocks, ()), nn.Linear(256, size.components))
    encoded, dynamics = random(size.npix**2, 10), random(size.frames, size.components)

    def step():
        movie = (dynamics @ network(encoded).T).view(size.frames, size.npix, size.npix)
        return torch.autograd.grad(transform(movie).abs().square().sum(), list(network.parameters()))

    return step


def _matern(distances):
    return (1 + distances) * np.exp(-distances)


def kriging(data, points):
    """Each time by itself, with the length and the nugget that are likeliest at five of them."""
    places, asked, mean = on_sphere(data.x, data.y), on_sphere(points["x"], points["y"]), data.value.mean()
    frames = {time: np.flatnonzero(data.time == time) for time in np.unique(data.time)}

    def solved(rows, length, nugget):
        factor = cho_factor(_matern(cdist(places[rows], places[rows]) / length) + nugget * np.eye(len(rows)))
        weights = cho_solve(factor, residual := data.value[rows] - mean)
        return weights, len(rows) * np.log(residual @ weights) + 2 * np.log(factor[0].diagonal()).sum()

    some = list(frames.values())[:: -(-len(frames) // 5)]
    trials = [(share * places.std(0).max(), nugget) for share in (0.25, 0.5, 1, 2) for nugget in (0.003, 0.03, 0.3)]
    length, nugget = min(trials, key=lambda trial: sum(solved(rows, *trial)[1] for rows in some))
    values = np.empty(len(asked))
    for time, rows in frames.items():
        now = points["time"] == time
        values[now] = mean + _matern(cdist(asked[now], places[rows]) / length) @ solved(rows, length, nugget)[0]
    return values


def local_kriging(data, points):
    """From the 40 nearest readings in space and time, with the scales that best predict 200 that are left out."""
    known, asked = (np.c_[on_sphere(x, y), time] for x, y, time in ((data.x, data.y, data.time), points.values()))

    def kriged(places, units, skipped):
        places, scaled = places / units, known / units
        distances, near = KDTree(scaled, balanced_tree=False).query(places, np.arange(40) + 1 + skipped)
        between = torch.cdist(*[torch.tensor(scaled[near])] * 2).numpy()
        weights = np.linalg.solve(_matern(between) + 0.02 * np.eye(40), _matern(distances)[..., None])[..., 0]
        mean = data.value[near].mean(1)
        return mean + (weights * (data.value[near] - mean[:, None])).sum(1)

    # The nearest few are left out too, as they are for a point under a cloud or far from a float's track.
    some, width, span = np.arange(len(known))[:: len(known) // 200], known[:, :3].std(0).max(), known[:, 3].std()
    trials = [np.r_[[space * width] * 3, time * span] for space in (0.1, 0.4) for time in (0.5, 2)]
    units = min(trials, key=lambda units: np.square(kriged(known[some], units, 10) - data.value[some]).sum())
    return kriged(asked, units, 0)


def total_variation(k_space, mask, weight=0.005, steps=400):
    """In space and time, by Chambolle and Pock's primal-dual iteration."""
    k_space, step = torch.tensor(k_space, dtype=torch.complex64), 12**-0.5
    opposite = torch.roll(k_space.flip(1, 2), (1, 1), (1, 2)).conj(), torch.roll(mask.flip(1), 1, 1)  # frames are real
    k_space, count = (k_space + opposite[0])[..., : k_space.shape[2] // 2 + 1] / 2, (mask.float() + opposite[1]) / 2
    movie = ahead = torch.zeros(opposite[0].shape)
    duals = torch.zeros(3, *movie.shape)
    for _ in range(steps):
        duals += step * torch.stack([ahead.roll(-1, axis) - ahead for axis in range(3)])
        duals *= weight / duals.square().sum(0).sqrt().clamp(min=weight)
        moved = movie - step * sum(dual.roll(1, axis) - dual for axis, dual in enumerate(duals))
        spectrum = (torch.fft.rfft2(moved, norm="ortho") + step * k_space) / (1 + step * count)
        movie, before = torch.fft.irfft2(spectrum, movie.shape[1:], norm="ortho"), movie
        ahead = 2 * movie - before
    return movie.numpy()


def eht_imaging(path):
    """An image of M87, from closures and self-calibration. It is told the compact flux and size."""
    import ehtim as eh

    compact_jy = 0.6
    with contextlib.redirect_stdout(io.StringIO()):
        data = eh.obsdata.load_uvfits(str(path))
        data.add_scans()
        data = data.avg_coherent(0, scan_avg=True)
        for name in ("vis", "sigma"):  # baselines inside one site also see the jet
            short = np.hypot(data.data["u"], data.data["v"]) < 1e8
            data.data[name][short] *= compact_jy / 1.2
        data = data.add_fractional_noise(0.02)
        size = 40 * eh.RADPERUAS
        prior = eh.image.make_square(data, 64, 128 * eh.RADPERUAS).add_gauss(compact_jy, (size, size, 0, 0, 0))
        image = prior.add_gauss(1e-3 * compact_jy, (size, size, 0, size, size))  # breaks the symmetry
        penalties = {"simple": 100, "tv": 1, "tv2": 1, "flux": 1e4}
        gain_errors = dict.fromkeys(data.tarr["site"], 0.05) | {"LM": 0.3}
        for terms in ({"amp": 0.2, "cphase": 1, "logcamp": 1}, *[{"vis": 2, "cphase": 10, "logcamp": 10}] * 2):
            imager = eh.imager.Imager(
                data, image, prior_im=prior, flux=compact_jy, data_term=terms, reg_term=penalties, maxit=100,
                norm_reg=True, systematic_noise=gain_errors, ttype="direct",
            )  # fmt: skip
            for _ in range(3):
                imager.make_image_I(show_updates=False)
                imager.init_next = image = imager.out_last().blur_circ(data.res())
            data = eh.selfcal(
                data, imager.out_last(), method="both" if "vis" in terms else "phase", ttype="direct", processes=-1
            )
    return imager.out_last().imarr()
