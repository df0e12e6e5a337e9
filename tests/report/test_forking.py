"""Each task is done, whatever becomes of the forked copies."""

import os
import sys
from functools import partial

import pytest

from ndmd_fast.report.forking import side_by_side

pytestmark = pytest.mark.usefixtures("two_threads")


@pytest.mark.parametrize("copies_die", [False, True])
def test_texts_come_back_in_order(copies_die):
    parent = os.getpid()

    def task(number):
        if copies_die and os.getpid() != parent:
            os._exit(3)
        return f"{number} {os.getpid() == parent}"

    here = copies_die or sys.platform != "linux"
    assert side_by_side([partial(task, number) for number in range(7)]) == [f"{k} {here}" for k in range(7)]


def test_the_tasks_own_error_reaches_the_caller(tmp_path):
    with pytest.raises(FileNotFoundError):
        side_by_side([str, (tmp_path / "missing").read_text, str, str])
