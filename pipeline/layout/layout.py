"""What a table's columns mean, and turning its rows into ticks under the default names."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl

from pipeline.layout.clock import Clock
from pipeline.layout.columns import FIELDS, VALUES
from pipeline.layout.instruments import Qualifier
from pipeline.layout.notation import Notation
from pipeline.layout.numbers import ABSENT
from pipeline.layout.sides import split_sides
from pipeline.layout.table import BROKEN, LINE, as_text, decoded, distinct, free_name
from pipeline.layout.vendors import Vendor
from pipeline.tape.fields import TAPE_FIELDS
from pipeline.ticks.prices import read_prices
from pipeline.ticks.times import as_datetimes
from pipeline.ticks.zones import LocalClocks

UNNAMED = "unnamed"
"""The instrument of a row that names none."""

UNREADABLE = "unreadable"
"""The column that quotes what could not be read in a row, so that nothing is lost."""


@dataclass(frozen=True)
class TableLayout:
    """All that is needed to read one table's ticks."""

    columns: dict[str, str]
    """The column of each field but the time."""

    clock: Clock
    vendor: Vendor
    instrument: str = UNNAMED
    notation: Notation = Notation()  # noqa: RUF009 - it is frozen
    side: str | None = None
    """The column that says whether a row's price is a bid, an ask or a trade."""

    is_newest_first: bool = False
    trims_names: bool = False
    """Whether spaces round an instrument or an origin are only padding, as in delimited text."""

    qualifiers: tuple[Qualifier, ...] = ()
    origin: str | None = None
    """That of a table which names none, and is one of several for the same instrument."""

    sizes: tuple[tuple[str, pl.DataType], ...] = ()
    """The columns of text that hold sizes, each with its type of number."""

    side_sizes: tuple[tuple[str, str], ...] = ()
    """The bid and the ask, each with the column of its size. A 0 in both means "none"."""

    def convert(self, batches: Iterable[pl.DataFrame]) -> Iterator[pl.DataFrame]:
        """Turn batches of the table, oldest first, into ticks. No row is dropped."""
        clocks = LocalClocks()
        last_quote: dict[str, float | None] = {"bid": None, "ask": None}
        for batch in batches:
            batch = with_vendor_names(batch, self.vendor)
            instruments = self.instruments(batch)
            times = as_datetimes(self.clock.read_utc(batch, instruments, clocks))
            ticks = {"time": times, "instrument": instruments}
            for field in (field for field in VALUES if field in self.columns):
                ticks[field] = self.notation.read(batch, self.columns[field])
            sizes = {name: self._size(batch[name], dtype) for name, dtype in self.sizes}
            unreadable = self._unreadable(batch, ticks | sizes)
            for side, size in self.side_sizes:
                is_empty = (ticks[side] == 0) & (read_prices(batch[size], ".").fill_null(0) == 0)
                ticks[side] = ticks[side].set(is_empty.fill_null(False), None)
            if self.side is not None:
                ticks |= split_sides(ticks.pop("price"), batch[self.side])
            if self.vendor.omits_unchanged_side:
                ticks |= _fill_sides(ticks, last_quote)
            if "origin" in self.columns:
                ticks["origin"] = self._names(batch, "origin")
            elif self.origin:
                ticks["origin"] = pl.repeat(self.origin, batch.height, dtype=pl.String, eager=True)
            yield pl.DataFrame(
                ticks | self._other_columns(batch.with_columns(**sizes)) | {UNREADABLE: unreadable}
            )

    def instruments(self, batch: pl.DataFrame) -> pl.Series:
        """Each row's instrument."""
        if "instrument" in self.columns:
            names = self._names(batch, "instrument").fill_null(self.instrument)
            if self.instrument != UNNAMED:  # results say so in a word
                names = names.replace(UNNAMED, self.instrument)
        else:
            names = pl.repeat(self.instrument, batch.height, dtype=pl.String, eager=True)
        for qualifier in self.qualifiers:
            names = qualifier.apply(names, batch)
        return names

    def _names(self, batch: pl.DataFrame, field: str) -> pl.Series:
        names = decoded(batch[self.columns[field]])
        is_padded = self.trims_names and distinct(names).str.contains(r"^\s|\s$").any()
        return names.str.strip_chars() if is_padded else names

    def _size(self, column: pl.Series, dtype: pl.DataType) -> pl.Series:
        if (
            dtype == pl.Int64
            and (whole := column.cast(dtype, strict=False)).count() == column.count()
        ):
            return whole
        return read_prices(column, self.notation.decimal_mark).cast(dtype, strict=False)

    def _other_columns(self, batch: pl.DataFrame) -> dict[str, pl.Series]:
        """A field of the tape keeps its name, unless the user had to say which column it is."""
        own = {name for field, name in self.columns.items() if field in FIELDS}
        used = {*own, *self.clock.columns.names, LINE, BROKEN, UNREADABLE}
        others = {
            free_name(name, batch.columns) if name in FIELDS else name: batch[name]
            for name in batch.columns
            if name not in used
        }
        for field in (field for field in TAPE_FIELDS if self.columns.get(field, field) != field):
            if field in others:
                others[free_name(field, others)] = others.pop(field)
            others[field] = others.pop(self.columns[field], batch[self.columns[field]])
        return others

    def _unreadable(self, batch: pl.DataFrame, ticks: dict[str, pl.Series]) -> pl.Series:
        """For each row, its place and the text of every cell that was not understood."""
        earlier = as_text(batch.get_column(UNREADABLE, default=pl.Series([None]).clear(len(batch))))
        faults = [pl.lit(batch[BROKEN])] if BROKEN in batch.columns else []
        for field, values in ticks.items():
            if field != "instrument" and values.has_nulls():
                cells = (
                    self.clock.columns.cells(batch)
                    if field == "time"
                    else batch[self.columns.get(field, field)]
                )
                if cells.null_count() < values.null_count():
                    text = as_text(cells)
                    is_there = ~text.str.strip_chars().str.to_lowercase().is_in(ABSENT)
                    faults.append(pl.when(values.is_null() & is_there).then(f"{field}=" + text))
        if not faults:
            return earlier
        found = pl.concat_str(faults, separator="; ", ignore_nulls=True)
        place = pl.col(LINE) if LINE in batch.columns else pl.int_range(1, pl.len() + 1)
        note = pl.when(found != "").then(pl.format("line {}: {}", place, found))
        return batch.select(note.otherwise(earlier)).to_series()


def with_vendor_names(batch: pl.DataFrame, vendor: Vendor) -> pl.DataFrame:
    """Name the columns of a file that has no header."""
    names = {f"column_{number}": name for number, name in enumerate(vendor.names.split(), 1)}
    return batch.rename(names, strict=False) if names else batch


def _fill_sides(ticks: dict[str, pl.Series], last: dict[str, float | None]) -> dict[str, pl.Series]:
    """Complete each quote with the side that has not changed. A trade stays a trade."""
    sides = [side for side in last if side in ticks]
    is_trade = np.logical_and.reduce([ticks[side].is_null().to_numpy() for side in sides])
    filled = {}
    for side in sides:
        values = pl.concat([pl.Series([last[side]], dtype=pl.Float64), ticks[side]])
        values = values.fill_null(strategy="forward")
        filled[side], last[side] = values[1:].set(pl.Series(is_trade), None), values[-1]
    return filled
