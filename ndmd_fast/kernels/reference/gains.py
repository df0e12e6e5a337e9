"""Station gains of each frame: their most probable values, and the likelihood with them integrated out.

With g = exp(a + iφ) and m = g_i conj(g_j) model, a frame's misfit is

    Q = Σ |observed − m|² / σ² + Σ (a / amplitude_prior)² + Σ (φ / phase_prior)².

Its Hessian has no block between a and φ, so each frame has two S × S systems, stacked here on an axis of length 2.
Everything runs in float64, because the weights of one frame can span 10⁸.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

CONVERGED, UNCONVERGED, FAILED = 0, 1, 2


class GainSettings(NamedTuple):
    """In the order of their namesake in kernels.hpp."""

    # Priors are clamped so that a prior of zero (a known gain) or an infinite amplitude prior stays finite.
    narrowest_prior: float = 1e-9
    widest_prior: float = 1e3
    # A Gaussian of this variance has the density of a uniform phase at its centre. Centred on the current phase it
    # pulls nowhere, yet it fixes the gauge of every group of stations and keeps log|H| finite where the model vanishes.
    free_phase_variance: float = 2 * math.pi
    stop_below: float = 1e-6  # a frame stops once a step promises to lower Q by less than this
    unconverged_above: float = 1e-2  # and is reported if the last linearisation still promises more than this
    eigen_shift: float = 1e-9
    eigen_tilt: float = 1e-3
    eigen_iterations: int = 3


SETTINGS = GainSettings()
_SHRINK_AT = 0.75  # the batch drops its converged frames once no more than this share is left


class _Problem(NamedTuple):
    """Rows summed over each pair of stations: the data part of Q is Σ_{i<j} weight |g_i conj(g_j) − ratio|² + const."""

    weight: Tensor  # (T, S, S), symmetric
    ratio: Tensor  # (T, S, S), Hermitian
    coupling: Tensor  # (T, S, S): weight × ratio
    precision: Tensor  # (2, S): the priors' curvature
    pull: Tensor  # (2, S): the same, but zero for a free phase

    def of_frames(self, index: Tensor) -> "_Problem":
        return self._replace(weight=self.weight[index], ratio=self.ratio[index], coupling=self.coupling[index])


def prepare_gains(
    station1: np.ndarray, station2: np.ndarray, frame_offsets: np.ndarray, stations: int, device: torch.device
) -> list[Tensor]:
    """Station numbers (N,) and frame_offsets (T + 1,), int64 -> each row's frame and pair, and who is present."""
    frames = len(frame_offsets) - 1
    frame = np.repeat(np.arange(frames), np.diff(frame_offsets))
    present = np.zeros((frames, stations), dtype=bool)
    present[frame, station1] = present[frame, station2] = True
    pair = (frame * stations + station1) * stations + station2
    return [torch.from_numpy(table).to(device) for table in (frame, pair, present)]


def empty_solution(model: Tensor, frames: int, stations: int) -> tuple[Tensor, ...]:
    """Uninitialised outputs of `solve_gains`, for a compiled solver to fill."""
    loss, chi2, dof = (model.new_empty(frames, dtype=torch.float64) for _ in range(3))
    log_gains, variance = model.new_empty(frames, stations, dtype=torch.complex128), loss.new_empty(frames, stations)
    return loss, chi2, log_gains, dof, variance, model.new_empty(frames, dtype=torch.int32), torch.empty_like(model)


def _power(z: Tensor) -> Tensor:
    real, imag = torch.view_as_real(z).unbind(-1)
    return (real * real).addcmul_(imag, imag)


def _pair_gains(logs: Tensor) -> Tensor:
    """(T, 2, S) of a and φ -> g_i conj(g_j), (T, S, S)."""
    gains = torch.polar(logs[:, 0].exp(), logs[:, 1])
    return gains[:, :, None] * gains[:, None, :].conj_physical()


def _prior_misfit(problem: _Problem, logs: Tensor) -> Tensor:
    return (problem.pull * logs.square()).sum((1, 2))


def _misfit(problem: _Problem, logs: Tensor, gains: Tensor) -> Tensor:
    return _power(gains - problem.ratio).mul_(problem.weight).sum((1, 2)) / 2 + _prior_misfit(problem, logs)


def _wrapped(logs: Tensor) -> Tensor:
    phase = logs[:, 1]
    return torch.stack([logs[:, 0], phase - 2 * math.pi * torch.round(phase / (2 * math.pi))], 1)


