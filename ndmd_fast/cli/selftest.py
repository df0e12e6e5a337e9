"""`ndmd selftest`."""

from argparse import Namespace

from ndmd_fast.fitting.workloads import WORKLOADS
from ndmd_fast.kernels import selftest


def run(args: Namespace) -> int:
    text, passed = selftest.run_selftest(WORKLOADS)
    print(text)
    return 0 if passed else 1
