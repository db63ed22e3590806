"""A table whose layout is known, as frames of ticks under the fields' own names."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np
import polars as pl

from pipeline.files.order import Order, backwards, sorted_by
from pipeline.layout.cells import ABSENT, text_of
from pipeline.layout.clock import Clock
from pipeline.layout.columns import FIELDS, TAPE_FIELDS
from pipeline.layout.instruments import qualified
from pipeline.layout.layout import UNNAMED, UNREADABLE, FeedMemory, Layout
from pipeline.layout.table import BROKEN, LINE, Table, as_text, decoded, distinct, free_name
from pipeline.ticks.prices import read_prices
from pipeline.ticks.times import as_datetimes


@dataclass(frozen=True, eq=False)
class TickTable:
    """A table with all that is needed to read its ticks. No row is dropped."""

    table: Table
    layout: Layout
    instrument: str = UNNAMED
    """That of the rows which name none."""

    origin: str | None = None
    """That of all rows, if the table names none. If it is empty, the ticks say so."""

    order: Order = "oldest-first"
    sizes: Mapping[str, pl.DataType] = field(default_factory=dict)
    """The columns of text that hold sizes, each with its type of number."""

    @property
    def clock(self) -> Clock:
        assert self.layout.clock is not None
        return self.layout.clock

    def ticks(self) -> Iterator[pl.DataFrame]:
        """All the table's ticks, oldest first."""
        batches = self.table.batches()
        ticks = self.convert(backwards(batches) if self.order == "newest-first" else batches)
        return sorted_by(ticks, pl.col("time").to_physical()) if self.order == "unsorted" else ticks

    def convert(self, batches: Iterable[pl.DataFrame]) -> Iterator[pl.DataFrame]:
        """Turn batches of the table into ticks, in the order in which they come."""
        memory = FeedMemory()
        return (self._convert(batch, memory) for batch in batches)

    def _convert(self, batch: pl.DataFrame, memory: FeedMemory) -> pl.DataFrame:
        layout, cells = self.layout, batch.get_column
        instruments = self.instruments(batch)
        times = as_datetimes(self.clock.utc(cells, memory.clocks, instruments.item))
        written = layout.written_prices(cells)
        prices = layout.prices(cells, written)
        if layout.vendor.omits_unchanged_side and prices.keys() >= {"bid", "ask"}:
            sides = memory.quotes.complete(instruments, prices["bid"], prices["ask"])
            prices["bid"], prices["ask"] = sides
        ticks = {"time": times, "instrument": instruments}
        ticks |= {name: pl.Series(values, nan_to_null=True) for name, values in prices.items()}
        if "origin" in layout.columns:
            ticks["origin"] = self._names(batch, "origin")
        elif self.origin is not None:
            ticks["origin"] = _repeated(self.origin or None, batch.height)

        sizes = {name: self._size(batch[name], dtype) for name, dtype in self.sizes.items()}
        gaps = {"time": times.is_null()}
        gaps |= {name: pl.Series(np.isnan(values)) for name, values in written.items()}
        gaps |= {name: values.is_null() for name, values in sizes.items()}
        others = self._other_columns(batch.with_columns(**sizes) if sizes else batch)
        return pl.DataFrame(ticks | others | {UNREADABLE: self._unreadable(batch, gaps)})

    def instruments(self, batch: pl.DataFrame) -> pl.Series:
        """The instrument of each row in a batch of the table."""
        if "instrument" in self.layout.columns:
            names = self._names(batch, "instrument").fill_null(self.instrument)
            if self.instrument != UNNAMED:  # results say so in a word
                names = names.replace(UNNAMED, self.instrument)
        else:
            names = _repeated(self.instrument, batch.height)
        qualifiers = self.layout.qualifiers
        if not qualifiers:
            return names
        parts = [names, *(text_of(batch[each.column]) for each in qualifiers)]
        rows = pl.DataFrame({str(number): part for number, part in enumerate(parts)})
        kinds = rows.unique()
        full = [qualified(name, qualifiers, values) for name, *values in kinds.rows()]
        kinds = kinds.with_columns(full=pl.Series(full, dtype=pl.String))
        return rows.join(kinds, rows.columns, nulls_equal=True, maintain_order="left")["full"]

    def _names(self, batch: pl.DataFrame, field: str) -> pl.Series:
        """In delimited text, spaces round a name are only padding."""
        names = decoded(batch[self.layout.columns[field]])
        is_padded = self.table.separator and distinct(names).str.contains(r"^\s|\s$").any()
        return names.str.strip_chars() if is_padded else names

    def _size(self, column: pl.Series, dtype: pl.DataType) -> pl.Series:
        if dtype == pl.Int64:
            whole = column.cast(dtype, strict=False)
            if whole.count() == column.count():
                return whole
        return read_prices(column, self.layout.notation.decimal_mark).cast(dtype, strict=False)

    def _other_columns(self, batch: pl.DataFrame) -> dict[str, pl.Series]:
        """A field of the tape keeps its name, unless the user had to say which column it is."""
        columns = self.layout.columns
        own = {name for field, name in columns.items() if field in FIELDS} - self._partly_read()
        used = {*own, *self.clock.columns.names, LINE, BROKEN, UNREADABLE}
        others = {
            free_name(name, batch.columns) if name in FIELDS else name: batch[name]
            for name in batch.columns
            if name not in used
        }
        for name in (name for name in TAPE_FIELDS if columns.get(name, name) != name):
            if name in others:
                others[free_name(name, others)] = others.pop(name)
            others[name] = others.pop(columns[name], batch[columns[name]])
        return others

    def _partly_read(self) -> set[str]:
        """The columns of a vendor that say more than the ticks take from them, and so stay."""
        columns, fields = self.layout.columns, self.layout.vendor.fields
        kept = {columns["price"]} if self.layout.event else set()
        if "bid" in columns and columns["bid"] == columns.get("ask"):
            kept.add(columns["bid"])
        if fields.get("origin") and "origin" in columns:
            kept.add(columns["origin"])
        return kept

    def _unreadable(self, batch: pl.DataFrame, gaps: Mapping[str, pl.Series]) -> pl.Series:
        """For each row, its place and the text of every cell that was not understood."""
        earlier = as_text(batch.get_column(UNREADABLE, default=pl.Series([None]).clear(len(batch))))
        faults = [pl.lit(batch[BROKEN])] if BROKEN in batch.columns else []
        for name, is_gap in gaps.items():
            if not is_gap.any():
                continue
            if name == "time":
                cells = pl.Series(self.clock.columns.joined(batch.get_column))
            else:
                cells = batch[self.layout.columns.get(name, name)]
            if cells.null_count() < is_gap.sum():
                faults.append(
                    pl.when(is_gap & ~self._says_none(cells)).then(f"{name}=" + as_text(cells))
                )
        if not faults:
            return earlier
        found = pl.concat_str(faults, separator="; ", ignore_nulls=True)
        place = pl.col(LINE) if LINE in batch.columns else pl.int_range(1, pl.len() + 1)
        note = pl.when(found != "").then(pl.format("line {}: {}", place, found))
        return batch.select(note.otherwise(earlier)).to_series()

    def _says_none(self, cells: pl.Series) -> pl.Series:
        texts = text_of(cells).str.to_lowercase()
        placeholders = "|".join(str(int(each))[:15] for each in self.layout.notation.placeholders)
        says_none = texts.is_in(ABSENT) | (texts == "[]")
        return says_none | texts.str.contains(placeholders) if placeholders else says_none


def _repeated(name: str | None, count: int) -> pl.Series:
    return pl.repeat(name, count, dtype=pl.String, eager=True)
