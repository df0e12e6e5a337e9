"""`gain_marginal` against the reference back end: the same method and stopping rule on batched torch.linalg."""

import pytest
import torch
from contest import OURS, check, compare_all, in_float64, make_step, split, with_gpu
from problems import gain_arguments

from ndmd_fast import ops

FRAMES = 97
ARRAYS = {8: 21, 23: 157}  # stations: baselines of a frame
STARTS = ["cold", "warm"]


def loss_function(stations, start, device, backend):
    """The model, and its loss. A warm start is the solution for a model 1 % brighter, as in a step of a fit."""
    model, *data = gain_arguments(stations, FRAMES, ARRAYS[stations], device)
    last = ops.gain_marginal(1.01 * model, *data, backend="reference").log_gains if start == "warm" else None
    return model, lambda model: ops.gain_marginal(model, *data, start=last, backend=backend).loss


@pytest.mark.parametrize("contender", [*(name for name in OURS if name != "triton"), *with_gpu(["reference"])])
@pytest.mark.parametrize("start", STARTS)
@pytest.mark.parametrize("stations", ARRAYS)
def test_gain_marginal(stations, start, contender, measure):
    backend, device = split(contender)
    model, loss = loss_function(stations, start, device, backend)
    arguments = [model.cpu()], [torch.ones(FRAMES, dtype=torch.float64)]
    results = measure(f"gain_marginal, {stations} stations, {start}", contender, make_step(loss, *arguments, device))
    check(results, in_float64(loss_function(stations, start, "cpu", "reference")[1], *arguments))


@pytest.fixture(scope="module", autouse=True)
def ratios(ledger):
    yield
    for stations in ARRAYS:
        for start in STARTS:
            compare_all(ledger, f"gain_marginal, {stations} stations, {start}", ["reference"], 10)
