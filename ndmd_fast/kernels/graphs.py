"""Steps that never wait for the device, replayed as CUDA graphs. Not yet run on a GPU."""

import threading
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

EAGER_STEPS = 3  # before capture, so that kernels are compiled and tuned and workspaces exist
_CAPTURE_LOCK = threading.Lock()  # torch allows one capture at a time in a process


def repeatable(
    step: Callable[..., None], device: torch.device, state: Callable[[], dict[str, Tensor]] = dict
) -> Callable[..., None]:
    return GraphedStep(step, device, state) if device.type == "cuda" else step


class GraphedStep:
    """Runs a step a few times with the same arguments, then captures it and replays the graph."""

    def __init__(self, step: Callable[..., None], device: torch.device, state: Callable[[], dict[str, Tensor]] = dict):
        """`state` gives the tensors that a step changes, so that a failed capture can leave them as they were."""
        self._step, self._device, self._state = step, device, state
        self._stream = torch.cuda.Stream(device)
        self._graphs: dict[tuple[int, ...], torch.cuda.CUDAGraph] = {}
        self._calls: dict[tuple[int, ...], int] = {}
        self.failure: str | None = None  # why it uses no graphs

    def __call__(self, *batch: int) -> None:
        self._calls[batch] = self._calls.get(batch, 0) + 1
        with torch.cuda.device(self._device):
            if self.failure is None and self._calls[batch] == EAGER_STEPS + 1:
                with _CAPTURE_LOCK:
                    self._capture(batch)
            if batch in self._graphs:
                self._graphs[batch].replay()
                return
            # The steps before a capture must run on the stream that it will use.
            self._stream.wait_stream(torch.cuda.current_stream())
            with torch.cuda.stream(self._stream):
                self._step(*batch)
            torch.cuda.current_stream().wait_stream(self._stream)

    def _capture(self, batch: tuple[int, ...]) -> None:
        graph, before = torch.cuda.CUDAGraph(), [(tensor, tensor.clone()) for tensor in self._state().values()]
        # Steps never overlap and leave nothing in the graph's memory, so all batches share one pool.
        pool = next(iter(self._graphs.values())).pool() if self._graphs else torch.cuda.graph_pool_handle()
        try:
            self._record(graph, pool, lambda: self._step(*batch))
        except BaseException as error:  # a user's operator may read a value on the host, or do anything else
            self.failure = str(error.__context__ or error)  # ending a spoilt capture raises too, and says less
            self._recover(pool)
            for tensor, value in before:
                tensor.copy_(value)
            if not isinstance(error, Exception):
                raise
            warnings.warn(f"the step runs without a CUDA graph, as capture failed: {self.failure}", stacklevel=2)
        else:
            self._graphs[batch] = graph

    def _record(self, graph: "torch.cuda.CUDAGraph", pool: Any, work: Callable[[], object]) -> None:
        # If a capture cannot be ended, `torch.cuda.graph` leaves its stream current. The outer context puts that right.
        with (
            torch.cuda.stream(torch.cuda.current_stream()),
            torch.cuda.graph(graph, pool=pool, stream=self._stream, capture_error_mode="thread_local"),
        ):
            work()

    def _recover(self, pool: Any) -> None:
        """Undo what torch leaves behind when a capture cannot be ended, and use no graph from now on."""
        self._stream = torch.cuda.Stream(self._device)
        # Older releases go on allocating from the graph's pool. Only a private call, under two names, stops that.
        for name in ("_cuda_endAllocateToPool", "_cuda_endAllocateCurrentStreamToPool"):
            with suppress(AttributeError, RuntimeError):
                getattr(torch._C, name)(self._device.index, pool)
        # The random generator refuses to draw until it has seen a capture end.
        with suppress(RuntimeError):
            self._record(torch.cuda.CUDAGraph(), None, torch.zeros(1, device=self._device).zero_)
        torch.cuda.synchronize(self._device)  # raises if the device itself is lost
        self._graphs.clear()
