"""Value and gradient checks that every back end must pass. Each `check_*` takes a case, a back end and a device."""

import itertools
from typing import NamedTuple

import numpy as np
import torch

from ndmd_fast import ops

TOLERANCE = 1e-5

# name: (pixels a side, rows of each frame, modal rows C)
FOURIER_CASES = {
    "one_pixel": (1, [2, 1], 1),
    "odd_ragged": (7, [3, 0, 17, 1, 0], 3),
    "even": (16, [21, 21, 15], 5),
    "past_a_tile": (33, [33, 5], 19),
    "still_crowded": (24, [150], 1),
    "one_crowded_frame": (10, [1, 1, 70, 0, 2, 1, 1], 2),
    "many_frames": (6, [2, 3] * 19, 7),
    "no_rows": (4, [0, 0], 2),
}
# name: (points, frames, modal rows C, samples or None for the whole grid)
SYNTHESIS_CASES = {
    "grid": (75, 19, 5, None),
    "grid_of_one": (1, 1, 1, None),
    "repeated_samples": (37, 6, 19, 400),
    "sparse_samples": (301, 45, 35, 90),
    "one_sample": (3, 2, 1, 1),
    "no_samples": (3, 2, 2, 0),
}
# name: options of `gain_problem`
GAIN_CASES = {
    "free_phases": {},
    "phase_priors": {"phase_prior": 0.3},
    "stations_come_and_go": {"stations": 9, "frames": 11, "keep": 0.3},
    "single_baseline": {"stations": 2},
    "channels": {"stations": 4, "channels": 3},
    "disconnected": {"stations": 7, "groups": 2},
    "weights_span_1e8": {"stations": 8, "sigma_range": (1e-4, 1.0)},
    "zero_model_rows": {"zeros": 0.3},
    "large_array": {"stations": 23, "frames": 2},
}


def relative_error(found, expected):
    found, expected = found.detach().cpu(), expected.detach().cpu()
    assert found.shape == expected.shape
    return float(torch.linalg.vector_norm(found - expected) / torch.linalg.vector_norm(expected).clamp(min=1e-300))


def strided(tensor):
    """The same values, laid out with gaps."""
    return torch.stack([tensor, torch.full_like(tensor, torch.nan)], -1)[..., 0]


def random_tensor(rng, *shape, complex_values=False):
    """Double precision, but exactly representable in single."""
    real, imag = torch.from_numpy(rng.standard_normal((2, *shape), np.float32)).double()
    return torch.complex(real, imag) if complex_values else real.clone()


def single(tensor, device):
    return tensor.to(device, torch.complex64 if tensor.is_complex() else torch.float32)


def fourier_plan(npix, counts, device="cpu", seed=0):
    u, v = np.random.default_rng(seed).uniform(-0.7, 0.7, (2, sum(counts)))
    return ops.plan_fourier(u, v, np.cumsum([0, *counts]), npix, device=device)


def direct_visibilities(frames, plan):
    """The definition, summed pixel by pixel in float64."""
    position = (plan.npix - 1) / 2 - np.arange(plan.npix)
    turns = plan.u_cycles_per_pixel[:, None, None] * position + (plan.v_cycles_per_pixel[:, None] * position)[..., None]
    frame = np.repeat(np.arange(plan.frames), np.diff(plan.frame_offsets))
    return (frames[frame] * torch.from_numpy(np.exp(2j * np.pi * turns))).sum((1, 2))


def compare(function, definition, inputs, device, layout=lambda tensor: tensor):
    """Outputs and gradients of `function` in float32, against autograd through `definition` in float64."""
    rng = np.random.default_rng(1)
    exact_inputs = [tensor.clone().requires_grad_() for tensor in inputs]
    test_inputs = [layout(single(tensor, device)).requires_grad_() for tensor in inputs]
    expected, found = definition(*exact_inputs), function(*test_inputs)
    grads = [random_tensor(rng, *output.shape, complex_values=output.is_complex()) for output in expected]
    expected = (*expected, *torch.autograd.grad(expected, exact_inputs, grads))
    found = (*found, *torch.autograd.grad(found, test_inputs, [layout(single(grad, device)) for grad in grads]))
    errors = [relative_error(*pair) for pair in zip(found, expected, strict=True)]
    assert all(error < TOLERANCE for error in errors), errors
    assert all(tensor.dtype in (torch.float32, torch.complex64) for tensor in found)


