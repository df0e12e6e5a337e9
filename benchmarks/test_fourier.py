"""`nudft` and `modal_visibilities` against their rivals."""

from functools import lru_cache, partial

import pytest
import rivals
import torch
from contest import OURS, check, compare_all, in_float64, make_step, split, with_gpu
from problems import SINGLE_FRAMES, SIZES, fourier_plan, modal_arguments, nudft_arguments, random

from ndmd_fast import ops

OPS = {
    "nudft": (ops.nudft, nudft_arguments),
    "modal_visibilities": (ops.modal_visibilities, modal_arguments),
}
DENSE, DENSE_REAL = "dense matrix", "dense matrix in real arithmetic"
SEPARABLE, COMPILED, FINUFFT = "separable torch", "torch.compile", "FINUFFT"
FINUFFT_FINE = "FINUFFT on a finer grid"
# Our reference back end is separable torch too, with its backward pass written by hand.
BY_HAND = "reference"
RIVALS = {
    "nudft": {
        DENSE: rivals.dense_matrix,
        DENSE_REAL: rivals.dense_real_matrix,
        SEPARABLE: rivals.separable,
        COMPILED: rivals.compiled_separable,
        FINUFFT: rivals.finufft_plans,
    },
    "modal_visibilities": {
        SEPARABLE: lambda *setting: rivals.modal_with(rivals.separable(*setting)),
        COMPILED: rivals.compiled_modal,
    },
}
PAPER_SIZES = ["EHT 2017", "ngEHT+"]
NUDFT_TARGETS = [([DENSE], 50), ([DENSE_REAL], None), ([SEPARABLE, BY_HAND], 3), ([COMPILED], None), ([FINUFFT], 2)]
LEAST = {FINUFFT: 0.8}  # at any size


def contests():
    for op, name in [(op, name) for op in OPS for name in SIZES]:
        for contender in [*OURS, *with_gpu([BY_HAND, *RIVALS[op]])]:
            method = contender.removesuffix(" (GPU)")
            # The dense matrix would take 8 GB or more at the large sizes, and each compilation takes seconds.
            if (method in (DENSE, DENSE_REAL, COMPILED) and name not in PAPER_SIZES) or contender == f"{FINUFFT} (GPU)":
                continue
            if method == SEPARABLE and "× 10" in name:  # slow to run, and close to the reference there
                continue
            scaling = contender in OURS and name.startswith("ngEHT+") and op == "modal_visibilities"
            quick = scaling or (name == "ngEHT+" if method == COMPILED else name in PAPER_SIZES)
            yield pytest.param(op, name, contender, marks=[] if quick else pytest.mark.full)


@lru_cache(maxsize=1)
def exact_answers(op, name):
    function, arguments = OPS[op]
    return in_float64(partial(function, plan=fourier_plan(SIZES[name]), backend="reference"), *arguments(SIZES[name]))


def test_matrix_multiply_limit(measure):
    left, right, product = random(1536, 1536), random(1536, 1536), torch.empty(1536, 1536)
    measure("limit", "torch.mm", lambda: torch.mm(left, right, out=product))


@pytest.mark.parametrize(("op", "name", "contender"), list(contests()))
def test_transform(op, name, contender, measure):
    (function, arguments), size = OPS[op], SIZES[name]
    method, device = split(contender)
    if method in RIVALS[op]:
        function = RIVALS[op][method](size, device)
    else:
        function = partial(function, plan=fourier_plan(size, device), backend=method)
    results = measure(f"{op}, {name}", contender, make_step(function, *arguments(size), device))
    check(results, exact_answers(op, name))


@pytest.mark.full
@pytest.mark.parametrize("name", SINGLE_FRAMES)
@pytest.mark.parametrize("contender", ["cpu", FINUFFT, FINUFFT_FINE])
def test_single_frame(name, contender, measure):
    size = SINGLE_FRAMES[name]
    if contender == "cpu":
        function = partial(ops.nudft, plan=fourier_plan(size), backend="cpu")
    elif contender == FINUFFT_FINE and size.rows_per_frame < size.npix**2 / 8:
        pytest.skip("a finer grid pays only where the rows cost more than the FFT")
    else:
        function = rivals.finufft_plans(size, "cpu", 1.25 if contender == FINUFFT else 2.0)
    results = measure(f"nudft, {name}", contender, make_step(function, *nudft_arguments(size)))
    if contender == "cpu":  # A direct sum in float64 would take minutes, so the rival is the oracle, made exact.
        check(results, make_step(rivals.finufft_plans(size, "cpu", accuracy=1e-8), *nudft_arguments(size))())


def add_share_of_limit(ledger, name, at_least):
    size, seconds = SIZES[name], ledger.seconds[f"nudft, {name}"].get("cpu")
    if seconds and (limit_seconds := ledger.seconds["limit"].get("torch.mm")):
        # Only the useful work of the folded transform counts: n² multiply-adds for each visibility, each way.
        rate, limit = 4 * size.frames * size.rows_per_frame * size.npix**2 / seconds, 2 * 1536**3 / limit_seconds
        detail = f"{rate / 1e9:.0f} of {limit / 1e9:.0f} GFLOP/s"
        what = f"nudft, {name}: share of the matrix-multiply rate"
        ledger.add(what, 100 * rate / limit, "%", at_least=at_least, detail=detail)


@pytest.fixture(scope="module", autouse=True)
def ratios(ledger):
    yield
    for name in SIZES:
        for group, target in NUDFT_TARGETS:
            compare_all(ledger, f"nudft, {name}", group, target if name in PAPER_SIZES else LEAST.get(group[0]))
    for name in SINGLE_FRAMES:
        ledger.compare(f"nudft, {name}", "cpu", [FINUFFT, FINUFFT_FINE], LEAST[FINUFFT])
    add_share_of_limit(ledger, "ngEHT+", 60)
    for name in SIZES:
        target = 3 if name in PAPER_SIZES else None
        compare_all(ledger, f"modal_visibilities, {name}", [SEPARABLE, BY_HAND, COMPILED], target)
    for name in "ngEHT+ × 10 frames", "ngEHT+ × 10 rows":
        ledger.growth(f"modal_visibilities, {name}", "modal_visibilities, ngEHT+")
