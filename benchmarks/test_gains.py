"""`gain_marginal` against the reference back end: the same method and stopping rule on batched torch.linalg."""

import subprocess
import sys
import time
from functools import partial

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


def mean_seconds(step, threads):
    """The mean, because a median would hide the few calls that wait for a core."""
    before, calls = torch.get_num_threads(), 0
    torch.set_num_threads(threads)
    try:
        step()
        began = time.perf_counter()
        while (seconds := time.perf_counter() - began) < 0.5:
            step()
            calls += 1
    finally:
        torch.set_num_threads(before)
    return seconds / calls


@pytest.mark.parametrize("stations", ARRAYS)
def test_threads_alone_and_beside_a_busy_process(stations, ledger):
    model, loss = loss_function(stations, "cold", "cpu", "cpu")
    step, case = partial(loss, model), f"gain_marginal, {stations} stations"
    expected, one, two = step(), mean_seconds(step, 1), mean_seconds(step, 2)
    with subprocess.Popen(
        [sys.executable, "-c", "print(flush=True)\nwhile True: pass"], stdout=subprocess.PIPE
    ) as busy:
        try:
            busy.stdout.readline()
            crowded = mean_seconds(step, 2)
            assert torch.equal(step(), expected)
        finally:
            busy.kill()
    ledger.add(f"{case}: two threads over one", one / two, "×")
    ledger.add(f"{case}: time on two threads beside a busy process, over one alone", crowded / one, "×", at_most=1.3)


@pytest.fixture(scope="module", autouse=True)
def ratios(ledger):
    yield
    for stations in ARRAYS:
        for start in STARTS:
            compare_all(ledger, f"gain_marginal, {stations} stations, {start}", ["reference"], 10)
