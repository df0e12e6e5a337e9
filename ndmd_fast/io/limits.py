"""Limits on size. Each is checked before the memory is asked for."""

from ndmd_fast.errors import InputError

MAX_ROWS = 50_000_000  # visibilities or samples in one data set
MAX_TEXT_BYTES = 2**30
MAX_UNPACKED_BYTES = 2 * 2**30  # a compressed file is unpacked in memory
MAX_LINE_CHARACTERS = 2**20
MAX_CELLS = 200_000_000  # rows times columns of a table
MAX_COLUMNS = 10_000
MAX_ARCHIVED_FILES = 20_000
MAX_GROUPS = 200  # of a NetCDF file; each is opened
MAX_FITS_HEADER_BYTES = 64 * 2**20  # AIPS histories reach a few megabytes


def check_rows(count: int, what: str, remedy: str) -> None:
    if count > MAX_ROWS:
        raise InputError(f"it holds {count:,} {what}, over the limit of {MAX_ROWS:,}; {remedy}")


def check_cells(rows: int, columns: int) -> None:
    if columns > MAX_COLUMNS:
        raise InputError(f"it has more than the limit of {MAX_COLUMNS:,} columns; write one row a reading")
    if rows * columns > MAX_CELLS:
        raise InputError(
            f"its {rows:,} lines of {columns:,} columns are over the limit of {MAX_CELLS:,} "
            "cells; leave out the columns that are not needed"
        )
