"""What the kernel benchmarks share: who runs where, one step of forward plus backward, and the check of its answers."""

import pytest
import torch

from ndmd_fast import InputError, kernels

TOLERANCE = 1e-5
# Our back ends, and the devices that they run on. A rival's name ends in " (GPU)" when it runs there.
OURS = {"cpu": "cpu"} | ({"triton": "cuda", "cuda": "cuda"} if torch.cuda.is_available() else {})


def with_gpu(rivals):
    return [*rivals, *(f"{rival} (GPU)" for rival in rivals if torch.cuda.is_available())]


def split(contender):
    """A contender's method and device. Skips one of our back ends that this machine cannot run."""
    if contender not in OURS:
        return contender.removesuffix(" (GPU)"), "cuda" if contender.endswith(" (GPU)") else "cpu"
    try:
        assert kernels.resolve_backend(contender, OURS[contender]) == contender
    except InputError as error:
        pytest.skip(str(error))
    return contender, OURS[contender]


def compare_all(ledger, case, rivals, at_least=None):
    """Each of our back ends against the best of `rivals` on its own device. Targets are for the CPU."""
    for backend, device in OURS.items():
        if device == "cpu":
            ledger.compare(case, backend, rivals, at_least)
        else:
            ledger.compare(case, backend, [f"{rival} (GPU)" for rival in rivals])


def make_step(function, inputs, grads, device="cpu"):
    """A callable that returns the outputs of `function` and the gradients of its inputs."""
    inputs = [tensor.detach().to(device).requires_grad_() for tensor in inputs]
    grads = [tensor.to(device) for tensor in grads]

    def step():
        outputs = function(*inputs)
        outputs = outputs if isinstance(outputs, tuple) else (outputs,)
        return *outputs, *torch.autograd.grad(outputs, inputs, grads)

    return step


def in_float64(function, inputs, grads):
    def widen(tensors):
        return [tensor.to(torch.promote_types(tensor.dtype, torch.float64)) for tensor in tensors]

    return [tensor.detach() for tensor in make_step(function, widen(inputs), widen(grads))()]


def check(results, expected, tolerance=TOLERANCE):
    """Every output and gradient must have a relative L2 error under the tolerance."""
    for found, exact in zip(results, expected, strict=True):
        error = torch.linalg.vector_norm(found.detach().cpu() - exact) / torch.linalg.vector_norm(exact)
        assert error < tolerance
