"""A table of any format, before anything is known about the meaning of its columns."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace

import polars as pl

from pipeline.storage.provenance import Provenance

LINE = "\0line"
"""A column of each row's place in its file. No user's column has such a name."""

BROKEN = "\0broken"
"""A column with the whole text of each row that could not be split into cells."""

Batches = Callable[[], Iterator[pl.DataFrame]]
Change = Callable[[pl.DataFrame], pl.DataFrame]


@dataclass(frozen=True)
class Table:
    """`batches()` reads it from the start, and gives at least one frame."""

    name: str
    batches: Batches
    remarks: tuple[str, ...] = ()
    """How it is stored, in a few words each."""

    has_header: bool = True
    separator: str | None = None
    made_by: Provenance | None = None
    """What a file of results records of its run."""

    digest: Callable[[], str] | None = None
    """Gives a short name for a file's path and content."""

    def changed(self, change: Change, remark: str = "") -> "Table":
        """The table with a change to each of its batches."""
        remarks = (*self.remarks, remark) if remark else self.remarks
        return replace(self, batches=lambda: map(change, self.batches()), remarks=remarks)


def with_constants(table: Table, columns: Mapping[str, str]) -> Table:
    """The table with a column for each of these values, unless it has one of that name."""

    def add(batch: pl.DataFrame) -> pl.DataFrame:
        new = {name: pl.lit(value) for name, value in columns.items() if name not in batch}
        return batch.with_columns(**new)

    return table.changed(add)


def with_row_numbers(table: Table, name: str) -> Table:
    """The table with a column of each row's place in it, from 0."""

    def batches() -> Iterator[pl.DataFrame]:
        done = 0
        for batch in table.batches():
            yield batch.with_columns(pl.int_range(done, done + batch.height).alias(name))
            done += batch.height

    return replace(table, batches=batches)


def flatten(frame: pl.DataFrame, wanted: Iterable[str | None]) -> pl.DataFrame:
    """Add a column for each dotted path in `wanted` that leads into a nested column."""
    for path in wanted:
        top, *steps = (path or "").split(".")
        if steps and path not in frame.columns and top in frame.columns:
            column = frame[top]
            while steps and column.dtype == pl.Struct and steps[0] in column.struct.fields:
                column = column.struct.field(steps.pop(0))
            if not steps:
                frame = frame.with_columns(column.alias(str(path)))
    return frame


def merge_schemas(schemas: Iterable[Mapping[str, pl.DataType]]) -> pl.Schema:
    """Every column of any schema. One whose types differ gets a type that holds them all."""
    merged: dict[str, pl.DataType] = {}
    for schema in schemas:
        for name, dtype in schema.items():
            known = merged.get(name, pl.Null())
            if known in (pl.Null, dtype):
                merged[name] = dtype
            elif dtype.is_numeric() and known.is_numeric():
                empty = [pl.DataFrame(schema={name: each}) for each in (known, dtype)]
                merged[name] = pl.concat(empty, how="vertical_relaxed").dtypes[0]
            elif dtype != pl.Null:
                merged[name] = pl.String()
    return pl.Schema(merged)


def conform(frame: pl.DataFrame, schema: pl.Schema) -> pl.DataFrame:
    """Give a frame the columns of a merged schema, in its order."""
    if list(frame.schema.items()) == list(schema.items()):
        return frame
    absent = pl.repeat(None, frame.height, eager=True)
    columns = {name: frame.get_column(name, default=absent) for name in schema}
    return pl.DataFrame(
        {
            name: as_text(column) if schema[name] == pl.String else column.cast(schema[name])
            for name, column in columns.items()
        }
    )


def coalesce(batches: Iterable[pl.DataFrame], rows: int) -> Iterator[pl.DataFrame]:
    """Join batches until they have at least so many rows."""
    group: list[pl.DataFrame] = []
    for batch in batches:
        group.append(batch)
        if sum(map(len, group)) >= rows:
            yield pl.concat(group)
            group = []
    if group:
        yield pl.concat(group)


def as_text(column: pl.Series) -> pl.Series:
    """A column of any type as text: nested values as JSON, bytes in hexadecimal."""
    if column.dtype.is_nested():
        wrapped = column.to_frame("v").to_struct().struct.json_encode()
        text = wrapped.str.strip_prefix('{"v":').str.strip_suffix("}")
        return text.set(column.is_null(), None).alias(column.name)
    if column.dtype == pl.Binary:
        return column.bin.encode("hex")
    if column.dtype == pl.Duration:
        return column.dt.to_string("iso")
    return column.cast(pl.String)


def decoded(column: pl.Series) -> pl.Series:
    """Like `as_text`, but bytes are UTF-8, as the names and times of older Parquet writers are."""
    if column.dtype != pl.Binary:
        return as_text(column)
    texts = {each: each.decode(errors="replace") for each in column.drop_nulls().unique()}
    return column.replace_strict(texts, default=None, return_dtype=pl.String)


def distinct(names: pl.Series) -> pl.Series:
    """The names in the order of their first rows. It is quickest where all are the same."""
    is_constant = len(names) and names[0] == names[-1] and names.eq_missing(names[0]).all()
    return names[:1] if is_constant else names.unique(maintain_order=True)


def free_name(name: str, taken: Iterable[str]) -> str:
    """The name under which a column is kept when the results need its own."""
    taken = set(taken)
    name = f"input_{name}"
    return free_name(name, taken) if name in taken else name
