"""The dense search's factorisation and posterior variances, against their torch twins. These have no backward pass."""

import pytest
import torch
from contest import check
from problems import random

from ndmd_fast.kernels.cpu import dense as compiled
from ndmd_fast.kernels.reference import dense as reference

KERNELS = ["cholesky", "inverse_diagonal"]
UNKNOWNS = [500, 2000]


@pytest.mark.parametrize("contender", ["cpu", "reference"])
@pytest.mark.parametrize("unknowns", UNKNOWNS)
@pytest.mark.parametrize("kernel", KERNELS)
def test_dense_kernel(kernel, unknowns, contender, measure):
    design = random(unknowns, unknowns // 4, dtype=torch.float64) / unknowns**0.5
    matrix = design @ design.T + torch.eye(unknowns)
    upper = torch.linalg.cholesky(matrix, upper=True).contiguous()
    given, expected = (matrix, upper) if kernel == "cholesky" else (upper, torch.cholesky_inverse(upper.T).diagonal())
    function = getattr(compiled if contender == "cpu" else reference, kernel)
    in_place = (kernel, contender) == ("cholesky", "cpu")  # so it alone pays for a copy
    found = measure(f"{kernel}, {unknowns} unknowns", contender, lambda: function(given.clone() if in_place else given))
    check([found], [expected])


@pytest.fixture(scope="module", autouse=True)
def ratios(ledger):
    yield
    for unknowns in UNKNOWNS:
        for kernel in KERNELS:
            ledger.compare(f"{kernel}, {unknowns} unknowns", "cpu", ["reference"])
