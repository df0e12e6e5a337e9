"""What a running fit tells the outside: a progress bar, its history, and its best model so far."""

import math
import sys
import time
from collections.abc import Callable, Mapping
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike
from tqdm import tqdm

from ndmd_fast.terminal import encodable, redraws
from ndmd_fast.training.checkpoint import Checkpoint
from ndmd_fast.training.start import Start

if TYPE_CHECKING:
    import xarray as xr

_BAR = "{desc}: {percentage:3.0f}%|{bar}| {elapsed} gone, {remaining} left{postfix}"
_LOG_EVERY_SECONDS = 30
_COLUMNS = {"loss": "objective", "chi2": "reduced chi-squared", "learning_rate": "step size"}


class Progress:
    """A fit goes through named stages. Each has a bar, or lines in a log, and adds rows to the history."""

    def __init__(self, visible: bool = True, checkpoint: Checkpoint | None = None):
        self.best_so_far: Callable[[], Start] | None = None
        self._visible, self._checkpoint = visible, checkpoint
        self._bar: tqdm | None = None
        self._logged_at: float | None = None
        self._prefix, self._stage, self._done = "", "", 0
        self._stages: list[str] = []
        self._rows: list[list[float]] = []

    def aside(self) -> "Progress":
        """A bar for work that does not look at the data, and so has no place in the history."""
        return Progress(self._visible)

    def part(self, name: str) -> "Progress":
        """A bar for one of several fits that make up this one. They share its history and its checkpoint."""
        part = Progress(self._visible, self._checkpoint)
        part._stages, part._rows, part._prefix = self._stages, self._rows, f"{name}: "
        return part

    def stage(self, name: str, total: int, done: int = 0) -> None:
        """Begin a stage of at most about `total` steps."""
        self.close()
        self._stage, self._done = (name := self._prefix + name), done
        if self._visible and not redraws(sys.stderr):
            self._logged_at = time.monotonic()
            self._log(name)
        elif self._visible:
            self._bar = tqdm(desc=name, total=total, initial=done, leave=False, bar_format=_BAR, dynamic_ncols=True)

    def advance(self, steps: int = 1, *, chi2: float | None = None, loss: float = math.nan) -> None:
        """Move the bar on. With `chi2`, add a row to the history too."""
        self.show(self._done + steps, chi2)
        if chi2 is not None:
            self.record(loss=[float(loss)], chi2=[float(chi2)], learning_rate=[math.nan])

    def offer(self, make_start: Callable[[], Start]) -> None:
        """Say how to build the best fit so far. It is called only after Ctrl-C."""
        self.best_so_far = make_start

    def remember(self, name: str, compute: Callable[[], Mapping[str, np.ndarray]]) -> Mapping[str, np.ndarray]:
        """`compute()`, kept in the checkpoint if there is one, so that a resumed search skips it."""
        if self._checkpoint is None:
            return compute()
        name = self._prefix + name
        arrays, history = self._checkpoint.recall(name), self._checkpoint.recall(f"{name} history")
        if arrays and history:
            self._stages += history["stages"].tolist()
            self._rows += history["rows"].tolist()
            return arrays
        known = len(self._rows)
        computed = compute()
        history = {"stages": np.array(self._stages[known:], str), "rows": np.array(self._rows[known:])}
        self._checkpoint.write({name: computed, f"{name} history": history})
        return computed

    def show(self, done: int, chi2: float | None) -> None:
        self._done = done
        if self._bar is not None:
            if chi2 is not None:
                self._bar.set_postfix_str(encodable(f"χ² {chi2:.4g}", sys.stderr), refresh=False)
            self._bar.total = max(self._bar.total, done)
            self._bar.update(done - self._bar.n)
        elif self._logged_at is not None and time.monotonic() - self._logged_at >= _LOG_EVERY_SECONDS:
            self._logged_at = time.monotonic()
            self._log(f"{self._stage}: step {done}" + ("" if chi2 is None else f", χ² {chi2:.4g}"))

    def _log(self, line: str) -> None:
        if sys.stderr is not None:
            print(encodable(line, sys.stderr), file=sys.stderr, flush=True)

    def record(self, *, loss: ArrayLike, chi2: ArrayLike, learning_rate: ArrayLike) -> None:
        rows = np.column_stack([loss, chi2, learning_rate])
        self._stages += [self._stage] * len(rows)
        self._rows += np.where(np.isfinite(rows), rows, np.nan).tolist()

    def history(self) -> "xr.Dataset":
        return self.deferred_history()()

    def deferred_history(self) -> Callable[[], "xr.Dataset"]:
        return partial(_history_table, np.array(self._stages, str), np.reshape(self._rows, (-1, len(_COLUMNS))))

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None


def _history_table(stages: np.ndarray, rows: np.ndarray) -> "xr.Dataset":
    import xarray as xr

    table = {name: ("step", rows[:, k], {"long_name": label}) for k, (name, label) in enumerate(_COLUMNS.items())}
    return xr.Dataset(table, {"step": np.arange(len(rows), dtype=np.int32), "stage": ("step", stages)})
