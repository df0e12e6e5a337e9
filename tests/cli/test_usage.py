import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from ndmd_fast import simulate
from ndmd_fast.cli import flags
from ndmd_fast.cli.console import with_flags
from ndmd_fast.cli.parser import SCENES, build_parser
from ndmd_fast.survey.identity import command_line
from ndmd_fast.survey.settings import check_names

COMMANDS = ("demo", "fit", "info", "render", "report", "sweep", "simulate", "selftest")


def test_help_imports_nothing_heavy(tmp_path):
    run = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "ndmd_fast", "--help"], capture_output=True, text=True, cwd=tmp_path
    )
    imported = {line.rpartition("|")[2].strip() for line in run.stderr.splitlines()}
    assert run.returncode == 0
    assert all(command in run.stdout for command in COMMANDS)
    assert "argparse" in imported
    assert not imported & {"torch", "numpy", "xarray", "pandas", "matplotlib", "scipy", "astropy"}


@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_has_help(ndmd, command):
    run = ndmd(command, "--help")
    assert run.status == 0
    assert run.out.startswith(f"usage: ndmd {command}")


@pytest.mark.parametrize(
    ("words", "phrase"),
    [
        ("fitt", "invalid choice"),
        ("fit", "required: FILE"),
        ("fit a --fov-uas -5", "needs a positive number"),
        ("fit a --modes many", "needs a whole number"),
        ("fit a --forecast nan", "needs a number"),
        ("fit a --tune steps", "NAME=VALUE"),
        ("fit a --tune stepz=3", "did you mean 'recipe.steps'"),
        ("fit absent.uvfits", "absent.uvfits"),
        ("info absent.uvfits", "absent.uvfits"),
        ("report absent.nc", "absent.nc"),
        ("render absent.nc -o movie.avi", "must end in"),
        ("sweep a -o out --rank-by beauty", "choose from"),
        ("simulate absent.h5 -o out.uvfits", "absent.h5"),
    ],
)
def test_a_mistake_gets_one_line_and_leaves_nothing_behind(ndmd, words, phrase):
    assert ndmd(*words.split()).refused(phrase)
    assert list(Path().iterdir()) == []


def test_a_fault_of_ours_shows_its_traceback_only_when_asked(ndmd, monkeypatch):
    monkeypatch.setattr("ndmd_fast.kernels.selftest.run_selftest", lambda _: 1 / 0)
    run = ndmd("selftest")
    assert run.status == 1
    assert "ZeroDivisionError" in run.err
    assert "Traceback" not in run.err
    with pytest.raises(ZeroDivisionError):
        ndmd("selftest", "--traceback")


@pytest.mark.parametrize(("passed", "status"), [(True, 0), (False, 1)])
def test_selftest_prints_its_block_and_fails_with_it(ndmd, monkeypatch, passed, status):
    monkeypatch.setattr("ndmd_fast.kernels.selftest.run_selftest", lambda _: ("the block", passed))
    assert ndmd("selftest") == (status, "the block\n", "")


@pytest.mark.parametrize(
    ("message", "spelled"),
    [
        ("Raise fov_uas=, or pass gains=False.", "Raise --fov-uas, or pass --no-gains."),
        ("pass date_order='dmy' or value='wind speed'", "pass --date-order dmy or --value 'wind speed'"),
        ("more, with the recipe's npix=.", "more, with --tune npix=N."),
        ("(inflate_sigma, with fraction=0.02)", "(--noise-fraction 0.02)"),
        ("pass missing=-999", "pass --missing=-999"),
        ("runs/time=5/seed=1.csv: like 'level=500'", "runs/time=5/seed=1.csv: like 'level=500'"),
    ],
)
def test_messages_name_flags(message, spelled):
    assert with_flags(message) == spelled


def test_every_flag_and_scene_exists_in_the_library():
    check_names(flags.SETTINGS)
    assert all(isinstance(getattr(simulate, name)(), simulate.Scene) for name in SCENES)


def test_a_recorded_command_parses_back_to_its_settings():
    settings = {
        "gains": False,
        "uv_min": 1e8,
        "missing": "-999,M",
        "value": "it's $warm",
        "recipe.steps": 7,
        "deblur": True,
    }
    args = build_parser().parse_args(shlex.split(command_line([Path("my file.csv")], settings))[1:])
    assert args.files == [Path("my file.csv")]
    assert flags.settings_from(args) == settings


def test_a_sweep_takes_several_values_for_each_flag():
    words = "sweep a -o out --modes 0 auto --gains yes no --deblur --tune steps=1,2"
    settings = flags.settings_from(build_parser().parse_args(words.split()), several=True)
    assert settings == {"modes": [0, None], "gains": [True, False], "deblur": [True], "recipe.steps": [1, 2]}
