"""The bookkeeping around CUDA graphs: torch's own `torch.cuda.graph` on a stand-in driver, and on a GPU if any."""

from contextlib import nullcontext
from unittest.mock import Mock

import pytest
import torch

from ndmd_fast.kernels import selftest
from ndmd_fast.kernels.graphs import GraphedStep

DEVICE = torch.device("cpu", 0)


class Driver:
    """As in CUDA, a spoilt capture raises again when it is ended, and so is never tidied up."""

    def __init__(self):
        self.home = self.current = Mock()
        self.capturing, self.spoilt, self.generator_in_capture = None, False, False

    def graph(self):
        graph = Mock()

        def begin(*pool, **options):
            self.capturing, self.spoilt, self.generator_in_capture = graph, False, True

        def end():
            self.capturing = None
            if self.spoilt:
                raise RuntimeError("operation failed due to a previous error during capture")
            self.generator_in_capture = False

        graph.capture_begin, graph.capture_end = begin, end
        return graph


class StreamContext:
    def __init__(self, driver, stream):
        self.driver, self.stream = driver, stream

    def __enter__(self):
        self.previous, self.driver.current = self.driver.current, self.stream

    def __exit__(self, *error):
        self.driver.current = self.previous


@pytest.fixture
def driver(monkeypatch):
    driver = Driver()
    stand_ins = {
        "CUDAGraph": driver.graph,
        "Stream": lambda device: Mock(),
        "stream": lambda stream: StreamContext(driver, stream),
        "current_stream": lambda: driver.current,
        "device": nullcontext,
        "graph_pool_handle": Mock(),
        "synchronize": Mock(),
        "empty_cache": Mock(),
    }
    for name, stand_in in stand_ins.items():
        monkeypatch.setattr(torch.cuda, name, stand_in)
    for name in ("_host_emptyCache", "_cuda_endAllocateToPool", "_cuda_endAllocateCurrentStreamToPool"):
        monkeypatch.setattr(torch._C, name, Mock(), raising=False)
    return driver


def test_each_step_runs_once_eagerly_at_first_and_then_by_replay(driver):
    done = []

    def step(batch):
        if driver.capturing:  # work is recorded, not run
            driver.capturing.replay = lambda: done.append(("replay", batch))
        else:
            done.append(("eager", batch))

    graphed = GraphedStep(step, DEVICE)
    for count in range(10):
        graphed(count % 2)
    assert done == [("eager", 0), ("eager", 1)] * 3 + [("replay", 0), ("replay", 1)] * 2


def step_that_fails_in_capture(driver, count, fault, spoils):
    def step(batch):
        count.add_(1)
        if driver.capturing and batch == 1:
            driver.spoilt = spoils
            raise fault("the operator read a value")
        if driver.capturing:
            count.sub_(1)
            driver.capturing.replay = lambda: count.add_(1)

    return GraphedStep(step, DEVICE, lambda: {"count": count})


@pytest.mark.parametrize(("fault", "spoils"), [(RuntimeError, True), (TypeError, False)])
def test_a_failed_capture_leaves_stream_and_state_sound(fault, spoils, driver):
    count = torch.zeros(())
    graphed = step_that_fails_in_capture(driver, count, fault, spoils)
    with pytest.warns(UserWarning, match="without a CUDA graph.*the operator read a value") as raised:
        for number in range(12):
            graphed(number % 2)
    assert count == 12 and len(raised) == 1
    assert driver.current is driver.home and not driver.generator_in_capture
    torch._C._cuda_endAllocateToPool.assert_called_once()


def test_ctrl_c_in_a_capture_is_raised_after_tidying_up(driver):
    count = torch.zeros(())
    graphed = step_that_fails_in_capture(driver, count, KeyboardInterrupt, False)
    with pytest.raises(KeyboardInterrupt):
        for _ in range(4):
            graphed(1)
    assert count == 3 and driver.current is driver.home


def test_the_self_test_reports_a_failed_capture_and_can_go_on(driver):
    def call():
        if driver.capturing:
            driver.spoilt = True
            raise RuntimeError("the kernel waited")

    with pytest.raises(RuntimeError, match="capture failed: the kernel waited"):
        selftest._replayed(call, DEVICE)
    assert driver.current is driver.home and not driver.generator_in_capture
    assert selftest._replayed(lambda: [driver.capturing], DEVICE)[0].replay.called


@pytest.mark.skipif(not torch.cuda.is_available(), reason="real capture needs a GPU")
def test_a_real_failed_capture():
    count, stream = torch.zeros((), device="cuda"), torch.cuda.current_stream()
    graphed = GraphedStep(lambda batch: count.add_(1).item(), count.device, lambda: {"count": count})
    with pytest.warns(UserWarning, match="without a CUDA graph"):
        for _ in range(8):
            graphed(0)
    assert count == 8 and torch.cuda.current_stream() == stream
    assert torch.rand(3, device="cuda").isfinite().all()
