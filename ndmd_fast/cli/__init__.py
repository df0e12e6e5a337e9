"""The `ndmd` command. Building the parser imports only the standard library, so that help comes at once."""

import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path
from typing import NoReturn

from ndmd_fast.cli import process
from ndmd_fast.cli.console import INTERRUPTED, explain, show_warning
from ndmd_fast.cli.parser import build_parser


def program() -> NoReturn:
    """What `ndmd` runs. Other programs call `main`."""
    process.run_alone(main)


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status."""
    parser = build_parser()
    words = list(sys.argv[1:] if argv is None else argv)
    if not words:
        parser.print_help()
        return 0
    args = parser.parse_args(words)
    args.words = words
    if args.command != "sweep":
        process.do_without("dask")  # before xarray is imported, which notes whether it is there
    if args.command == "fit" and all(map(_is_fits, args.files)):
        process.do_without("pyarrow")  # pandas would import it, and only a table needs it
    # χ, σ and µ must not end a command whose output goes to a file in a narrow encoding.
    if reconfigure := getattr(sys.stdout, "reconfigure", None):
        reconfigure(errors="replace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = show_warning
            with process.importing():
                command = import_module(f"{__name__}.{args.command}")
            return command.run(args)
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


def _is_fits(path: Path) -> bool:
    if not os.path.isfile(path) or not os.access(path, os.R_OK):  # to look into a pipe would empty it
        return False
    with path.open("rb") as file:
        return file.read(9) == b"SIMPLE  ="
