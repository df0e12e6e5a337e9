"""Tables whose one column of values holds several quantities or units."""

import numpy as np
import pandas as pd

from ndmd_fast.data.checks import listed, warn
from ndmd_fast.errors import InputError
from ndmd_fast.io.names import loose_role_of, words_of
from ndmd_fast.io.readings import parts_levels
from ndmd_fast.io.tables.table import RawTable
from ndmd_fast.io.units import are_same

_QUANTITIES = {"element", "variable", "parameter", "param", "datatype", "pollutant", "analyte", "constituent"}
_QUANTITIES |= {"quantity", "measurand", "determinand", "substance", "compound", "characteristic", "metric"}
_UNITS = {"unit", "units", "uom", "einheit"}
_SUFFIXES = {"name", "code", "id", "label", "type"}
_MOST_KINDS = 50


def _subject(label: str) -> str:
    """ "ParameterName" and "pollutant_code" are about their first word, and "result_unit" about its last."""
    words = [word for word in words_of(label) if word not in _SUFFIXES]
    return words[-1] if words and (len(words) == 1 or words[-1] in _UNITS) else "".join(words)


def _kinds(cells: np.ndarray) -> list[str]:
    return [kind for kind in map(str, pd.unique(cells)) if kind not in ("", "nan")]


def check_one_quantity(table: RawTable, others: list[str], rows: np.ndarray) -> None:
    for name in (name for name in others if _subject(name) in _QUANTITIES):
        kinds = _kinds(table.columns[name][rows])
        if len({kind.casefold() for kind in kinds}) > 1:
            raise InputError(
                f"column {name!r} mixes several quantities ({listed(kinds)}); "
                f"choose one with where={f'{name}={kinds[0]}'!r}"
            )


def units_of_rows(table: RawTable, value: str, rows: np.ndarray) -> str:
    """The units that a column beside the values gives, which must be one."""
    labels = list(table.columns)
    named = [name for name in labels if _subject(name) in _UNITS and table.columns[name].dtype == object]
    beside = [name for name in named if labels.index(name) == labels.index(value) + 1]
    own = [name for name in named if loose_role_of(value) == "value" and len(words_of(name)) == 1]
    for name in (beside or own)[:1]:
        kinds = _kinds(table.columns[name][rows])
        if not all(are_same(kinds[0], kind) for kind in kinds):
            raise InputError(
                f"column {name!r} mixes several units ({listed(kinds)}); convert them, choose one with "
                f"where={f'{name}={kinds[0]}'!r}, or if they mean the same, say which with units="
            )
        return next(iter(kinds), "")
    return ""


def warn_of_labels(table: RawTable, others: list[str], rows: np.ndarray, where_and_when: np.ndarray) -> None:
    """Look for a column of text that tells apart the readings of one place and time."""
    for name in others:
        cells = table.columns[name][rows]
        kinds = _kinds(cells) if cells.dtype == object and loose_role_of(name) is None else []
        is_label = 0 < len(kinds) <= _MOST_KINDS and not any(kind[0] in "+-.0123456789" for kind in kinds)
        if is_label and parts_levels(where_and_when, cells):
            return warn(
                f"readings at one place and time differ in {name!r} ({listed(kinds)}), but are fitted as one field; "
                f"if they are different quantities, choose one with where={f'{name}={kinds[0]}'!r}"
            )
