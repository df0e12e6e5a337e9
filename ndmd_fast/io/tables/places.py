"""Where a table's rows are."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ndmd_fast.data.checks import listed
from ndmd_fast.errors import InputError
from ndmd_fast.io.names import choose_positions, loose_role_of, role_of
from ndmd_fast.io.options import LoadOptions
from ndmd_fast.io.tables.numerals import NumberReader
from ndmd_fast.io.tables.rows import without_notes
from ndmd_fast.io.tables.table import RawTable
from ndmd_fast.io.units import converted, in_degrees, units_in, with_units


class PositionColumns(NamedTuple):
    """The columns that say where a row is."""

    x: str
    y: str
    geographic: bool

    def read(self, numbers: NumberReader, rows: np.ndarray | None = None) -> "Coordinates":
        x, y = (numbers.read(name, angle=self.geographic, rows=rows) for name in (self.x, self.y))
        x_units, y_units = map(numbers.table.units_of, (self.x, self.y))
        if self.geographic:
            return Coordinates(in_degrees(x, x_units), in_degrees(y, y_units), True, "longitude", "latitude")
        if (loose_role_of(self.x), loose_role_of(self.y)) == ("x", "y"):  # a map has one scale; a section keeps two
            x_units = x_units or y_units
            with suppress(InputError):  # "x (east)" and "y (north)" give no units
                y, y_units = converted(y, y_units, x_units, "y"), x_units
        return Coordinates(x, y, False, with_units(self.x, x_units), with_units(self.y, y_units))


@dataclass(frozen=True)
class Coordinates:
    x: np.ndarray
    y: np.ndarray
    geographic: bool
    x_name: str  # with the units, if they are known
    y_name: str

    def in_units_of(self, x_name: str, y_name: str) -> "Coordinates":
        x = converted(self.x, units_in(self.x_name), units_in(x_name), repr(self.x_name))
        y = converted(self.y, units_in(self.y_name), units_in(y_name), repr(self.y_name))
        return replace(self, x=x, y=y, x_name=x_name, y_name=y_name)


def find_positions(table: RawTable, options: LoadOptions) -> PositionColumns | None:
    labels = list(table.columns)
    found = choose_positions(options, labels, role_of) or choose_positions(options, labels, loose_role_of)
    return found and PositionColumns(*found)


def no_positions(table: RawTable) -> InputError:
    return InputError(
        f"no columns are named like longitude and latitude, or x and y, among {listed(table.columns, 40)}; "
        "name them with x= and y=, or give the stations' positions with sites="
    )


def read_sites(table: RawTable, options: LoadOptions) -> tuple[RawTable, Coordinates]:
    """A list of stations without its notes, and where they are."""
    if (positions := find_positions(table, options)) is None:
        raise InputError(f"in sites=, {no_positions(table)}".partition(";")[0] + "; rename them so")
    table, _ = without_notes(table, LoadOptions(), [positions.x, positions.y])
    return table, positions.read(NumberReader(table, LoadOptions()))
