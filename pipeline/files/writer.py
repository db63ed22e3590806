"""A stream of frames as one file of CSV, JSON lines or Parquet, chosen by the file's name."""

import contextlib
import functools
import gzip
import io
import itertools
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import IO, Any

import polars as pl

from pipeline.errors import InputError
from pipeline.files.ahead import one_ahead
from pipeline.files.table import as_text, in_lots
from pipeline.files.target import Place, atomic_file
from pipeline.ticks.times import RFC_3339

_FORMULA = r"^[=+\-@\t\r]"
_NUMBER = r"^[+-][\d.,]*(?:[eE][+-]?\d+)?$"
_ROW_GROUP = 1 << 17


def write_table(
    batches: Iterable[pl.DataFrame], target: Place, inputs: Iterable[Place] = ()
) -> None:
    """Write frames of one schema, at least one, atomically and never over one of `inputs`.

    Without a target, or with "-", CSV goes to standard output.
    """
    name = Path(target or "-").name.lower()
    suffix = Path(name.removesuffix(".gz")).suffix
    write = _FORMATS.get(suffix)
    if write is None or (write is _write_parquet and name.endswith(".gz")):
        raise InputError(
            f"{target}: cannot write that format; end the name in .csv, .tsv or .jsonl "
            "(each also with .gz), or in .parquet"
        )
    with atomic_file(target, inputs) as file, contextlib.ExitStack() as stack:
        stream: Any = file
        if name.endswith(".gz"):
            stream = stack.enter_context(gzip.GzipFile("", "wb", 4, file, mtime=0))
        write(one_ahead(batches), stream)


def defuse(text: pl.Series) -> pl.Series:
    """Put an apostrophe before text that a spreadsheet would run as a formula.

    >>> defuse(pl.Series(["=1+1", "-1.5", "IBM"])).to_list()
    ["'=1+1", '-1.5', 'IBM']
    """
    is_formula = text.str.contains(_FORMULA)
    if not is_formula.any():
        return text
    is_formula = (is_formula & ~text.str.contains(_NUMBER)).fill_null(False)
    return ("'" + text).zip_with(is_formula, text).alias(text.name)


def undo_defuse(text: pl.Series) -> pl.Series:
    """Text as it was before `defuse`."""
    if not text.str.starts_with("'").any():
        return text
    return text.str.replace(f"^'({_FORMULA[1:]})", "${1}")


def _write_delimited(batches: Iterator[pl.DataFrame], file: IO[bytes], separator: str) -> None:
    for number, batch in enumerate(batches):
        columns = [_for_text(column) for column in batch]
        columns = [defuse(column) if column.dtype == pl.String else column for column in columns]
        names = defuse(pl.Series(batch.columns))
        text = io.BytesIO()
        pl.DataFrame(dict(zip(names, columns, strict=True))).write_csv(
            text, include_header=number == 0, separator=separator, datetime_format=RFC_3339
        )
        file.write(text.getbuffer())


def _write_json_lines(batches: Iterator[pl.DataFrame], file: IO[bytes]) -> None:
    for batch in batches:
        batch = pl.DataFrame(
            [each if each.dtype.is_nested() else _for_text(each) for each in batch]
        )
        batch = batch.with_columns(pl.col(pl.Datetime).dt.to_string(RFC_3339))
        file.write(batch.write_ndjson().encode())


def _for_text(column: pl.Series) -> pl.Series:
    """A column in a type that text can hold. Datetimes are left as UTC, without a zone."""
    if isinstance(column.dtype, pl.Datetime):
        if column.dtype.time_zone is None:
            return column.dt.to_string(RFC_3339.removesuffix("Z"))
        return column.to_physical().cast(pl.Datetime(column.dtype.time_unit))
    return column if column.dtype.is_numeric() or column.dtype == pl.Boolean else as_text(column)


def _write_parquet(batches: Iterator[pl.DataFrame], file: IO[bytes]) -> None:
    import pyarrow.parquet as pq  # slow to load, and text files do without it

    first = next(batches)
    schema = first.to_arrow().schema
    # Left to itself Arrow tries a dictionary on every column, which takes twice as long.
    counters = [name for name, dtype in first.schema.items() if dtype in (pl.Int64, pl.Datetime)]
    options = {
        "use_dictionary": [name for name, dtype in first.schema.items() if dtype == pl.String],
        "column_encoding": dict.fromkeys(counters, "DELTA_BINARY_PACKED"),
        "write_statistics": counters,
    }
    with pq.ParquetWriter(file, schema, **options) as writer:
        for group in in_lots(itertools.chain([first], batches), _ROW_GROUP):
            writer.write_table(group.to_arrow())


_FORMATS: dict[str, Callable[[Iterator[pl.DataFrame], IO[bytes]], None]] = {
    **dict.fromkeys(("", ".csv", ".txt"), functools.partial(_write_delimited, separator=",")),
    ".tsv": functools.partial(_write_delimited, separator="\t"),
    **dict.fromkeys((".jsonl", ".ndjson"), _write_json_lines),
    **dict.fromkeys((".parquet", ".pq"), _write_parquet),
}
