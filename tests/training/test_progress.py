import io
import sys

import pytest

from ndmd_fast.terminal import encodable
from ndmd_fast.training import progress


@pytest.mark.parametrize(("encoding", "chi2"), [("ascii", "chi2"), ("cp1252", "chi²"), ("utf-8", "χ²")])
def test_a_log_gets_whole_lines_in_its_own_encoding(monkeypatch, encoding, chi2):
    log = io.TextIOWrapper(io.BytesIO(), encoding, newline="")
    monkeypatch.setattr(sys, "stderr", log)
    bar = progress.Progress()
    bar.stage("train", 10)
    bar.advance(2, chi2=9.0)
    monkeypatch.setattr(progress, "_LOG_EVERY_SECONDS", 0)
    bar.advance(3, chi2=1.25)
    bar.close()
    assert log.buffer.getvalue().decode(encoding) == f"train\ntrain: step 5, {chi2} 1.25\n"
    assert encodable("雨", log) == ("雨" if encoding == "utf-8" else "\\u96e8")