def check_nudft(case, backend, device="cpu", **options):
    npix, counts, _ = case
    plan = fourier_plan(npix, counts, device)
    compare(
        lambda frames: (ops.nudft(frames, plan, backend=backend),),
        lambda frames: (direct_visibilities(frames, plan),),
        [random_tensor(np.random.default_rng(2), len(counts), npix, npix)],
        device,
        **options,
    )


def check_modal_visibilities(case, backend, device="cpu", **options):
    npix, counts, components = case
    plan, rng = fourier_plan(npix, counts, device), np.random.default_rng(3)

    def definition(modes, dynamics):
        movie = torch.einsum("tc,cyx->tyx", dynamics, modes)
        return direct_visibilities(movie, plan), movie.clamp(max=0).square().sum()

    inputs = [random_tensor(rng, components, npix, npix), random_tensor(rng, len(counts), components)]
    compare(lambda *args: ops.modal_visibilities(*args, plan, backend=backend), definition, inputs, device, **options)


def check_synthesis(case, backend, device="cpu", **options):
    points, frames, components, samples = case
    rng = np.random.default_rng(4)
    plan, where = None, ...
    if samples is not None:
        where = rng.integers(frames, size=samples), rng.integers(points, size=samples)
        plan = ops.plan_samples(where[1], where[0], points, frames, device=device)
    compare(
        lambda modes, dynamics: (ops.synthesis(modes, dynamics, plan, backend=backend),),
        lambda modes, dynamics: ((dynamics @ modes)[where],),
        [random_tensor(rng, components, points), random_tensor(rng, frames, components)],
        device,
        **options,
    )


def check_adjoint(case, backend, device="cpu"):
    """⟨A x, y⟩ = ⟨x, Aᵀ y⟩ for the transform and its backward kernel."""
    npix, counts, _ = case
    plan, rng = fourier_plan(npix, counts, device), np.random.default_rng(5)
    frames = single(random_tensor(rng, len(counts), npix, npix), device).requires_grad_()
    probe = single(random_tensor(rng, plan.rows, complex_values=True), device)
    vis = ops.nudft(frames, plan, backend=backend)
    (adjoint,) = torch.autograd.grad(vis, frames, probe)
    gap = (vis * probe.conj()).real.sum() - (frames * adjoint).sum()
    assert gap.abs() <= TOLERANCE * vis.norm() * probe.norm()


class GainProblem(NamedTuple):
    """The positional arguments of `ops.gain_marginal`."""

    model: torch.Tensor
    observed: torch.Tensor
    sigma: torch.Tensor
    plan: ops.GainPlan
    amplitude_prior: torch.Tensor
    phase_prior: torch.Tensor


def gain_problem(
    stations=6, frames=5, *, phase_prior=np.inf, keep=1.0, channels=1, groups=1, sigma_range=(0.02, 0.2), zeros=0.0,
    seed=0, device="cpu",
):  # fmt: skip
    """Noisy data with gains drawn from their priors, on baselines in random order and direction."""
    rng = np.random.default_rng(seed)
    pairs = [pair for pair in itertools.combinations(range(stations), 2) if (pair[1] - pair[0]) % groups == 0]
    pairs = np.array(pairs * channels)
    chosen = [rng.permutation(pairs[rng.random(len(pairs)) < keep]) for _ in range(frames)]
    first, second = rng.permuted(np.concatenate(chosen), axis=1).T
    counts = [len(rows) for rows in chosen]
    frame = np.repeat(np.arange(frames), counts)
    amplitude_prior = rng.uniform(0.03, 0.2, stations)
    phases = min(phase_prior, 100) * rng.standard_normal((frames, stations))
    gains = np.exp(amplitude_prior * rng.standard_normal((frames, stations)) + 1j * phases)
    model = random_tensor(rng, len(frame), complex_values=True).numpy() * (rng.random(len(frame)) >= zeros)
    sigma = np.exp(rng.uniform(*np.log(sigma_range), len(frame)))
    noise = sigma * random_tensor(rng, len(frame), complex_values=True).numpy()
    observed = gains[frame, first] * gains[frame, second].conj() * model + noise
    plan = ops.plan_gains(first, second, np.cumsum([0, *counts]), stations, device=device)
    arrays = model, observed, sigma, amplitude_prior, np.full(stations, phase_prior)
    tensors = [torch.from_numpy(array).to(device) for array in arrays]
    return GainProblem(*tensors[:3], plan, *tensors[3:])


