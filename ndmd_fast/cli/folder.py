"""The folder of a fit: which of its files ndmd wrote, and so may replace or remove."""

import os
import re
from pathlib import Path

import h5py

from ndmd_fast.cli.console import protect_inputs, refuse_existing
from ndmd_fast.data import Visibilities
from ndmd_fast.errors import InputError
from ndmd_fast.report import folder as names
from ndmd_fast.report.markup import is_our_page
from ndmd_fast.result import caltable

# What stands near the start of a file of ours.
_MARKS = {
    names.CHECKPOINT: rb"identity/\w+\.npy",
    names.JET_IMAGE: rb"reconstruction by ndmd_fast",
    names.PREDICTIONS: rb"\A.*value,.*std,.*low,.*high\r?\n",
    names.CALIBRATED: rb"ORIGIN  = 'ndmd_fast'",
    names.OBSERVATION: names.DEMO_SOURCE.encode(),
}
_START_BYTES = 1 << 16


def is_ours(path: Path) -> bool:
    if not path.is_file():
        return False
    if mark := caltable.HEADER.encode() if path.suffix == ".txt" else _MARKS.get(path.name):
        with path.open("rb") as file:
            return bool(re.search(mark, file.read(_START_BYTES)))
    if path.suffix == ".html":
        return is_our_page(path)
    # Pictures and eht-imaging's movies do not say who made them. They are ours beside what they were made of.
    if path.name in (names.DEMO_FIGURE, names.DEMO_ANIMATION):
        return is_ours(path.with_name(names.OBSERVATION))
    try:
        with h5py.File(path if path.suffix == ".nc" else path.with_name(names.RESULT)) as file:
            return "ndmd_fast" in str(file.attrs.get("source")) and (path.name != names.SKY_MOVIE or "data/u" in file)
    except (OSError, KeyError, RuntimeError):
        return False


def refuse_foreign(*paths: Path) -> None:
    """--overwrite gives up an earlier fit, but not a file of the user's that has the name of one of its files."""
    for path in paths:
        if path.exists() and not is_ours(path):
            raise InputError(
                f"{path} was not written by ndmd, or is damaged; move it away, or choose another folder with -o"
            )


def check_folder(folder: Path) -> None:
    nearest = next(each for each in (folder, *folder.absolute().parents) if each.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        problem = "cannot be written to" if nearest.is_dir() else "is a file, not a folder"
        raise InputError(f"{nearest} {problem}; choose another folder with -o")


def claim(folder: Path, inputs: list[Path], *more: str, replacing: bool) -> None:
    """Refuse a folder in which a fit, and the files `more`, would cost the user anything that they did not give up."""
    check_folder(folder)
    outputs = [folder / name for name in (names.CHECKPOINT, *names.OUTPUTS, *more)]
    protect_inputs(inputs, outputs + earlier_files(folder))
    refuse_foreign(*(folder / name for name in (names.CHECKPOINT, names.RESULT, *names.PICTURES, *more)))
    if not replacing and outputs[0].exists():
        raise InputError(
            f"{folder} holds an unfinished fit; repeat its `ndmd fit` with --resume to go on, "
            "or add --overwrite to start again"
        )
    refuse_existing(*outputs, overwrite=replacing)


def claim_movies(folder: Path, data: object) -> None:
    """Their names are known only once the data are read."""
    movies = (names.SKY_MOVIE, names.JET_IMAGE) if isinstance(data, Visibilities) else (names.FIELD_MOVIE,)
    refuse_foreign(*(folder / name for name in movies))


def claim_calibration(folder: Path, data: object, *, replacing: bool) -> None:
    if not isinstance(data, Visibilities):
        raise InputError("--calibrated applies only to visibilities; leave it out")
    check_folder(folder / names.CALTABLE)
    refuse_foreign(*caltable_paths(folder))
    refuse_existing(*caltable_paths(folder), overwrite=replacing)


def caltable_paths(folder: Path) -> list[Path]:
    return sorted((folder / names.CALTABLE).rglob("*.txt"))


def earlier_files(folder: Path) -> list[Path]:
    """What commands made of the folder's result under their default names. A new result makes it all stale."""
    if not is_ours(folder / names.RESULT):
        return []
    return [path for path in (*(folder / name for name in names.DERIVED), *caltable_paths(folder)) if is_ours(path)]
