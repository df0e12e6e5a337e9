"""A pandas DataFrame as a table."""

from datetime import datetime
from numbers import Real

import numpy as np
import pandas as pd

from ndmd_fast.io import limits
from ndmd_fast.io.empty import NothingToReadError
from ndmd_fast.io.tables.table import RawTable, clean, cleaned, labelled


def table_of(frame: pd.DataFrame | pd.Series) -> RawTable:
    """Named index levels, and an index of dates, count as columns."""
    frame = frame.to_frame(frame.name or "value") if isinstance(frame, pd.Series) else frame
    if frame.empty:
        raise NothingToReadError("the DataFrame is empty")
    limits.check_rows(len(frame), "rows", "pass a part of it")
    names = [clean(" ".join(map(str, name)) if isinstance(name, tuple) else str(name)) for name in frame.columns]
    columns = [frame.iloc[:, position] for position in range(len(names))]
    for position, name in enumerate(frame.index.names):
        level = frame.index.get_level_values(position)
        if name is None and isinstance(level, pd.DatetimeIndex | pd.PeriodIndex):
            name = "time"
        if name is not None and str(name) not in names:
            names.append(str(name))
            columns.append(level.to_series())
    units = {name: "UTC" for name, column in zip(names, columns, strict=True) if getattr(column.dtype, "tz", None)}
    return labelled(names, list(map(cells_of, columns)), np.arange(len(frame)), line_word="row", units=units)


def cells_of(column: pd.Series) -> np.ndarray:
    """Numbers and datetimes stay as they are, even among text. Anything else becomes text."""
    column = column.infer_objects()
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.start_time
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        column = column.dt.tz_convert(None)
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iufcmM":
        return column.to_numpy()
    if column.dtype.kind in "iuf":
        return column.to_numpy(float, na_value=np.nan)
    cells = column.astype(object).where(column.notna(), "").to_numpy(copy=True)
    text = np.array([type(cell) in (str, bool) or not isinstance(cell, Real | datetime) for cell in cells], bool)
    cells[text] = cleaned(np.array(list(map(str, cells[text])), object))
    return cells
