"""The figures of one run, and the table of ratios that ends it."""

import os
import platform
import re
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

import torch

from ndmd_fast import kernels


@dataclass(frozen=True)
class Figure:
    """One line of the table, with the target that it is held to, if it has one."""

    what: str
    value: float
    unit: str
    at_least: float | None = None
    at_most: float | None = None
    detail: str = ""

    def cells(self):
        target = verdict = ""
        if self.at_least is not None:
            target, verdict = f"≥ {self.at_least:g}", "met" if self.value >= self.at_least else "MISSED"
        elif self.at_most is not None:
            target, verdict = f"≤ {self.at_most:g}", "met" if self.value <= self.at_most else "MISSED"
        return self.what, f"{rounded(self.value)} {self.unit}".rstrip(), target, verdict, self.detail


def rounded(value):
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def duration(seconds):
    return f"{rounded(1e3 * seconds)} ms" if seconds < 1 else f"{rounded(seconds)} s"


class Ledger:
    """Median seconds by case and contender, and the figures made of them."""

    def __init__(self):
        self.seconds = defaultdict(dict)
        self.figures = []

    def add(self, what, value, unit, **target):
        """Add a line. `target` may hold at_least or at_most, and a detail. A missed target fails no test."""
        self.figures.append(Figure(what, value, unit, **target))

    def compare(self, case, ours, rivals, at_least=None):
        """Add how many times faster `ours` is than the fastest of `rivals`, if both have been timed in this run."""
        times = self.seconds[case]
        timed = [rival for rival in rivals if rival in times]
        if ours in times and timed:
            best = min(timed, key=times.get)
            detail = f"{duration(times[ours])} against {duration(times[best])}"
            detail += f", the best of {len(timed)}" if len(timed) > 1 else ""
            self.add(f"{case}: {ours} against {best}", times[best] / times[ours], "×", at_least=at_least, detail=detail)

    def growth(self, larger_case, case):
        """Add how much longer the CPU kernels take over ten times the data, if both cases have been timed."""
        larger, base = self.seconds[larger_case].get("cpu"), self.seconds[case].get("cpu")
        if larger and base:
            detail = f"{duration(larger)} against {duration(base)}"
            self.add(f"{larger_case}: growth of time", larger / base, "×", at_most=11, detail=detail)

    def table(self):
        """Lines of Markdown."""
        rows = [("What", "Measured", "Target", "", "Detail"), *(figure.cells() for figure in self.figures)]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        rows.insert(1, ["-" * width for width in widths])
        return ["| " + " | ".join(map(str.ljust, row, widths)) + " |" for row in rows]


def describe_machine():
    cpuinfo = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", cpuinfo.read_text()) if cpuinfo.exists() else None
    parts = [model[1] if model else platform.machine(), f"{os.cpu_count()} cores", f"torch {torch.__version__}"]
    parts.append(kernels.describe_backends()["cpu"].removeprefix("available: "))
    return "; ".join(parts + ([torch.cuda.get_device_name()] if torch.cuda.is_available() else []))
