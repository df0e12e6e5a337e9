import importlib
import os
import shutil
from pathlib import Path

import pytest

os.environ.setdefault("MPLBACKEND", "Agg")
if not shutil.which("nvidia-smi"):
    os.environ.setdefault("TRITON_INTERPRET", "1")  # read once, when Triton is imported
if "PYTEST_XDIST_WORKER" in os.environ:
    # The workers already fill the cores, and OpenMP threads that share a core spin against each other.
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")  # for the tests that ask for two
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

# CI runs the suite before and after it adds the extras. This file lists the tests that need not run again.
PASSED = os.environ.get("NDMD_PASSED_TESTS")


def pytest_collection_modifyitems(items):
    if PASSED:
        passed = set(Path(PASSED).read_text(encoding="utf-8").splitlines())
        items[:] = [item for item in items if item.nodeid not in passed]


def pytest_terminal_summary(terminalreporter):
    if PASSED and "PYTEST_XDIST_WORKER" not in os.environ:
        with open(PASSED, "a", encoding="utf-8") as file:
            file.writelines(f"{report.nodeid}\n" for report in terminalreporter.stats.get("passed", ()))


@pytest.fixture(scope="session")
def real_data():
    """The folder of public data sets: eht/, uvfits/, era5/, stations/ and cylinder/."""
    folder = os.environ.get("NDMD_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set NDMD_TEST_DATA to the folder of public test data")
    return Path(folder)


@pytest.fixture
def two_threads():
    import torch

    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


@pytest.fixture
def suite(monkeypatch):
    """Imports a random suite from benchmarks/."""
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "benchmarks")
    return importlib.import_module
