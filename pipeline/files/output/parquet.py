"""Writing a Parquet file, with a record of what made it."""

import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import polars as pl

from pipeline.files.result_columns import INPUT_ID
from pipeline.layout.table import coalesce
from pipeline.storage.provenance import PARQUET_KEY, Provenance

ROW_GROUP = 1 << 17


def parquet_writer(file: IO[bytes] | Path, model: pl.DataFrame, made_by: Provenance | None) -> Any:
    """A writer for frames like `model`."""
    import pyarrow.parquet as pq  # slow to load, and text files do without it

    schema = model.clear().to_arrow().schema
    if made_by is not None:
        schema = schema.with_metadata({PARQUET_KEY: made_by.encode()})
    # Left to itself Arrow tries a dictionary on every column, which takes twice as long.
    counters = [name for name, dtype in model.schema.items() if dtype in (pl.Int64, pl.Datetime)]
    looked_up = ["instrument", INPUT_ID] if INPUT_ID in model.columns else []
    return pq.ParquetWriter(
        file,
        schema,
        use_dictionary=[name for name, dtype in model.schema.items() if dtype == pl.String],
        column_encoding=dict.fromkeys(counters, "DELTA_BINARY_PACKED"),
        write_statistics=[*counters, *looked_up],
    )


def write_parquet(
    batches: Iterator[pl.DataFrame], file: IO[bytes] | Path, made_by: Provenance | None = None
) -> None:
    """Write frames of one schema, of which there is at least one."""
    first = next(batches)
    with parquet_writer(file, first, made_by) as writer:
        for group in coalesce(itertools.chain([first], batches), ROW_GROUP):
            writer.write_table(group.to_arrow())
