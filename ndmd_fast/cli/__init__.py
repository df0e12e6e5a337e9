"""The `ndmd` command. Building the parser imports only the standard library, so that help comes at once."""

import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module

from ndmd_fast.cli.console import INTERRUPTED, explain, show_warning
from ndmd_fast.cli.parser import build_parser


def program() -> None:
    """What `ndmd` runs. Other programs call `main`."""
    sys.exit(main())


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status."""
    parser = build_parser()
    words = list(sys.argv[1:] if argv is None else argv)
    if not words:
        parser.print_help()
        return 0
    args = parser.parse_args(words)
    args.words = words
    # χ, σ and µ must not end a command whose output goes to a file in a narrow encoding.
    if reconfigure := getattr(sys.stdout, "reconfigure", None):
        reconfigure(errors="replace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = show_warning
            return import_module(f"{__name__}.{args.command}").run(args)
    except KeyboardInterrupt:
        print("ndmd: interrupted", file=sys.stderr)
        return INTERRUPTED
    except BrokenPipeError:
        # The reader, such as `head`, has gone. Python would complain when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except Exception as error:
        if args.traceback:
            raise
        print(f"ndmd {args.command}: error: {explain(error)}", file=sys.stderr)
        return 1
