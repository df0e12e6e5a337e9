"""benchmarks/on_gpu.py, on the interpreters."""

import importlib.util
import sys
from pathlib import Path

import pytest


@pytest.fixture
def on_gpu():
    spec = importlib.util.spec_from_file_location("on_gpu", Path(__file__).parents[2] / "benchmarks" / "on_gpu.py")
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    return module


def test_a_crash_or_a_hang_loses_nothing_else(on_gpu, tmp_path, monkeypatch):
    parts = {"crash": "import os; os.abort()", "hang": "import time; time.sleep(600)", "sound": ""}
    monkeypatch.setattr(on_gpu, "SECONDS", dict.fromkeys(parts, 60) | {"hang": 1})
    monkeypatch.setattr(on_gpu, "ROOT", tmp_path)
    monkeypatch.setattr(
        on_gpu, "command", lambda part, _: [sys.executable, "-c", f"print('| {part} |'); {parts[part]}"]
    )
    assert on_gpu.main(["-o", str(tmp_path / "out.md")]) == 1
    text = (tmp_path / "out.md").read_text(encoding="utf-8")
    assert all(
        each in text for each in ("\n| crash |", "\n| sound |", "`crash` | FAILED", "OUT OF TIME", "`sound` | passed")
    )


@pytest.mark.usefixtures("host_cuda")
def test_a_part_runs_in_the_interpreters_and_gives_no_timing(on_gpu, tmp_path):
    assert on_gpu.main(["sampler_step", "--interpret", "--patience", "5", "-o", str(tmp_path / "out.md")]) == 0
    text = (tmp_path / "out.md").read_text(encoding="utf-8")
    assert "| ours |  |  | difference in the gradient" in text and "| plain torch |  |  |" in text
    assert "Measured" not in text