def direct_gain_loss(problem, log_gains, solved=False):
    """Each frame's loss, χ², dof and amplitude variances about `log_gains`, from the full 2M × 2S Jacobian.

    If the gains are `solved`, they follow the model by a Gauss-Newton step when log|H| is differentiated.
    """
    model, observed, sigma, plan, amplitude_prior, phase_prior = problem
    free = torch.cat([amplitude_prior, phase_prior]).isinf()
    variance = torch.where(free, 2 * np.pi, torch.cat([amplitude_prior, phase_prior]) ** 2)
    identity = torch.eye(plan.stations, dtype=torch.float64)
    frames = []
    for logs, (low, high) in zip(log_gains, itertools.pairwise(plan.frame_offsets), strict=True):
        first, second = plan.station1[low:high], plan.station2[low:high]
        fitted = torch.exp(logs[first] + logs[second].conj()) * model[low:high] / sigma[low:high]
        residual = torch.view_as_real(observed[low:high] / sigma[low:high] - fitted).T.flatten()
        design = torch.cat([identity[first] + identity[second], 1j * (identity[first] - identity[second])], 1)
        jacobian = torch.cat([(fitted[:, None] * design).real, (fitted[:, None] * design).imag])
        offset = torch.where(free, 0.0, torch.cat([logs.real, logs.imag]))
        hessian = jacobian.T @ jacobian + torch.diag(1 / variance)
        step = torch.linalg.solve(hessian, jacobian.T @ residual - offset / variance)
        misfit = (residual - jacobian @ step).square().sum() + ((offset + step) ** 2 / variance).sum()
        covariance = torch.linalg.inv(hessian)
        response = covariance.detach() @ jacobian.detach().T @ (residual - residual.detach())
        moved = jacobian * torch.exp(solved * design.real @ response).repeat(2)[:, None]
        loss = misfit + torch.logdet(moved.T @ moved + torch.diag(1 / variance)) + variance.log().sum()
        dof = torch.trace(covariance @ jacobian.T @ jacobian)
        frames.append((loss, residual.square().sum(), dof, covariance.diagonal()[: plan.stations]))
    return [torch.stack(field) for field in zip(*frames, strict=True)]


def check_gain_marginal(case, backend, device="cpu", layout=lambda tensor: tensor):
    """The solver reaches the reference's optimum, and all that it reports there follows from the definition."""
    exact = gain_problem(**case)
    problem = gain_problem(**case, device=device)
    model = layout(single(problem.model, device)).requires_grad_()
    problem = problem._replace(model=model, observed=layout(problem.observed), sigma=layout(problem.sigma))
    solution = ops.gain_marginal(*problem, iterations=60, backend=backend)
    assert (solution.status == ops.GainStatus.CONVERGED).all()
    assert relative_error(solution.loss, ops.gain_marginal(*exact, iterations=60, backend="reference").loss) < 1e-4

    expected = direct_gain_loss(exact._replace(model=exact.model.requires_grad_()), solution.log_gains.cpu(), True)
    weights = torch.linspace(0.5, 2, exact.plan.frames, dtype=torch.float64)
    expected += torch.autograd.grad(expected[0], exact.model, weights)
    found = [solution.loss, solution.chi2, solution.dof, solution.amplitude_variance]
    found += torch.autograd.grad(solution.loss, model, weights.to(device))
    errors = [relative_error(*pair) for pair in zip(found, expected, strict=True)]
    assert all(error < TOLERANCE for error in errors), errors

    nearby = solution.log_gains * 0.99
    held = ops.gain_marginal(*problem, start=layout(nearby), iterations=0, backend=backend)
    assert relative_error(held.log_gains, nearby) < 1e-12
    assert relative_error(held.loss, direct_gain_loss(exact, nearby.cpu())[0]) < TOLERANCE
