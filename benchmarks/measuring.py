"""The time and peak memory of a call or a command, for interfaces.py. Memory is read from Linux's /proc."""

import ctypes
import gc
import os
import platform
import re
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import torch

from ndmd_fast import kernels

_STATUS = "import atexit, runpy, sys; atexit.register(lambda: print(open('/proc/self/status').read()))\n"


@dataclass
class Job:
    """`ours` beside the quickest of `rivals`, whose time counts `repeats` times. `error` scores what each returns."""

    ours: Callable[[], Any]
    rivals: dict[str, Callable[[], Any]] = field(default_factory=dict)
    error: Callable[[Any], float] | None = None
    repeats: float = 1.0


class Cost(NamedTuple):
    cpu: float  # seconds, with those of child processes
    wall: float
    megabytes: float  # above those at its start; of a command, all
    error: float | None


class Finished(NamedTuple):
    megabytes: float


def python(program, *words):
    """Run in a process of its own."""
    done = subprocess.run([sys.executable, "-P", "-c", _STATUS + program, *map(str, words)], capture_output=True)
    if done.returncode:
        raise RuntimeError(done.stderr.decode())
    return Finished(_megabytes("VmHWM", done.stdout.decode()))


def ndmd(*words):
    return python("runpy.run_module('ndmd_fast', run_name='__main__')", *words)


def _megabytes(name, status=None):
    return int(re.search(name + r":\s*(\d+)", status or Path("/proc/self/status").read_text())[1]) * 1024 / 1e6


def _clocks():
    children = os.times()
    return time.process_time() + children.children_user + children.children_system, time.perf_counter()


def measure(call, error=None):
    """A short call is repeated, since its first run may import or plan, and the best run counts."""
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)  # or the call would reuse memory unseen
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before, runs = _megabytes("VmRSS"), []
    while sum(wall for _, wall in runs) < (1.0 if len(runs) < 2 else 0.2):
        began, answer = _clocks(), call()
        runs.append([now - then for now, then in zip(_clocks(), began, strict=True)])
        if len(runs) == 1:
            peak = answer.megabytes if isinstance(answer, Finished) else _megabytes("VmHWM") - before
    return Cost(*min(runs, key=lambda run: run[1]), peak, error and error(answer))


class Line(NamedTuple):
    name: str
    costs: list[Cost]  # of the small input, and of any large one
    rival: str  # at the last of those sizes
    theirs: Cost
    speedup: float | None  # over one thread, on the small input

    @property
    def seconds_lost(self):
        return self.costs[-1].cpu - self.theirs.cpu

    def cells(self):
        def each(part, form):
            return "; ".join(form(getattr(cost, part)) for cost in self.costs)

        first, last = self.costs[0], self.costs[-1]
        return (
            self.name,
            each("cpu", duration),
            each("wall", duration),
            each("megabytes", "{:,.0f}".format),
            f"{last.cpu / first.cpu:.1f}" if len(self.costs) > 1 else "",
            f"{self.rival}: {duration(self.theirs.cpu)}",
            f"{last.cpu / self.theirs.cpu:.3g}",
            "; ".join(f"{cost.error:.2g}" for cost in (last, self.theirs) if cost.error is not None),
            f"{self.speedup:.2f}" if self.speedup else "",
        )


HEADER = "Work", "CPU", "Wall", "Peak MB", "Growth", "Beside, in CPU", "Ratio", "Error; rival's", "Gain from threads"


def timed(name, make, sizes, with_threads):
    """`make(size)` gives a `Job`."""
    costs, speedup, threads = [], None, torch.get_num_threads()
    for size in sizes:
        job = make(size)
        costs.append(measure(job.ours, job.error))
        if with_threads and not speedup:
            torch.set_num_threads(1)
            speedup = measure(job.ours).wall / costs[0].wall
            torch.set_num_threads(threads)
    rivals = {rival: measure(call, job.error if job.repeats == 1 else None) for rival, call in job.rivals.items()}
    best = min(rivals, key=lambda rival: rivals[rival].cpu)
    return Line(name, costs, best, rivals[best]._replace(cpu=job.repeats * rivals[best].cpu), speedup)


def markdown(cells):
    return "| " + " | ".join(cells) + " |"


def duration(seconds):
    value, unit = (1e3 * seconds, "ms") if seconds < 1 else (seconds, "s")
    return f"{value:,.0f} {unit}" if value >= 10 else f"{value:.2g} {unit}"


def describe_machine():
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    parts = [model[1] if model else platform.machine(), f"{os.cpu_count()} cores", f"torch {torch.__version__}"]
    parts.append(kernels.describe_backends()["cpu"].removeprefix("available: "))
    return "; ".join(parts + ([torch.cuda.get_device_name()] if torch.cuda.is_available() else []))
