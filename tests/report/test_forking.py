"""Each task is done once, whatever becomes of the forked copies."""

import os
import signal
import sys
import time
from functools import partial

import pytest
import torch

from ndmd_fast.atomic import atomic_path
from ndmd_fast.report.forking import meanwhile, side_by_side


@pytest.fixture(params=[1, 3], autouse=True)
def forks(request):
    before = torch.get_num_threads()
    torch.set_num_threads(request.param)
    yield request.param > 1 and sys.platform == "linux"
    after = torch.get_num_threads()
    torch.set_num_threads(before)
    assert after == request.param


def wait_for(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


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


def test_a_failing_task_does_not_repeat_those_before_it(tmp_path):
    def task():
        with (tmp_path / "log").open("a") as log:
            log.write("done")

    with pytest.raises(FileNotFoundError), meanwhile(task, (tmp_path / "missing").read_text, task):
        pass
    assert (tmp_path / "log").read_text() == "done"


def test_the_tasks_own_error_reaches_the_caller(tmp_path):
    missing = (tmp_path / "missing").read_text
    with pytest.raises(FileNotFoundError), meanwhile(missing):
        pass
    with pytest.raises(FileNotFoundError):
        side_by_side([str, missing, str, str])


def test_ctrl_c_does_not_lose_the_task_beside_the_block(forks, tmp_path):
    def task():
        with (tmp_path / "log").open("a") as log:
            log.write("begun")
            log.flush()
            if forks:
                signal.raise_signal(signal.SIGINT)
            log.write(", done")

    with pytest.raises(KeyboardInterrupt), meanwhile(task):
        raise KeyboardInterrupt
    assert (tmp_path / "log").read_text() == "begun, done"


@pytest.mark.parametrize("copy_dies", [False, True])
def test_texts_come_back_in_order(forks, copy_dies, tmp_path):
    parent, padding = os.getpid(), "χ" * 100_000  # more than a pipe holds

    def task(number):
        if os.getpid() != parent:
            (tmp_path / "shared").touch()
            if copy_dies:
                os._exit(3)
        wait_for(lambda: not forks or (tmp_path / "shared").exists())
        with (tmp_path / "log").open("a") as log:
            log.write(str(number))
        return f"{number}{padding}"

    assert side_by_side([partial(task, number) for number in range(7)]) == [f"{k}{padding}" for k in range(7)]
    assert sorted((tmp_path / "log").read_text()) == list("0123456")


def test_ctrl_c_stops_the_copies_and_leaves_no_unfinished_file(forks, tmp_path):
    parent = os.getpid()

    def task():
        if os.getpid() == parent:
            wait_for(lambda: not forks or len(list(tmp_path.iterdir())) == 2)
            raise KeyboardInterrupt
        with atomic_path(tmp_path / "picture") as scratch:
            scratch.touch()
            wait_for(lambda: False)

    with pytest.raises(KeyboardInterrupt):
        side_by_side([task] * 3)
    assert not list(tmp_path.iterdir())
