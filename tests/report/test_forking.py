"""A task beside the block is done once, whatever becomes of the forked copy."""

import os

import pytest
import torch

from ndmd_fast.report.forking import meanwhile


@pytest.fixture(params=[1, 2], autouse=True)
def threads(request, monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: request.param)


@pytest.mark.parametrize("copy_dies", [False, True])
def test_the_task_is_done_once(copy_dies, tmp_path):
    parent = os.getpid()

    def task():
        if copy_dies and os.getpid() != parent:
            os._exit(3)
        with (tmp_path / "log").open("a") as log:
            log.write("done")

    with meanwhile(task):
        pass
    assert (tmp_path / "log").read_text() == "done"


def test_the_tasks_own_error_reaches_the_caller(tmp_path):
    with pytest.raises(FileNotFoundError), meanwhile((tmp_path / "missing").read_text):
        pass
