"""Parquet, Feather and Arrow IPC files as batches, whatever types their columns have."""

import contextlib
import functools
from collections.abc import Collection, Iterator
from typing import IO, Any

import polars as pl

from pipeline.errors import InputError
from pipeline.files.formats.sources import ByteSource
from pipeline.layout.table import LINE, Table, flatten
from pipeline.storage.provenance import PARQUET_KEY, Provenance

PARQUET_MAGIC = b"PAR1"
IPC_FILE_MAGIC = b"ARROW1"
IPC_STREAM_MAGIC = b"\xff\xff\xff\xff"
BATCH_ROWS = 1 << 16

_DECIMAL_DIGITS = 38  # the most that Polars holds


def parquet_table(source: ByteSource, given: Collection[str]) -> Table:
    """Open a Parquet file. `given` are the names, or dotted paths, that the user expects."""
    import pyarrow.parquet as pq  # slow to load, and text files do without it

    with _opened(source, "Parquet") as stream:
        recorded = (pq.read_metadata(stream).metadata or {}).get(PARQUET_KEY.encode())
    batches = functools.partial(_parquet_batches, source, given)
    return Table(source.name, batches, ("Parquet",), made_by=Provenance.decode(recorded))


def ipc_table(source: ByteSource, given: Collection[str]) -> Table:
    """Open an Arrow IPC stream or file. Feather is another name for the file."""
    return Table(source.name, functools.partial(_ipc_batches, source, given), ("Arrow",))


def _parquet_batches(source: ByteSource, given: Collection[str]) -> Iterator[pl.DataFrame]:
    import pyarrow.parquet as pq

    with _opened(source, "Parquet") as stream:
        file = pq.ParquetFile(stream, pre_buffer=False, buffer_size=1 << 20)
        done, total = 0, file.metadata.num_rows
        for batch in file.iter_batches(BATCH_ROWS) if total else [file.read()]:
            yield flatten(from_arrow(batch), given).with_row_index(LINE, done + 1)
            done += batch.num_rows
            source.position = source.size * done // max(total, 1)


def _ipc_batches(source: ByteSource, given: Collection[str]) -> Iterator[pl.DataFrame]:
    import pyarrow as pa

    is_file = source.head().startswith(IPC_FILE_MAGIC)
    with _opened(source, "Arrow") as stream:
        if is_file:
            reader = pa.ipc.open_file(stream)
            batches = map(reader.get_batch, range(reader.num_record_batches))
        else:
            batches = reader = pa.ipc.open_stream(stream)
        done = 0
        for batch in batches:
            batch.validate(full=True)  # the reader itself trusts the offsets in a file
            source.position = min(stream.tell(), source.size)
            for frame in flatten(from_arrow(batch), given).iter_slices(BATCH_ROWS):
                yield frame.with_row_index(LINE, done + 1)
                done += frame.height
        if not done:
            yield flatten(from_arrow(reader.schema.empty_table()), given).with_row_index(LINE)


@contextlib.contextmanager
def _opened(source: ByteSource, format_name: str) -> Iterator[IO[bytes]]:
    import pyarrow as pa

    try:
        with source.open() as stream:
            yield stream
    except (pa.ArrowException, pl.exceptions.PolarsError) as error:
        raise InputError(f"{source.name}: cannot read it as {format_name}: {error}") from None


def from_arrow(table: Any) -> pl.DataFrame:
    """An Arrow table or batch as a frame. A name that comes twice gets its column's number."""
    import pyarrow as pa

    names: list[str] = []
    for number, name in enumerate(table.schema.names, 1):
        names.append(f"{name}_{number}" if name in names else name)
    columns = []
    for column in table.columns:
        while isinstance(column.type, pa.BaseExtensionType):  # such as UUIDs, JSON or periods
            column = column.cast(column.type.storage_type)
        supported = _supported_type(column.type)
        if pa.types.is_decimal(column.type) and supported == pa.float64():
            column = column.cast(pa.string())  # which gives the nearest float, as a cast does not
        columns.append(column if supported == column.type else column.cast(supported, safe=False))
    return pl.DataFrame(pa.table(columns, names=names))


def _supported_type(kind: Any) -> Any:
    """The nearest Arrow type that Polars has too."""
    import pyarrow as pa

    types = pa.types
    if types.is_timestamp(kind) and str(kind.tz).startswith(("+", "-")):
        return pa.timestamp(kind.unit, "UTC")  # Polars knows no zone such as +05:30
    if types.is_decimal(kind) and not types.is_decimal128(kind):
        if kind.precision <= _DECIMAL_DIGITS:
            return pa.decimal128(kind.precision, kind.scale)
        return pa.float64() if kind.scale else pa.string()
    if types.is_float16(kind):
        return pa.float32()
    if types.is_dictionary(kind):
        is_text = kind.value_type in (pa.string(), pa.string_view())
        return kind if is_text else _supported_type(kind.value_type)
    if types.is_struct(kind):
        return pa.struct([field.with_type(_supported_type(field.type)) for field in kind])
    if types.is_list(kind) or types.is_large_list(kind):
        inner = _supported_type(kind.value_type)
        return kind if inner == kind.value_type else pa.large_list(inner)
    return kind
