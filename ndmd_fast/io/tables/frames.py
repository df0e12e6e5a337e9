"""A pandas DataFrame as a table; and so a Parquet file, through pyarrow."""

from datetime import datetime
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ndmd_fast.errors import InputError, NothingToReadError
from ndmd_fast.io import limits
from ndmd_fast.io.content import Content, blaming_the_file, needing
from ndmd_fast.io.tables.table import RawTable, clean, cleaned, labelled


def table_of(source: Any) -> RawTable | None:
    """None if it is nothing that pandas makes a table of."""
    if isinstance(source, dict) or (isinstance(source, np.ndarray) and source.dtype.names):
        try:
            source = pd.DataFrame(source)
        except ValueError as error:
            raise InputError(f"the columns do not make a table: {error}") from None
    source = source.to_frame(source.name or "value") if isinstance(source, pd.Series) else source
    return _from_frame(source) if isinstance(source, pd.DataFrame) else None


def _from_frame(frame: pd.DataFrame) -> RawTable:
    """Named index levels, and an index of dates, count as columns."""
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


def read_parquet(content: Content) -> RawTable:
    with needing("a Parquet file", "parquet"):
        import pyarrow as pa
        import pyarrow.parquet as pq

    with blaming_the_file("Parquet"):
        file = pq.ParquetFile(pa.BufferReader(content))
        groups = [file.metadata.row_group(number) for number in range(file.num_row_groups)]
        rows = max(file.metadata.num_rows, sum(group.num_rows for group in groups))
        limits.check_rows(rows, "rows", "save a part of it")
        limits.check_cells(rows, file.metadata.num_columns)
        if sum(group.total_byte_size for group in groups) > limits.MAX_UNPACKED_BYTES:
            raise InputError(f"it unpacks to more than the limit of {limits.MAX_UNPACKED_BYTES:,} bytes; save a part")
        flat = {field.name: field.type for field in file.schema_arrow if not pa.types.is_nested(field.type)}
        # As a dictionary, a long text that fills a column is held once.
        texts = [name for name, kind in flat.items() if kind in (pa.string(), pa.large_string(), pa.binary())]
        file = pq.ParquetFile(pa.BufferReader(content), read_dictionary=texts)
        frame = file.read(list(flat), use_threads=False).to_pandas(use_threads=False)
    return _from_frame(frame)
