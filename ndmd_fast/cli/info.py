"""`ndmd info`."""

from argparse import Namespace
from pathlib import Path

import h5py
import torch

from ndmd_fast.cli import flags
from ndmd_fast.cli.console import print_facts, print_rows, with_flags
from ndmd_fast.errors import InputError
from ndmd_fast.kernels import describe_backends
from ndmd_fast.report import display
from ndmd_fast.report.folder import result_file
from ndmd_fast.result import open_result
from ndmd_fast.result.netcdf import FORMAT
from ndmd_fast.survey.settings import Settings, prepare
from ndmd_fast.version import __version__

_MODES_LISTED = 8


def run(args: Namespace) -> int:
    for path in map(result_file, args.files):
        _describe(path, flags.settings_from(args))
        print()
    software = f"{__version__}, with torch {torch.__version__} on {torch.get_num_threads()} threads"
    print_facts({"ndmd_fast": software} | {f"back end {name}": text for name, text in describe_backends().items()})
    return 0


def _describe(path: Path, settings: Settings) -> None:
    if not _is_result(path):
        print_facts({"file": str(path)} | display.describe_data(prepare(path, settings)))
        return
    if settings:
        raise InputError(
            f"{path} is a result, and the flags for reading and preparing data do not apply; leave them out"
        )
    result = open_result(path)
    facts = display.describe_data(result.data) | display.describe_run(result) | display.describe_quality(result)
    facts |= {"command": command} if (command := result.provenance.get("command")) else {}
    facts |= {f"warning {number}": with_flags(text) for number, text in enumerate(result.warnings, 1)}
    print_facts({"result": str(path)} | facts)
    if len(rows := display.spectrum_rows(result, _MODES_LISTED)) > 1:
        print()
        print_rows(rows)


def _is_result(path: Path) -> bool:
    try:
        with h5py.File(path) as file:
            return FORMAT in str(file.attrs.get("format"))
    except (OSError, KeyError, RuntimeError):
        return False
