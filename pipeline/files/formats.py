"""Telling a file's format by its content, whatever its name says."""

import dataclasses
import functools
import re
from collections.abc import Collection, Iterator

import polars as pl

from pipeline.errors import InputError
from pipeline.files.delimited import delimited_table
from pipeline.files.json_lines import json_lines_table
from pipeline.files.options import ReadOptions
from pipeline.files.sources import Source
from pipeline.files.table import LINE, Table, flatten
from pipeline.files.text import guess_encoding

PARQUET_BATCH = 1 << 16


def open_table(source: Source, options: ReadOptions, given: Collection[str]) -> Table:
    """Open Parquet, JSON lines or delimited text. `given` are names that the user expects."""
    head = source.head()
    remarks = [name for name, _ in source.layers]
    if head.startswith(b"PAR1"):
        table = Table(source.name, functools.partial(_parquet, source, given), ("Parquet",))
    else:
        guessed = guess_encoding(head)
        encoding = options.encoding or guessed
        remarks += [encoding.upper()] if encoding != "utf-8" else []
        start = head.decode(guessed, "replace").lstrip("\ufeff \t\r\n")
        if start.count("\0") > 2 and not options.encoding:
            raise InputError(f"{source.name}: this is neither text nor Parquet; export it as CSV")
        if start.startswith("[") and start[1:].lstrip().startswith(("{", "[")):
            raise InputError(
                f"{source.name}: this is one JSON array; give one tick to a line: jq -c '.[]'"
            )
        if re.search(r'(?m)^\s*\{\s*"', start):
            table = json_lines_table(source, encoding)
        else:
            table = delimited_table(source, encoding, options, given)
    return dataclasses.replace(table, remarks=(*remarks, *table.remarks))


def _parquet(source: Source, given: Collection[str]) -> Iterator[pl.DataFrame]:
    import pyarrow as pa  # slow to load, and text files do without it
    import pyarrow.parquet as pq

    try:
        with source.open() as stream:
            file, done = pq.ParquetFile(stream, pre_buffer=False, buffer_size=1 << 20), 0
            total = file.metadata.num_rows
            empty = [file.schema_arrow.empty_table()]
            # Polars knows no zone such as +05:30, which pandas writes. The instants stay the same.
            schema = pa.schema(
                field.with_type(pa.timestamp(field.type.unit, "UTC"))
                if str(getattr(field.type, "tz", "")).startswith(("+", "-"))
                else field
                for field in file.schema_arrow
            )
            for batch in file.iter_batches(PARQUET_BATCH) if total else empty:
                frame = pl.DataFrame(batch if batch.schema == schema else batch.cast(schema))
                yield flatten(frame, given).with_row_index(LINE, done + 1)
                done += batch.num_rows
                source.position = source.size * done // max(total, 1)
    except (pa.ArrowException, pl.exceptions.PolarsError) as error:
        raise InputError(f"{source.name}: cannot read it as Parquet: {error}") from None
