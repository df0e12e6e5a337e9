import threading

import pytest
import torch

from ndmd_fast.caching import cached_property
from ndmd_fast.inference.parallel import side_by_side
from ndmd_fast.kernels.threads import kernel_threads, torch_on_one_thread


def test_an_error_ends_the_other_tasks(two_threads):
    begun, stopped = threading.Event(), []

    def failing(check):
        begun.wait()
        raise ZeroDivisionError

    def endless(check):
        begun.set()
        try:
            while True:
                check()
        finally:
            stopped.append(True)

    with pytest.raises(ZeroDivisionError):
        side_by_side([failing, endless])
    assert stopped and torch.get_num_threads() == 2


def test_two_threads_fill_the_same_property_of_two_objects_at_once(two_threads):
    meeting = threading.Barrier(2, timeout=30)

    class Costly:
        @cached_property
        def arrival(self):
            return meeting.wait()

    pair = Costly(), Costly()
    arrivals = side_by_side([lambda check, each=each: each.arrival for each in pair])
    assert sorted(arrivals) == [0, 1] and arrivals == [each.arrival for each in pair]


def test_the_kernels_keep_their_threads_while_torch_has_one(two_threads):
    with pytest.raises(ZeroDivisionError), torch_on_one_thread():
        assert (torch.get_num_threads(), kernel_threads()) == (1, 2)
        raise ZeroDivisionError
    with torch_on_one_thread(when=False):
        assert torch.get_num_threads() == 2
