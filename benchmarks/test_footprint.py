"""Memory of the kernels, and how soon the command line answers."""

import subprocess
import sys

from memory import peak_megabytes

# torch imports more of itself, and starts its threads, in the first backward pass.
IMPORTS = """
import torch, contest, problems
from ndmd_fast import ops
contest.make_step(lambda x: x * 2, [torch.ones(10**5)], [torch.ones(10**5)])()
"""
STEPS = """
size = problems.SIZES[{name!r}]
plan = problems.fourier_plan(size)
step = contest.make_step(lambda *model: ops.modal_visibilities(*model, plan), *problems.modal_arguments(size))
for _ in range(3):
    step()
"""


def test_memory_of_modal_visibilities(ledger):
    base = peak_megabytes(IMPORTS, STEPS.format(name="ngEHT+"))
    detail = "with its plan; the dense matrix takes 1,218 MB"
    ledger.add("modal_visibilities, ngEHT+: peak memory beyond imports", base, "MB", at_most=120, detail=detail)
    for name in "ngEHT+ × 10 frames", "ngEHT+ × 10 rows":
        larger = peak_megabytes(IMPORTS, STEPS.format(name=name))
        assert larger > base > 0
        what = f"modal_visibilities, {name}: growth of memory"
        ledger.add(what, larger / base, "×", at_most=11, detail=f"{larger:.0f} MB")


def test_help(measure, ledger):
    command = [sys.executable, "-P", "-m", "ndmd_fast", "--help"]
    answer = measure("ndmd --help", "ndmd", lambda: subprocess.run(command, check=True, capture_output=True), rounds=5)
    assert b"demo" in answer.stdout
    ledger.add("ndmd --help", ledger.seconds["ndmd --help"]["ndmd"], "s", at_most=0.5)
