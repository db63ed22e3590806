"""What a table's columns mean, and turning its rows into ticks under the default names."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl

from pipeline.files.clock import Clock, Folds
from pipeline.files.columns import FIELDS, VALUES
from pipeline.files.numbers import ABSENT, read_prices
from pipeline.files.table import BROKEN, LINE, as_text, free_name
from pipeline.files.vendors import Vendor
from pipeline.ticks.times import as_datetimes

UNNAMED = "unnamed"
"""The instrument of a row that names none."""

UNREADABLE = "unreadable"
"""The column that quotes what could not be read in a row, so that nothing is lost."""

SIDES = {"bid": "bid", "ask": "ask", "offer": "ask", "trade": "price", "last": "price"}
"""What a column may call the kind of its row's one price."""


@dataclass(frozen=True)
class Layout:
    """All that is needed to read one table's ticks."""

    columns: dict[str, str]
    """The column of each field but the time."""

    clock: Clock
    vendor: Vendor
    instrument: str = UNNAMED
    decimal_mark: str = "."
    side: str | None = None
    """The column that says whether a row's price is a bid, an ask or a trade."""

    is_newest_first: bool = False
    trims_names: bool = False
    """Whether spaces round an instrument or an origin are only padding, as in delimited text."""

    def convert(self, batches: Iterable[pl.DataFrame]) -> Iterator[pl.DataFrame]:
        """Turn batches of the table, oldest first, into ticks. No row is dropped."""
        folds: Folds = {}
        last_quote: dict[str, float | None] = {"bid": None, "ask": None}
        for batch in batches:
            batch = with_vendor_names(batch, self.vendor)
            instruments = self.instruments(batch)
            times = as_datetimes(self.clock.read_utc(batch, instruments, folds))
            ticks = {"time": times, "instrument": instruments}
            for field in (field for field in VALUES if field in self.columns):
                ticks[field] = read_prices(batch[self.columns[field]], self.decimal_mark)
            unreadable = self._unreadable(batch, ticks)
            if self.side is not None:
                ticks |= _split_sides(ticks.pop("price"), batch[self.side])
            if self.vendor.omits_unchanged_side:
                ticks |= _fill_sides(ticks, last_quote)
            if "origin" in self.columns:
                ticks["origin"] = self._names(batch, "origin")
            yield pl.DataFrame(ticks | self._other_columns(batch) | {UNREADABLE: unreadable})

    def instruments(self, batch: pl.DataFrame) -> pl.Series:
        """Each row's instrument."""
        if "instrument" not in self.columns:
            return pl.repeat(self.instrument, batch.height, dtype=pl.String, eager=True)
        return self._names(batch, "instrument").fill_null(self.instrument)

    def _names(self, batch: pl.DataFrame, field: str) -> pl.Series:
        names = as_text(batch[self.columns[field]])
        return names.str.strip_chars() if self.trims_names else names

    def _other_columns(self, batch: pl.DataFrame) -> dict[str, pl.Series]:
        used = {*self.columns.values(), *self.clock.columns, LINE, BROKEN, UNREADABLE}
        return {
            free_name(name, batch.columns) if name in FIELDS else name: batch[name]
            for name in batch.columns
            if name not in used
        }

    def _unreadable(self, batch: pl.DataFrame, ticks: dict[str, pl.Series]) -> pl.Series:
        """For each row, its place and the text of every cell that was not understood."""
        earlier = as_text(batch.get_column(UNREADABLE, default=pl.Series([None]).clear(len(batch))))
        faults = [pl.lit(batch[BROKEN])] if BROKEN in batch.columns else []
        for field, values in ticks.items():
            if field != "instrument" and values.has_nulls():
                cells = self.clock.cells(batch) if field == "time" else batch[self.columns[field]]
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


def _split_sides(prices: pl.Series, sides: pl.Series) -> dict[str, pl.Series]:
    fields = as_text(sides).str.strip_chars().str.to_lowercase()
    fields = fields.replace_strict(SIDES, default="price", return_dtype=pl.String)
    return {field: prices.set(fields != field, None) for field in ("bid", "ask", "price")}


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
