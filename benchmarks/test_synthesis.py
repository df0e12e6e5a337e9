"""`synthesis` at 840,000 samples in 168 frames, with 40 modes."""

from functools import lru_cache, partial

import numpy as np
import pytest
import rivals
import torch
from contest import OURS, check, compare_all, in_float64, make_step, split, with_gpu
from problems import random

from ndmd_fast import ops

FRAMES, SAMPLES_PER_FRAME, COMPONENTS = 168, 5000, 81
# name: points. Each frame sees a random 5,000 of them.
LAYOUTS = {"scattered over 50,000 points": 50_000, "6,000 stations with gaps": 6000}
RIVALS = {
    "product, then index": rivals.product_then_pick,
    "sparse torch": rivals.sparse_products,
    "compiled product": lambda *samples: rivals.compiled(rivals.product_then_pick(*samples)),
    "compiled gather": lambda *samples: rivals.compiled(rivals.gathered_rows(*samples)),
}


@lru_cache(maxsize=1)
def problem(points):
    """The samples' points and frames, the arguments of a step, and its exact answers."""
    rng = np.random.default_rng(0)
    point = np.concatenate([np.sort(rng.choice(points, SAMPLES_PER_FRAME, replace=False)) for _ in range(FRAMES)])
    indices = torch.from_numpy(point), torch.arange(FRAMES).repeat_interleave(SAMPLES_PER_FRAME)
    arguments = [random(COMPONENTS, points), random(FRAMES, COMPONENTS)], [random(len(point))]
    return indices, arguments, in_float64(rivals.product_then_pick(*indices, points, FRAMES), *arguments)


@pytest.mark.filterwarnings("ignore:Sparse CSR tensor support is in beta")
@pytest.mark.parametrize(
    "contender",
    [
        pytest.param(name, marks=pytest.mark.full if name.startswith("compiled") else [])
        for name in [*OURS, *with_gpu(["reference", *RIVALS])]
    ],
)
@pytest.mark.parametrize("layout", LAYOUTS, scope="module")
def test_synthesis(layout, contender, measure):
    indices, arguments, expected = problem(LAYOUTS[layout])
    method, device = split(contender)
    samples = *(index.to(device) for index in indices), LAYOUTS[layout], FRAMES
    if method in RIVALS:
        function = RIVALS[method](*samples)
    else:
        function = partial(ops.synthesis, plan=ops.plan_samples(*samples, device=device), backend=method)
    check(measure(f"synthesis, {layout}", contender, make_step(function, *arguments, device)), expected)


@pytest.fixture(scope="module", autouse=True)
def ratios(ledger):
    yield
    for layout in LAYOUTS:
        compare_all(ledger, f"synthesis, {layout}", ["reference", *RIVALS], 3)
