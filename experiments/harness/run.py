"""One run of an experiment: its command line, its size, the work already done, and its files."""

import argparse
import hashlib
import os
import tempfile
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import ndmd_fast as nd
from harness.problem import Outcome, Problem

T = TypeVar("T")
# The extra that brings each optional package.
_EXTRAS = {"ehtim": "experiments", "pydmd": "experiments", "nifty8": "resolve", "resolve": "resolve"}
_EXTRAS |= {"xlb": "wakes", "warp": "wakes"}
_WORTH_A_STEP = 0.99  # tuning moves on only for a squared error below this share of the best


@dataclass(frozen=True)
class Method:
    """A way to attempt a problem. Tuning starts from `settings`, and moves each along its row in `ladders`."""

    name: str
    function: Callable[..., Outcome]
    settings: Mapping[str, Any] = field(default_factory=dict)
    ladders: Mapping[str, Sequence[Any]] = field(default_factory=dict)
    tune_on_forecast: bool = False

    def using(self, **settings: Any) -> "Method":
        return replace(self, settings={**self.settings, **settings})

    @property
    def at_edge(self) -> list[str]:
        """The settings at an end of their ladder, where a longer one might do better. Zero is a natural end."""
        ends = {name: (rungs[0], rungs[-1]) for name, rungs in self.ladders.items() if len(rungs) > 2}
        return [name for name in ends if self.settings[name] and self.settings[name] in ends[name]]


def command_line(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    size = parser.add_mutually_exclusive_group()
    size.add_argument(
        "--quick", dest="size", action="store_const", const="quick", help="seconds; the scores mean little"
    )
    size.add_argument(
        "--paper", dest="size", action="store_const", const="paper", help="the paper's sizes; days on a CPU"
    )
    parser.add_argument(
        "-o", "--output", type=Path, help="folder for tables and figures (default: experiments/output/SIZE)"
    )
    parser.add_argument(
        "--skip", nargs="+", default=[], metavar="WORD", help="leave out methods with this in their name"
    )
    parser.set_defaults(size="default")
    return parser


def _write_whole(path: Path, write: Callable[[Path], object]) -> None:
    """An interrupted run must not leave half a file, which the next would take for finished work."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        write(Path(folder, path.name))
        Path(folder, path.name).replace(path)


class Run:
    """Finished work is kept in the output folder's `cache`, which all experiments share. Delete it to start afresh."""

    def __init__(self, arguments: argparse.Namespace):
        self.size: str = arguments.size
        self.output: Path = arguments.output or Path(__file__).parents[1] / "output" / self.size
        self.skip: list[str] = arguments.skip
        self.absent: dict[str, str] = {}  # what was left out, and why

    def __enter__(self) -> "Run":
        return self

    def __exit__(self, *_: object) -> None:
        for name, reason in self.absent.items():
            print(f"left out {name}: {reason}")

    def public_data(self, option: str, given: Path | None, default: str) -> Path | None:
        """What the user named, or else its namesake in the folder of public test data, or else None."""
        if given and not given.exists():
            raise SystemExit(f"{given} does not exist; check {option}")
        path = given or Path(os.environ.get("NDMD_TEST_DATA", "."), default)
        if not path.exists():
            self.absent[path.name] = f"not found; give {option}, or set NDMD_TEST_DATA to the folder of public data"
        return path if path.exists() else None

    def pick(self, quick: T, default: T, paper: T) -> T:
        return {"quick": quick, "default": default, "paper": paper}[self.size]

    def remember(self, label: str, key: object, compute: Callable[[], Outcome]) -> Outcome:
        """The arrays that `compute` returns, and the `cpu_seconds` that it took, computed once for each key."""
        path = self._cache_path(label, key)
        if not path.exists():
            start = time.process_time()
            arrays = compute()
            seconds = time.process_time() - start
            _write_whole(path, partial(np.savez, **arrays, cpu_seconds=seconds))
            print(f"{label}: {seconds:.1f} CPU s", flush=True)
        with np.load(path) as stored:
            return dict(stored)

    def solve(self, method: Method, problem: Problem) -> Outcome | None:
        """The method's outcome, or None if it is skipped or not installed; `absent` then says which."""
        label, key = f"{method.name} on {problem.name}", (problem.fingerprint, sorted(method.settings.items()))
        if self.skips(method.name) and not self._cache_path(label, key).exists():
            self.absent[method.name] = "skipped"
            return None

        def compute() -> Outcome:
            outcome = method.function(problem, **method.settings)
            return outcome | {"movie": np.asarray(outcome["movie"], np.float32)}

        return self.if_installed(method.name, partial(self.remember, label, key, compute))

    def if_installed(self, name: str, work: Callable[[], T]) -> T | None:
        """`work()`, or None if it needs a package of an extra that is not installed."""
        try:
            return work()
        except ModuleNotFoundError as error:
            package = str(error.name).partition(".")[0]
            if package not in _EXTRAS:
                raise
            self.absent[name] = f'needs {package}; install it with pip install ".[{_EXTRAS[package]}]"'
            return None

    def skips(self, name: str) -> bool:
        return any(word.lower() in name.lower() for word in self.skip)

    def tune(self, method: Method, problem: Problem) -> Method:
        """The method with the settings that come closest to the truth, which no real user could know.

        Each setting in turn goes up or down its ladder until the error stops falling.
        """
        frames = slice(None if method.tune_on_forecast else problem.observed)

        def error(candidate: Method) -> float:
            outcome = self.solve(candidate, problem)
            miss = np.inf if outcome is None else ((outcome["movie"] - problem.truth.values)[frames] ** 2).mean()
            return miss if np.isfinite(miss) else np.inf

        for name, rungs in method.ladders.items() if self.size != "quick" else ():
            start = rungs.index(method.settings[name])
            for values in (rungs[start + 1 :], rungs[:start][::-1]):
                for value in values:
                    if not error(trial := method.using(**{name: value})) < _WORTH_A_STEP * error(method):
                        break
                    method = trial
                if method.settings[name] != rungs[start]:
                    break
        return method

    def table(self, name: str, rows: Iterable[Mapping[str, Any]] | pd.DataFrame) -> pd.DataFrame:
        table = pd.DataFrame(rows)
        _write_whole(self.output / f"{name}.csv", partial(table.to_csv, index=False, float_format="%.4g"))
        print(f"wrote {self.output / name}.csv")
        return table

    def figure(self, name: str, figure: Figure) -> None:
        _write_whole(self.output / f"{name}.png", partial(figure.savefig, dpi=self.pick(40, 110, 150)))

    def _cache_path(self, label: str, key: object) -> Path:
        digest = hashlib.sha256(repr((nd.__version__, label, key)).encode()).hexdigest()[:16]
        return (
            self.output
            / "cache"
            / f"{'-'.join(''.join(c if c.isalnum() else ' ' for c in label).split())}-{digest}.npz"
        )
