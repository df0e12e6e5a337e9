"""The likelihood of visibilities with the station gains integrated out. `kernels.reference.gains` has the method."""

from enum import IntEnum
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ndmd_fast.errors import InputError
from ndmd_fast.kernels import gain_kernels, resolve_backend
from ndmd_fast.kernels.reference import gains as reference
from ndmd_fast.ops.checks import COMPLEX, REAL, check_tensor
from ndmd_fast.ops.operator import Operator, first_derivative_only, is_eager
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


def _chain(gradient: Tensor, frame_index: Tensor, grad_loss: Tensor) -> Tensor:
    return grad_loss.to(gradient.dtype).index_select(0, frame_index).mul_(gradient)


def _backward(ctx: Any, grad_loss: Tensor | None, *unused: None) -> tuple[Tensor]:
    gradient, frame_index = ctx.saved_tensors
    return (torch.zeros_like(gradient) if grad_loss is None else _chain(gradient, frame_index, grad_loss),)


class _LossOfModel(torch.autograd.Function):
    """Ties a solved loss to the model. Showing autograd every argument would cost more than a small solve."""

    @staticmethod
    def forward(ctx: Any, model: Tensor, solved: tuple[Tensor, Tensor, Tensor]) -> Tensor:
        loss, ctx.gradient, ctx.frame_index = solved
        return loss

    backward = staticmethod(
        first_derivative_only(lambda ctx, grad: (_chain(ctx.gradient, ctx.frame_index, grad), None))
    )


def _double(
    name: str, array: Any, shape: tuple[int, ...], dtypes: tuple[torch.dtype, ...], device: torch.device
) -> Tensor:
    tensor = check_tensor(name, array, shape, dtypes, device)
    return tensor if tensor.dtype is dtypes[-1] else tensor.to(dtypes[-1])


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
    observed = _double("observed", observed, rows, COMPLEX, device)
    sigma = _double("sigma", sigma, rows, REAL, device)
    amplitude_prior = _double("amplitude_prior", amplitude_prior, stations, REAL, device)
    phase_prior = _double("phase_prior", phase_prior, stations, REAL, device)
    if start is not None:
        start = _double("start", start, (plan.frames, plan.stations), COMPLEX, device)
    if iterations < 0:
        raise InputError(f"iterations must be 0 or more, not {iterations}")
    backend = resolve_backend(backend, device, "gain_marginal")
    data = observed, sigma, amplitude_prior, phase_prior, start
    arguments = model, plan.frame_index, *data, plan.tables(backend), plan.frames, iterations, backend
    if not is_eager(model):
        return GainSolution(*_gain_marginal.registered(*arguments)[:-1])
    with torch.no_grad():
        loss, *fields, gradient = _gain_marginal.run(*arguments)
    if model.requires_grad:
        loss = _LossOfModel.apply(model, (loss, gradient, plan.frame_index))
    return GainSolution(loss, *fields)
