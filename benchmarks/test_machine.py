"""How a whole fit uses the machine: two cores, a busy neighbour, the compiled kernels, and the command around it."""

import subprocess
import sys
import time
from contextlib import contextmanager, nullcontext
from functools import partial

import jet_suite
import numpy as np
import pytest
import torch

import ndmd_fast as nd
from ndmd_fast.kernels import cpu

CASES = {"turbulent disk": {"gains": False}, "turbulent disk, ngEHT, gains": {"array": "ngeht", "gains": True}}
OTHERS = {"jet": None, "neural recipe": None, "20,000 samples": 20_000, "200,000 samples": 200_000}
SETTINGS = {"one thread": (1, False), "two threads": (2, False), "two threads beside a busy process": (2, True)}
pytestmark = pytest.mark.full


def fit_of(name):
    data = nd.simulate.observe(nd.simulate.turbulent_disk(), **CASES[name])
    return partial(nd.fit, data, gains=CASES[name]["gains"], device="cpu", progress=False)


@contextmanager
def threads(count):
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


@contextmanager
def busy_process():
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as process:
        try:
            yield
        finally:
            process.kill()


@pytest.mark.parametrize("setting", SETTINGS)
@pytest.mark.parametrize("name", CASES)
def test_threads(name, setting, measure):
    fit, (count, busy) = fit_of(name), SETTINGS[setting]
    with threads(count), busy_process() if busy else nullcontext():
        assert measure(f"cores, {name}", setting, fit, rounds=2).chi2 < 1.5


def other_fit(name):
    if name == "jet":
        return partial(nd.fit, jet_suite.observe(jet_suite.Jet(0), np.zeros(1))[0], device="cpu", progress=False)
    if name == "neural recipe":
        return partial(fit_of("turbulent disk"), recipe="neural")
    count, rng = OTHERS[name], np.random.default_rng(0)
    x, y, time = rng.integers(96, size=count) / 95, rng.integers(96, size=count) / 95, rng.integers(25, size=count) / 24
    value = np.sin(9 * x + 4 * y - 20 * time) + np.sin(5 * x - 12 * y + 31 * time) + 0.05 * rng.normal(size=count)
    return partial(nd.fit, nd.Samples(x=x, y=y, time=time, value=value, sigma=0.05), device="cpu", progress=False)


@pytest.mark.parametrize("setting", SETTINGS)
@pytest.mark.parametrize("name", OTHERS)
def test_threads_of_other_fits(name, setting, measure):
    fit, (count, busy) = other_fit(name), SETTINGS[setting]
    with threads(count), busy_process() if busy else nullcontext():
        assert not measure(f"cores, {name}", setting, fit, rounds=2).warnings


class Timed:
    """Stands in for the compiled module, and adds up the time inside it."""

    def __init__(self, level):
        self.level, self.seconds = level, 0.0

    def __getattr__(self, name):
        if not callable(found := getattr(self.level, name)):
            return found

        def kernel(*arguments):
            began = time.perf_counter()
            answer = found(*arguments)
            self.seconds += time.perf_counter() - began
            return answer

        return kernel


@pytest.mark.parametrize("name", CASES)
def test_share_in_our_kernels(name, measure, ledger, monkeypatch):
    monkeypatch.setattr(cpu, "level", timed := Timed(cpu.level))
    with threads(1):
        assert measure(f"share, {name}", "cpu", fit_of(name), rounds=1).chi2 < 1.5
    share = timed.seconds / ledger.seconds[f"share, {name}"]["cpu"]
    ledger.add(f"fit, {name}: share in our C++ kernels", 100 * share, "%", detail="torch's BLAS is not counted")


@pytest.mark.parametrize("part", ["import torch", "fit", "ndmd fit"])
def test_the_command(part, measure, tmp_path):
    data = nd.simulate.observe(nd.simulate.ring_with_spot())
    nd.simulate.write_uvfits(data, path := tmp_path / "ring.uvfits")
    words = ["-c", part] if part == "import torch" else ["-m", "ndmd_fast", "fit", path, "--no-gains", "--overwrite"]
    command = partial(subprocess.run, [sys.executable, "-P", *words], check=True, capture_output=True, cwd=tmp_path)
    measure("command", part, partial(nd.fit, data, gains=False, progress=False) if part == "fit" else command, rounds=3)
    assert (tmp_path / "ring-fit/report.html").exists() == (part == "ndmd fit")


@pytest.fixture(scope="module", autouse=True)
def ratios(ledger):
    yield
    for name, options in CASES.items():
        ledger.compare(f"cores, {name}", "two threads", ["one thread"], 1.6 if options["gains"] else 1.5)
    for name in OTHERS:
        ledger.compare(f"cores, {name}", "two threads", ["one thread"])
    for name in (*CASES, *OTHERS):
        ledger.compare(f"cores, {name}", "two threads beside a busy process", ["one thread"], round(1 / 1.3, 2))
    if len(seconds := ledger.seconds["command"]) == 3:
        beyond = (seconds["ndmd fit"] - seconds["fit"]) / seconds["import torch"]
        detail = ", ".join(f"{part}: {value:.1f} s" for part, value in seconds.items())
        ledger.add("ndmd fit beyond its fit, in imports of torch", beyond, "", at_most=4.5, detail=detail)
