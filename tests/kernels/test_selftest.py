import pytest
import torch

from ndmd_fast import kernels
from ndmd_fast.fitting.workloads import WORKLOADS, networks
from ndmd_fast.kernels import selftest

CPU = torch.device("cpu")


@pytest.fixture
def small(monkeypatch):
    """One tile of everything, since the interpreter is slow and other tests cover the edges."""
    for name in ("_TINY", "_TINY_GAINS", "_TIMED"):
        monkeypatch.setattr(selftest, name, selftest.Size(npix=6, components=2, frames=2, stations=4))
    monkeypatch.setattr(selftest, "_TIMING_SECONDS", 0)


def spoil(monkeypatch, module, name, change):
    original = getattr(module, name)
    monkeypatch.setattr(module, name, lambda *arguments: change(original(*arguments)))


def test_the_report_covers_every_available_back_end(monkeypatch):
    monkeypatch.setattr(kernels, "BACKENDS", {name: kernels.BACKENDS[name] for name in ("reference", "cpu", "cuda")})
    text, passed = selftest.run_selftest(WORKLOADS)
    assert passed, text
    assert f"torch {torch.__version__}" in text
    for block in text.split("\n\n")[1:-1]:
        assert block.count(" ms") == (0 if "unavailable" in block else 6 * max(1, block.count("gain_marginal")))
    assert [block.split(":")[0] for block in text.split("\n\n")[1:-1]] == ["reference", "cpu", "cuda"]


@pytest.mark.parametrize("operation", [*selftest._OPERATIONS, networks])
def test_the_gpu_kernels_pass_their_first_use_check(operation, small, host_cuda):
    assert selftest.first_use_check(operation, "cuda", CPU) is None


def test_the_report_names_a_wrong_kernel_and_goes_on_after_a_crash(small, monkeypatch):
    monkeypatch.setattr(kernels, "BACKENDS", {name: kernels.BACKENDS[name] for name in ("reference", "cpu")})
    cpu = kernels.linear_kernels("cpu", torch.float32)
    spoil(monkeypatch, cpu, "nudft_backward", lambda gradient: gradient * 1.001)
    spoil(monkeypatch, cpu, "samples_forward", lambda movie: 1 / 0)
    text, passed = selftest.run_selftest()
    failures = [line.split()[2:4] for line in text.splitlines() if line.startswith("  FAILED")]
    assert not passed
    assert failures == [["synthesis", "ZeroDivisionError:"], ["nudft", "1.0e-03"]]


@pytest.mark.parametrize("name", ["auto", "triton"])
@pytest.mark.parametrize(
    ("change", "reason"),
    [(lambda x: x * 1.001, "differs"), (lambda x: x * torch.nan, "by nan"), (lambda x: 1 / 0, "ZeroDivisionError")],
)
def test_a_failed_first_use_falls_back_to_the_reference_and_warns(
    name, change, reason, small, interpreter, monkeypatch
):
    # Only the second configuration is wrong, as the autotuner might pick either.
    triton = kernels.linear_kernels("triton", torch.float32)
    spoil(monkeypatch, triton, "samples_forward", lambda movie: change(movie) if interpreter._pinned == [1] else movie)
    check = selftest.first_use_check
    monkeypatch.setattr(selftest, "first_use_check", lambda operation, backend, device: check(operation, backend, CPU))
    monkeypatch.setattr(kernels, "_obstacle", lambda backend, device: None)
    with pytest.warns(RuntimeWarning, match=f"'reference' back end.*{reason}.*ndmd selftest"):
        assert kernels.resolve_backend(name, "cuda", "synthesis") == "reference"
    assert kernels.resolve_backend(name, "cuda", "nudft") != "reference"