def _cold_start(problem: _Problem) -> Tensor:
    """Unit gains, or the phases of the leading eigenvector of the data/model matrix, whichever has the lower Q.

    Inverse iteration finds that vector for every connected group at once, however unequal the weights are.
    """
    coupling = problem.coupling
    degree = _power(coupling).sqrt_().sum(2)
    scale = torch.where(degree > 0, degree.rsqrt(), 1.0)
    identity = torch.eye(degree.shape[1], dtype=degree.dtype, device=degree.device)
    factor, _ = torch.linalg.cholesky_ex(
        (1 + SETTINGS.eigen_shift) * identity - scale[:, :, None] * coupling * scale[:, None]
    )
    # The tilt keeps the first vector from being orthogonal to the answer when all phases are 0 or π.
    tilt = SETTINGS.eigen_tilt * torch.arange(degree.shape[1], dtype=degree.dtype, device=degree.device)
    vector = (1 + 1j * tilt) / scale
    for _ in range(SETTINGS.eigen_iterations):
        vector = _cholesky_solve(factor, vector)
    logs = torch.stack([torch.zeros_like(degree), torch.where(degree > 0, vector.angle(), 0.0)], 1)
    unit = torch.zeros_like(logs)
    better = _misfit(problem, logs, _pair_gains(logs)) < _misfit(problem, unit, coupling.new_ones(()))
    return torch.where(better[:, None, None], logs, unit)


def _cholesky_solve(factor: Tensor, vector: Tensor) -> Tensor:
    if factor.is_cpu:
        return torch.cholesky_solve(vector[..., None], factor)[..., 0]
    # On a GPU that call may check for errors on the host; triangular solves never do.
    half = torch.linalg.solve_triangular(factor, vector[..., None], upper=False)
    return torch.linalg.solve_triangular(factor.mT.conj_physical(), half, upper=True)[..., 0]


