"""A pandas DataFrame as a table."""

import numpy as np
import pandas as pd

from ndmd_fast.io import limits
from ndmd_fast.io.empty import NothingToReadError
from ndmd_fast.io.tables.table import Table, as_text, clean, labelled


def table_of(frame: pd.DataFrame | pd.Series) -> Table:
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
    """Numbers or datetimes if the column holds nothing else, and otherwise text."""
    column = column.infer_objects()
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.start_time
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        column = column.dt.tz_convert(None)
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iufcmM":
        return column.to_numpy()
    if column.dtype.kind in "iuf":
        return column.to_numpy(float, na_value=np.nan)
    cells = column.astype(object).where(column.notna(), "")
    index, distinct = pd.factorize(np.array([cell if type(cell) is str else as_text(cell) for cell in cells], object))
    return np.array([clean(cell) for cell in distinct], object)[index]
