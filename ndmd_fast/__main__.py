"""`python -m ndmd_fast` is the `ndmd` command."""

import sys

from ndmd_fast.cli import main

if __name__ == "__main__":
    sys.exit(main())
