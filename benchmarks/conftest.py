"""`pytest benchmarks [--quick]` times us and the rivals in one run, and prints a table of ratios."""

import time

import pytest
import torch
from ledger import Ledger, describe_machine

LEDGER = pytest.StashKey[Ledger]()


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="fewer sizes and rounds")


def pytest_configure(config):
    config.stash[LEDGER] = Ledger()


def pytest_collection_modifyitems(config, items):
    if config.getoption("--quick"):
        config.hook.pytest_deselected(items=[item for item in items if item.get_closest_marker("full")])
        items[:] = [item for item in items if not item.get_closest_marker("full")]


@pytest.hookimpl(trylast=True)
def pytest_terminal_summary(terminalreporter, config):
    if config.stash[LEDGER].figures:
        terminalreporter.section("ratios, forward plus backward")
        for line in [describe_machine(), "", *config.stash[LEDGER].table()]:
            terminalreporter.line(line)


@pytest.fixture(scope="session")
def ledger(pytestconfig):
    return pytestconfig.stash[LEDGER]


@pytest.fixture
def measure(benchmark, ledger, pytestconfig):
    """measure(case, contender, function) files the median time of `function` in the ledger, and returns its result.

    The function is warmed up and then repeated for a fixed time, unless `rounds` is given.
    """

    def run(case, contender, function, rounds=None):
        def finished():
            result = function()
            if torch.cuda.is_initialized():
                torch.cuda.synchronize()
            return result

        if rounds is None:
            finished()
            began = time.perf_counter()
            finished()
            budget_seconds = 0.3 if pytestconfig.getoption("--quick") else 0.6
            rounds = max(3, round(budget_seconds / (time.perf_counter() - began)))
        benchmark.group = case
        result = benchmark.pedantic(finished, rounds=rounds)
        if benchmark.stats:
            ledger.seconds[case][contender] = benchmark.stats["median"]
        return result

    return run
