"""Readings that share a place and a time: copies, replicates, and those of several levels."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from ndmd_fast.data.checks import listed
from ndmd_fast.errors import InputError

_MIXER = np.uint64(0x9E3779B97F4A7C15)


def row_keys(*columns: np.ndarray) -> np.ndarray:
    """One 64-bit hash for each row of some arrays of numbers, dates or hashes, whose first axis is the rows."""
    keys = np.zeros(len(columns[0]), np.uint64)
    for column in columns:
        column = column if column.dtype.kind == "M" or column.dtype == np.uint64 else column + np.float64(0)
        for bits in np.ascontiguousarray(column).view(np.uint64).reshape(len(keys), -1).T if len(keys) else ():
            keys ^= bits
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


def told_apart(where_and_when: np.ndarray, cells: np.ndarray) -> int:
    """How many of the repeats of a place and time differ in these cells, if most do; else 0."""
    shared = count_repeats(where_and_when)
    apart = shared and shared - count_repeats(row_keys(where_and_when, pd.factorize(cells)[0]))
    return apart * (2 * apart > shared)


def parts_levels(where_and_when: np.ndarray, cells: np.ndarray) -> bool:
    """Whether a column of a name such as `level` or `pressure` is the vertical axis, and no reading."""
    return 4 * told_apart(where_and_when, cells) > len(cells)


def check_one_level(levels: Mapping[str, np.ndarray], where_and_when: np.ndarray) -> None:
    for name, cells in levels.items():
        if told_apart(where_and_when, cells):
            kinds = pd.unique(cells)[:50]
            raise InputError(
                f"readings at one place and time differ in {name!r} ({listed(kinds)}); choose one with "
                f"where={f'{name}={kinds[0]}'!r}, or if they are numbers, pass covariates={name!r}"
            )
