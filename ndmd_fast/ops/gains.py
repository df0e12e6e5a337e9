"""The likelihood of visibilities with the station gains integrated out. `kernels.reference.gains` has the method."""

from enum import IntEnum
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ndmd_fast.errors import InputError
from ndmd_fast.kernels import gain_kernels, resolve_backend
from ndmd_fast.kernels.reference import gains as reference
from ndmd_fast.ops.checks import COMPLEX, REAL, check_tensor
from ndmd_fast.ops.operator import Operator
from ndmd_fast.ops.plans import GainPlan


class GainStatus(IntEnum):
    """How a frame's solution ended."""

    CONVERGED = reference.CONVERGED
    UNCONVERGED = reference.UNCONVERGED  # usable, but more iterations would lower the loss
    FAILED = reference.FAILED  # the input was not finite, or a Hessian could not be factored


class GainSolution(NamedTuple):
    """Only `loss` carries a gradient. Real fields are float64."""

    loss: Tensor  # (T,) Q + log|H| + log|Σ_g|, on the scale of −2 log p
    chi2: Tensor  # (T,) the data part of Q at log_gains
    log_gains: Tensor  # (T, S) complex128, phases in [−π, π]; 0 for a station that is absent
    dof: Tensor  # (T,) the gains' effective degrees of freedom
    amplitude_variance: Tensor  # (T, S) posterior variance of the log-amplitude
    status: Tensor  # (T,) int32, a GainStatus


def _solve(model: Tensor, frame_index: Tensor, *arguments: Any) -> tuple[Tensor, ...]:
    return gain_kernels(arguments[-1]).solve_gains(model, *arguments[:-1])


def _fake(model: Tensor, frame_index: Tensor, *arguments: Any) -> tuple[Tensor, ...]:
    _, _, amplitude_prior, *_, frames, _, _ = arguments
    return reference.empty_solution(model.contiguous(), frames, amplitude_prior.shape[0])


def _save(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
    ctx.mark_non_differentiable(*output[1:])
    ctx.set_materialize_grads(False)
    ctx.save_for_backward(output[-1], inputs[1])


def _backward(ctx: Any, grad_loss: Tensor | None, *unused: None) -> tuple[Tensor]:
    gradient, frame_index = ctx.saved_tensors
    if grad_loss is None:
        return (torch.zeros_like(gradient),)
    return (gradient * grad_loss.to(gradient.dtype).index_select(0, frame_index),)


_gain_marginal = Operator(
    "gain_marginal(Tensor model, Tensor frame_index, Tensor observed, Tensor sigma, Tensor amplitude_prior,"
    " Tensor phase_prior, Tensor? start, Tensor[] tables, int frames, int iterations, str backend)"
    " -> (Tensor, Tensor, Tensor, Tensor, Tensor, Tensor, Tensor)",
    _solve,
    _fake,
)
_gain_marginal.set_derivative(_save, _backward)


def gain_marginal(
    model: Tensor,  # (N,) complex
    observed: Tensor,  # (N,) complex: g_i conj(g_j) model + noise
    sigma: Tensor,  # (N,) of each real component; infinity gives a row no weight
    plan: GainPlan,
    amplitude_prior: Tensor,  # (S,) standard deviation of log|g|
    phase_prior: Tensor,  # (S,) in radians; infinity for arbitrary phases
    *,
    start: Tensor | None = None,  # (T, S) complex log-gains, such as the last step's
    iterations: int = 20,
    backend: str = "auto",
) -> GainSolution:
    """Find each frame's most probable gains, and return the marginal loss linearised about them.

    The loss is differentiable in `model`. With iterations=0 the gains stay at `start` and the gradient is exact.
    Otherwise it also follows the solved gains, to Gauss-Newton accuracy. A frame stops as soon as it has converged.
    With arbitrary phases, the loss of a well-measured group of k stations exceeds the exact integral's by the constant
    log k. Arguments other than `model` are converted to double precision at every call, unless they are given so.
    """
    device, rows, stations = plan.device, (plan.rows,), (plan.stations,)
    model = check_tensor("model", model, rows, COMPLEX, device)
    observed = check_tensor("observed", observed, rows, COMPLEX, device)
    sigma = check_tensor("sigma", sigma, rows, REAL, device)
    amplitude_prior = check_tensor("amplitude_prior", amplitude_prior, stations, REAL, device)
    phase_prior = check_tensor("phase_prior", phase_prior, stations, REAL, device)
    if start is not None:
        start = check_tensor("start", start, (plan.frames, plan.stations), COMPLEX, device).to(torch.complex128)
    if iterations < 0:
        raise InputError(f"iterations must be 0 or more, not {iterations}")
    backend = resolve_backend(backend, device)
    data = observed.to(torch.complex128), sigma.double(), amplitude_prior.double(), phase_prior.double()
    tables = plan.tables(backend)
    outputs = _gain_marginal(model, plan.frame_index, *data, start, tables, plan.frames, iterations, backend)
    return GainSolution(*outputs[:-1])
