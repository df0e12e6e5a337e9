import importlib
import sys
from pathlib import Path

import pandas as pd
import pytest

# The scripts import their helpers from their own folder, as they do when they are run.
sys.path.append(str(Path(__file__).parents[2] / "experiments"))


@pytest.fixture(scope="session")
def output(tmp_path_factory):
    """One folder for all experiments, which share finished fits through it."""
    return tmp_path_factory.mktemp("results")


@pytest.fixture
def quick(output):
    """Runs a script at its quick size, and returns a reader of its tables."""

    def run(script, *arguments):
        importlib.import_module(script).main(["--quick", "--output", str(output), *map(str, arguments)])
        return lambda name: pd.read_csv(output / f"{name}.csv")

    return run