def _linearise(problem: _Problem, logs: Tensor, gains: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Each pair's Gauss-Newton weight and that weight plus its complex pull, (T, S, S), and −∇Q / 2, (T, 2, S)."""
    weight, agreement = _power(gains).mul_(problem.weight), gains.conj_physical().mul_(problem.coupling)
    downhill = torch.view_as_real(agreement.sum(2).sub_(weight.sum(2))).mT - problem.pull * logs
    return weight, agreement, downhill


def _factor(problem: _Problem, amplitude_weight: Tensor, phase_weight: Tensor) -> tuple[Tensor, Tensor]:
    """Cholesky factors of the Hessians, and LAPACK's codes. Normalising their columns would not change the rounding."""
    hessian = torch.stack([amplitude_weight, -phase_weight], 1)
    hessian.diagonal(dim1=2, dim2=3).copy_(hessian.sum(3).abs_().add_(problem.precision))
    return torch.linalg.cholesky_ex(hessian)


def _descend(problem: _Problem, logs: Tensor, iterations: int) -> Tensor:
    """Damped Gauss-Newton. A step that would raise Q is refused, and the next is a quarter as long.

    On the CPU, converged frames leave the batch. A GPU must not be asked which they are, so there they stand still.
    """
    if not iterations:
        return logs
    solved, unsolved = logs.clone(), torch.arange(len(logs), device=logs.device)
    gains = _pair_gains(logs)
    misfit = _misfit(problem, logs, gains)
    length = torch.ones_like(misfit)
    for _ in range(iterations):
        weight, agreement, downhill = _linearise(problem, logs, gains)
        # Both curvatures equal `weight` where the model fits, and keep steps short where it is far too faint or bright.
        factor, _ = _factor(problem, (agreement.real - weight).abs_().add_(weight), _power(agreement).sqrt_())
        step = _cholesky_solve(factor, downhill)
        active = (step * downhill).sum((1, 2)) > SETTINGS.stop_below
        if logs.is_cpu and len(left := active.nonzero()[:, 0]) <= _SHRINK_AT * len(active):
            if not len(left):
                break
            solved.index_copy_(0, unsolved, logs)
            problem, state = problem.of_frames(left), (unsolved, logs, gains, misfit, length, step, active)
            unsolved, logs, gains, misfit, length, step, active = (part.index_select(0, left) for part in state)
        trial = _wrapped(logs.addcmul(length[:, None, None], step))
        trial_gains = _pair_gains(trial)
        trial_misfit = _misfit(problem, trial, trial_gains)
        accepted = active & (trial_misfit <= misfit)
        logs = torch.where(accepted[:, None, None], trial, logs)
        gains = torch.where(accepted[:, None, None], trial_gains, gains)
        misfit = torch.where(accepted, trial_misfit, misfit)
        length = torch.where(accepted, (2 * length).clamp_(max=1), length / 4)
    return solved.index_copy_(0, unsolved, logs)


def _sum_pairs(
    model: Tensor, observed: Tensor, row_weight: Tensor, pair: Tensor, shape: torch.Size
) -> tuple[Tensor, Tensor, Tensor]:
    frames, stations = shape

    def summed(values: Tensor) -> Tensor:
        square = values.new_zeros(frames * stations**2).index_add_(0, pair, values).view(frames, stations, stations)
        return square + square.mT.conj_physical()

    weight, coupling = summed(row_weight * _power(model)), summed(row_weight * model.conj_physical() * observed)
    return weight, coupling * torch.where(weight > 0, 1 / weight, 0.0), coupling


def _prior_precisions(amplitude_prior: Tensor, phase_prior: Tensor) -> tuple[Tensor, Tensor]:
    pull = torch.stack([amplitude_prior, phase_prior]).clamp(SETTINGS.narrowest_prior, SETTINGS.widest_prior) ** -2
    free = torch.stack([torch.zeros_like(phase_prior, dtype=torch.bool), phase_prior.isinf()])
    return torch.where(free, 1 / SETTINGS.free_phase_variance, pull), torch.where(free, 0.0, pull)


def solve_gains(
    model: Tensor,  # (N,) complex64 or complex128
    observed: Tensor,  # (N,) complex128
    sigma: Tensor,  # (N,) float64
    amplitude_prior: Tensor,  # (S,) float64
    phase_prior: Tensor,  # (S,) float64
    start: Tensor | None,  # (T, S) complex128
    tables: list[Tensor],
    frames: int,
    iterations: int,
) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor, Tensor, Tensor]:
    """The six fields of `ops.GainSolution`, then the gradient of each row's frame loss, shaped and typed as `model`."""
    frame, pair, present = tables
    exact_model, row_weight = model.to(torch.complex128), sigma**-2
    problem = _Problem(
        *_sum_pairs(exact_model, observed, row_weight, pair, present.shape),
        *_prior_precisions(amplitude_prior, phase_prior),
    )
    logs = _cold_start(problem) if start is None else _wrapped(torch.view_as_real(torch.where(present, start, 0)).mT)
    logs = _descend(problem, logs, iterations)

    pair_gains = _pair_gains(logs)
    weight, _, downhill = _linearise(problem, logs, pair_gains)
    factor, codes = _factor(problem, weight, weight)
    identity = torch.eye(present.shape[1], dtype=factor.dtype, device=factor.device)
    root = torch.linalg.solve_triangular(factor, identity, upper=False)
    covariance = root.mT @ root
    variance = covariance.diagonal(dim1=2, dim2=3)
    step = (covariance * downhill[..., None, :]).sum(3)
    promised = (step * downhill).sum((1, 2))
    log_determinants = (factor.diagonal(dim1=2, dim2=3).square() / problem.precision).log().sum((1, 2))

    def at_rows(square: Tensor) -> Tensor:
        return square.reshape(-1).index_select(0, pair)

    gains = at_rows(pair_gains)
    fitted = gains * exact_model
    chi2 = promised.new_zeros(frames).index_add_(0, frame, row_weight * _power(observed - fitted))
    loss = chi2 + _prior_misfit(problem, logs) - promised + log_determinants

    # The step minimises the linearised Q, so its own dependence on the model drops out of the gradient.
    change = torch.complex(step[:, 0], step[:, 1])
    stretch = 1 + at_rows(change[:, :, None] + change[:, None, :].conj_physical())
    both = variance.sum(1)
    leverage = both[:, :, None] + both[:, None, :] + 2 * (covariance[:, 0] - covariance[:, 1])
    if iterations > 0:
        # Solved gains move to cancel a change in the model's amplitudes, and take back that much of log|H|.
        shift = (covariance[:, 0] * (weight * leverage).sum(2)[:, None]).sum(2)
        leverage = leverage - shift[:, :, None] - shift[:, None, :]
    pull = at_rows(leverage) * fitted - (observed - fitted * stretch) * stretch.conj_physical()
    gradient = 2 * row_weight * gains.conj_physical() * pull

    status = torch.where(promised > SETTINGS.unconverged_above, UNCONVERGED, CONVERGED)
    status = torch.where((codes != 0).any(1) | ~loss.isfinite(), FAILED, status).to(torch.int32)
    dof = (1 - problem.precision * variance).sum((1, 2))
    log_gains = torch.complex(logs[:, 0], logs[:, 1]).contiguous()
    return loss, chi2, log_gains, dof, variance[:, 0].contiguous(), status, gradient.to(model.dtype)
