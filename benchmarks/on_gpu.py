"""All that the first ten minutes on a GPU should do, with no network and no data files.

It builds the checkout, compares every kernel with float64 and whole fits with the CPU's, and times kernels, steps and
whole fits beside plain and compiled torch. Each part has a process and a time limit of its own. The results are written
after each part, as a section for docs/gpu.md.
"""

import argparse
import contextlib
import os
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
SECONDS = {  # the most useful first; gpu_parts.py has all but "build" and "tests"
    "build": 180,
    "machine": 30,
    "kernels": 120,
    "sampler_step": 60,
    "default_fit": 120,
    "paper_step": 60,
    "paper_fit": 90,
    "neural_fit": 90,
    "compiled_kernels": 90,
    "compiled_sampler_step": 180,
    "compiled_paper_step": 90,
    "tests": 180,
    "plain_paper_fit": 180,
    "plain_default_fit": 300,
}
TESTS = [f"tests/kernels/test_{name}.py" for name in ("gpu_sampler", "fused_networks", "whole_fit", "triton_values")]
TESTS += ["tests/kernels/test_cuda_solver.py", "tests/training/test_graphed_step.py"]


def command(part, installed):
    if part == "build":
        offline = "--no-index", "--no-deps", "--no-build-isolation"
        return [sys.executable, "-m", "pip", "install", "-q", *offline, "--target", installed, ROOT]
    if part == "tests":
        return [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", "-k", "not sanitizer", *TESTS]
    return [sys.executable, Path(__file__).with_name("gpu_parts.py"), part]


def run(arguments, seconds, environment):
    """All that it printed, and its exit status, which is None if it ran out of time."""
    with tempfile.TemporaryFile("w+", encoding="utf-8", errors="replace") as log:
        options = {"stdout": log, "stderr": log, "env": environment, "cwd": ROOT, "start_new_session": True}
        process = subprocess.Popen(arguments, **options)
        try:
            status = process.wait(seconds)
        except subprocess.TimeoutExpired:
            status = None
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)  # with the compilers that it started
            process.wait()
        log.seek(0)
        return log.read(), status


def section(interpreted, lines, outcomes):
    title = "Checked in the interpreters, with no timings" if interpreted else "Measured on a GPU"
    machine = [line for line in lines if line.startswith("- ")]
    rows = [line for line in lines if line.startswith("| ")]
    figures = "| What | Run by | Time | Over ours | Checked |", "|---|---|---|---|---|", *rows
    parts = "| Part | Outcome | Seconds |", "|---|---|---|", *outcomes
    text = f"## {title}", "", "By `python benchmarks/on_gpu.py`.", "", *machine, "", *figures, "", *parts, ""
    return "\n".join(text)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"by default all: {', '.join(SECONDS)}")
    parser.add_argument("-o", "--output", type=Path, default=Path("on_gpu.md"), help="with a .log beside it")
    parser.add_argument("--patience", type=float, default=1.0, help="multiplies every time limit")
    parser.add_argument("--interpret", action="store_true", help="try the command without a GPU, at tiny sizes")
    options = parser.parse_args(arguments)
    if unknown := set(options.parts) - set(SECONDS):
        parser.error(f"there is no part {min(unknown)!r}; choose among {', '.join(SECONDS)}")
    lines, outcomes, logs, failed = [], [], [], False
    with tempfile.TemporaryDirectory() as installed:
        # The checkout has no compiled kernels, so it stays off the path. Without a build, the installed package runs.
        paths = [installed, str(ROOT / "benchmarks"), *filter(None, [os.environ.get("PYTHONPATH")])]
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(paths), "PYTHONSAFEPATH": "1", "PYTHONUTF8": "1"}
        environment |= {"PYTHONUNBUFFERED": "1", "TRITON_INTERPRET": str(int(options.interpret))}
        for part in [part for part in SECONDS if part in options.parts or not options.parts]:
            began = time.monotonic()
            log, status = run(command(part, installed), options.patience * SECONDS[part], environment)
            last = (log.strip().splitlines() or [""])[-1].replace("|", "/")[:200]
            outcome = {0: "passed", None: "OUT OF TIME"}.get(status, f"FAILED with status {status}: {last}")
            outcomes.append(f"| `{part}` | {outcome} | {time.monotonic() - began:.0f} |")
            lines += log.splitlines() if part not in ("build", "tests") else []
            logs, failed = [*logs, f"== {part}\n{log}"], failed or status != 0
            print(log + outcomes[-1], flush=True)
            options.output.write_text(section(options.interpret, lines, outcomes), encoding="utf-8")
            options.output.with_suffix(".log").write_text("\n".join(logs), encoding="utf-8")
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
