"""A stream of frames as one file of CSV, JSON lines or Parquet, chosen by the file's name."""

import contextlib
import functools
import gzip
import io
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import IO, Any

import polars as pl

from pipeline.errors import InputError
from pipeline.files.output.parquet import write_parquet
from pipeline.files.output.target import Place, atomic_file, is_folder
from pipeline.files.prefetch import prefetch
from pipeline.layout.table import as_text
from pipeline.settings import Settings
from pipeline.storage.provenance import Provenance
from pipeline.ticks.times import RFC_3339

_FORMULA = r"^[=+\-@\t\r]"
_NUMBER = r"^[+-][\d.,]*(?:[eE][+-]?\d+)?$"


def write_table(
    batches: Iterable[pl.DataFrame],
    target: Place,
    inputs: Iterable[Place] = (),
    *,
    settings: Settings | None = None,
    only_accepted: bool = False,
) -> None:
    """Write frames of one schema, at least one, atomically and never over one of `inputs`.

    Without a target, or with "-", CSV goes to standard output. Parquet records `settings`, and
    whether the frames have `only_accepted` ticks.
    """
    if is_folder(target):
        raise InputError(f"{target}: this is a folder; name a file, such as table.parquet")
    name = Path(target or "-").name.lower()
    suffix = Path(name.removesuffix(".gz")).suffix
    write = _FORMATS.get(suffix)
    if write is None or (write is write_parquet and name.endswith(".gz")):
        raise InputError(
            f"{target}: cannot write that format; end the name in .csv, .tsv or .jsonl "
            "(each also with .gz), or in .parquet"
        )
    if write is write_parquet:
        made_by = None if settings is None else Provenance(settings, only_accepted=only_accepted)
        write = functools.partial(write_parquet, made_by=made_by)
    with atomic_file(target, inputs) as file, contextlib.ExitStack() as stack:
        stream: Any = file
        if name.endswith(".gz"):
            stream = stack.enter_context(gzip.GzipFile("", "wb", 4, file, mtime=0))
        write(prefetch(batches), stream)


def escape_formulas(text: pl.Series) -> pl.Series:
    """Put an apostrophe before text that a spreadsheet would run as a formula.

    >>> escape_formulas(pl.Series(["=1+1", "-1.5", "IBM"])).to_list()
    ["'=1+1", '-1.5', 'IBM']
    """
    is_formula = text.str.contains(_FORMULA)
    if not is_formula.any():
        return text
    is_formula = (is_formula & ~text.str.contains(_NUMBER)).fill_null(False)
    return ("'" + text).zip_with(is_formula, text).alias(text.name)


def unescape_formulas(text: pl.Series) -> pl.Series:
    """Text as it was before `escape_formulas`."""
    if not text.str.starts_with("'").any():
        return text
    return text.str.replace(f"^'({_FORMULA[1:]})", "${1}")


def _write_delimited(batches: Iterator[pl.DataFrame], file: IO[bytes], separator: str) -> None:
    for number, batch in enumerate(batches):
        columns = [_for_text(column) for column in batch]
        columns = [
            escape_formulas(column) if column.dtype == pl.String else column for column in columns
        ]
        names = escape_formulas(pl.Series(batch.columns))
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


_FORMATS: dict[str, Callable[[Iterator[pl.DataFrame], IO[bytes]], None]] = {
    **dict.fromkeys(("", ".csv", ".txt"), functools.partial(_write_delimited, separator=",")),
    ".tsv": functools.partial(_write_delimited, separator="\t"),
    **dict.fromkeys((".jsonl", ".ndjson"), _write_json_lines),
    **dict.fromkeys((".parquet", ".pq"), write_parquet),
}
