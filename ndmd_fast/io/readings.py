"""What makes readings unfit to be one field: repeats, several depths, and angles."""

import re

import numpy as np

from ndmd_fast.data.checks import warn
from ndmd_fast.io.names import words_of

_DIRECTION_WORDS = {"direction", "dir", "wdir", "wd", "drct", "mwd", "bearing", "heading", "azimuth", "richtung"}
_ANGLE_UNITS = re.compile(r"(deg(ree)?s?|°|grad)([ _]?(t|true|north|from north|magnetic))?", re.IGNORECASE)
_MIXER = np.uint64(0x9E3779B97F4A7C15)


def row_keys(*columns: np.ndarray) -> np.ndarray:
    """One 64-bit hash for each row of some columns of numbers, dates or hashes."""
    keys = np.zeros(len(columns[0]), np.uint64)
    for column in columns:
        keys ^= (column if column.dtype.kind == "M" or column.dtype == np.uint64 else column + 0.0).view(np.uint64)
        keys ^= keys >> np.uint64(32)
        keys *= _MIXER
    return keys


def count_repeats(keys: np.ndarray) -> int:
    ordered = np.sort(keys)
    return int((ordered[1:] == ordered[:-1]).sum())


def first_of_duplicates(where_and_when: np.ndarray, *readings: np.ndarray) -> np.ndarray:
    """Which rows to keep: all, except those that copy an earlier one.

    Where most rows that share a place and time differ in value, they are replicates, and some agree by chance.
    """
    keep = np.ones(len(where_and_when), bool)
    if shared := count_repeats(where_and_when):
        keys = row_keys(where_and_when, *readings)
        _, first, counts = np.unique(keys, return_index=True, return_counts=True)
        copies = len(keys) - len(first)
        if 2 * copies > shared or counts.min() > 1:
            keep[:] = False
            keep[first] = True
    return keep


def warn_of_directions(name: str, units: str, values: np.ndarray) -> None:
    words = words_of(name)
    named = bool(_DIRECTION_WORDS & set(words)) or any(
        word.endswith(("direction", "richtung", "winddir")) for word in words
    )
    in_degrees = bool(_ANGLE_UNITS.fullmatch(units.strip()))
    if not (named or in_degrees) or values.min() < -180 or values.max() > 360:
        return
    plausible_units = in_degrees or units.casefold() in ("", "rad", "radian", "radians")
    if (named and plausible_units) or (in_degrees and np.ptp(values) > 300):
        warn(
            f"{name!r} looks like a direction, in which 359° and 1° are neighbours, but it is fitted as a plain "
            "number; fit its sine and cosine, or the eastward and northward components, one at a time"
        )
