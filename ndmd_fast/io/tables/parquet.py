"""A Parquet file as a table, through pyarrow."""

from ndmd_fast.errors import InputError
from ndmd_fast.io import limits
from ndmd_fast.io.content import Content, blaming_the_file, needing
from ndmd_fast.io.tables.frames import table_of
from ndmd_fast.io.tables.table import RawTable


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
    return table_of(frame)
