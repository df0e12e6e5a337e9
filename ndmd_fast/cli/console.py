"""What the commands say on the terminal."""

import re
import shlex
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from ndmd_fast.cli.flags import SETTINGS
from ndmd_fast.errors import InputError
from ndmd_fast.terminal import encodable

INTERRUPTED = 130
_OPTIONS = (*SETTINGS, "seed", "overwrite", "resume", "npix", "frame_seconds", "duration_hours", "flux_jy", "variable")
_KEYWORD = re.compile(rf"""(?<![\w/'"=.-])(?<!--tune )({"|".join(_OPTIONS)})=('[^']*'|"[^"]*"|[\w.+-]*\w|)(?![\w/])""")
_PHRASES = {
    r"the recipe's (\w+)=": r"--tune \1=N",
    r"inflate_sigma, with fraction=": "noise_fraction=",
    r"select, with ": "",
    r"load_movie's start_hours=": "--movie-start-hours",
}


def with_flags(message: str) -> str:
    """Spell the options that a library message names as the command line does."""
    for phrase, replacement in _PHRASES.items():
        message = re.sub(phrase, replacement, message)
    return _KEYWORD.sub(lambda match: _flag(*match.groups()), message)


def _flag(name: str, value: str) -> str:
    name, value = name.replace("_", "-"), value.strip("'\"")
    if value in ("True", "False", ""):
        return f"--{'no-' * (value == 'False')}{name}"
    return f"--{name}{'=' if value.startswith('-') else ' '}{'auto' if value == 'None' else shlex.quote(value)}"


def explain(error: Exception) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    if isinstance(error, InputError | OSError):
        return with_flags(str(error))
    if isinstance(error, MemoryError):
        return "out of memory; average or select the data, or ask for fewer pixels or frames"
    return f"{type(error).__name__}: {error}\nThis is a fault in ndmd_fast. Add --traceback for details to report."


def show_warning(message: Warning | str, *_origin: Any, **_named_origin: Any) -> None:
    """Stands in for `warnings.showwarning`, leaving out the source line and any progress bar intact."""
    from tqdm import tqdm

    tqdm.write(encodable(f"warning: {with_flags(str(message))}", sys.stderr), file=sys.stderr)


def print_facts(facts: dict[str, str]) -> None:
    print_rows(facts.items())


def print_rows(rows: Iterable[Sequence[str]]) -> None:
    cells = [list(map(encodable, row)) for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        print_line("  ".join(map(str.ljust, row, widths)).rstrip())


def print_line(text: str) -> None:
    """Names come from users' files, and must not steer the terminal."""
    print("".join(each if each.isprintable() else " " for each in encodable(text)))


def refuse_existing(*paths: Path, overwrite: bool) -> None:
    for path in paths:
        if path.is_dir():
            raise InputError(f"{path} is a folder; give the name of a file with -o")
        if path.exists() and not overwrite:
            raise InputError(f"{path} exists; choose another place with -o, or add --overwrite to replace it")


def protect_inputs(inputs: list[Path], outputs: list[Path]) -> None:
    for path in outputs:
        if path.exists() and any(each.exists() and path.samefile(each) for each in inputs):
            raise InputError(f"{path} is an input, and would be written over; choose another place with -o")


def check_output(path: Path, suffixes: Sequence[str], inputs: list[Path], *, overwrite: bool) -> None:
    if path.suffix.lower() not in suffixes:
        raise InputError(f"{path}: the name must end in {' or '.join(suffixes)}")
    protect_inputs(inputs, [path])
    refuse_existing(path, overwrite=overwrite)
