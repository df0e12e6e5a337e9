"""The bookkeeping around CUDA graphs, with stand-ins for torch.cuda. Real capture needs a GPU."""

from contextlib import contextmanager, nullcontext
from unittest.mock import Mock

import pytest
import torch

from ndmd_fast.training.step import GraphedStep


@pytest.fixture
def capturing(monkeypatch):
    """Holds the graph that is being captured, if one is."""
    graphs = []

    @contextmanager
    def graph(recorder, **_):
        graphs.append(recorder)
        try:
            yield
        finally:
            graphs.pop()

    stand_ins = {"graph": graph, "CUDAGraph": Mock, "current_stream": Mock, "Stream": lambda device: Mock()}
    for name, stand_in in (stand_ins | {"device": nullcontext, "stream": nullcontext}).items():
        monkeypatch.setattr(torch.cuda, name, stand_in)
    return graphs


def test_each_step_runs_once_eagerly_at_first_and_then_by_replay(capturing):
    done = []

    def step(batch):
        if capturing:  # work is recorded, not run
            capturing[0].replay = lambda: done.append(("replay", batch))
        else:
            done.append(("eager", batch))

    graphed = GraphedStep(step, torch.device("cuda", 0))
    for count in range(10):
        graphed(count % 2)
    assert done == [("eager", 0), ("eager", 1)] * 3 + [("replay", 0), ("replay", 1)] * 2


def test_a_step_that_cannot_be_captured_goes_on_eagerly(capturing):
    done = []

    def step(batch):
        if capturing:
            raise RuntimeError("operation not permitted when stream is capturing")
        done.append(batch)

    graphed = GraphedStep(step, torch.device("cuda", 0))
    with pytest.warns(UserWarning, match="without a CUDA graph") as raised:
        for count in range(10):
            graphed(count % 2)
    assert done == [0, 1] * 5 and len(raised) == 1
