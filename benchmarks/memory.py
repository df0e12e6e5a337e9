"""Peak memory, measured in a fresh process so that nothing that an earlier benchmark freed can hide it."""

import subprocess
import sys
from pathlib import Path

import pytest

_SCRIPT = """
import re, sys
sys.path.insert(0, {folder!r})
{setup}
def kilobytes(field):
    return int(re.search(field + r":\\s*(\\d+)", open("/proc/self/status").read())[1])
before = kilobytes("VmRSS")
{work}
print((kilobytes("VmHWM") - before) * 1024 / 1e6)
"""


def peak_megabytes(setup_code, work_code):
    """How far the resident memory rises during `work_code` above where `setup_code` left it."""
    if not Path("/proc/self/status").exists():
        pytest.skip("peak memory is read from /proc")
    script = _SCRIPT.format(folder=str(Path(__file__).parent), setup=setup_code, work=work_code)
    output = subprocess.run([sys.executable, "-P", "-c", script], check=True, stdout=subprocess.PIPE, text=True).stdout
    return float(output.split()[-1])
