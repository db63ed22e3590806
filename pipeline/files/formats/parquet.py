"""Parquet files as batches, whatever types their columns have."""

import contextlib
import functools
from collections.abc import Collection, Iterator
from typing import Any

import polars as pl

from pipeline.errors import InputError
from pipeline.files.formats.arrow import from_arrow
from pipeline.files.formats.sources import ByteSource
from pipeline.layout.table import LINE, Table, flatten
from pipeline.storage.provenance import PARQUET_KEY, Provenance

PARQUET_BATCH = 1 << 16


def parquet_table(source: ByteSource, given: Collection[str]) -> Table:
    """`given` are the names, or dotted paths, that the user expects."""
    with _opened(source) as file:
        recorded = (file.metadata.metadata or {}).get(PARQUET_KEY.encode())
    batches = functools.partial(_batches, source, given)
    return Table(source.name, batches, ("Parquet",), made_by=Provenance.decode(recorded))


def _batches(source: ByteSource, given: Collection[str]) -> Iterator[pl.DataFrame]:
    with _opened(source) as file:
        done, total = 0, file.metadata.num_rows
        for batch in file.iter_batches(PARQUET_BATCH) if total else [file.read()]:
            yield flatten(from_arrow(batch), given).with_row_index(LINE, done + 1)
            done += batch.num_rows
            source.position = source.size * done // max(total, 1)


@contextlib.contextmanager
def _opened(source: ByteSource) -> Iterator[Any]:
    import pyarrow as pa  # slow to load, and text files do without it
    import pyarrow.parquet as pq

    try:
        with source.open() as stream:
            yield pq.ParquetFile(stream, pre_buffer=False, buffer_size=1 << 20)
    except (pa.ArrowException, pl.exceptions.PolarsError) as error:
        raise InputError(f"{source.name}: cannot read it as Parquet: {error}") from None
