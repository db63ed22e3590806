"""Working out a table's layout from its first rows, and saying what was assumed."""

import dataclasses
from dataclasses import dataclass

import numpy as np
import polars as pl

from pipeline.errors import InputError
from pipeline.files.clock import guess_clock
from pipeline.files.columns import FIELDS, VALUES, given_names, match_columns, simplify
from pipeline.files.layout import SIDES, UNNAMED, Layout, with_vendor_names
from pipeline.files.numbers import guess_decimal_mark
from pipeline.files.options import ReadOptions
from pipeline.files.table import BROKEN, LINE, Table, as_text
from pipeline.files.vendors import recognise
from pipeline.settings.input import InputSettings

SAMPLE_ROWS = 5000
_SIDE_NAMES = ("side", "type", "ticktype", "quotetype", "event", "eventtype", "kind", "field")


@dataclass(frozen=True)
class Guess:
    """A table, how to read it, and its first ticks."""

    table: Table
    layout: Layout
    sample: pl.DataFrame
    description: str


def guess_layout(table: Table, settings: InputSettings, options: ReadOptions) -> Guess:
    """Guess what `settings` and `options` leave open. What is ambiguous is an error."""
    batches = table.batches()
    first = next(batches)
    if first.is_empty():
        first = next((batch for batch in batches if batch.height), first)
    sample = first.head(SAMPLE_ROWS).drop(LINE, BROKEN, strict=False)
    vendor = recognise(sample, table.has_header)
    sample = with_vendor_names(sample, vendor)

    columns = match_columns(table.name, sample.columns, given_names(settings))
    whole = (with_vendor_names(batch, vendor) for batch in table.batches())
    clock = guess_clock(table.name, columns, sample, whole, settings, options.time_format)
    clock = dataclasses.replace(clock, zone=clock.zone or vendor.zone)
    columns = {field: columns[field] for field in FIELDS[1:] if field in columns}
    prices = [sample[columns[field]] for field in VALUES if field in columns]
    mark = options.decimal_mark or guess_decimal_mark(table.name, prices, table.separator)
    side = _side_column(sample) if columns.keys() & VALUES == {"price"} else None
    instrument, is_delimited = options.instrument or UNNAMED, table.separator is not None
    layout = Layout(columns, clock, vendor, instrument, mark, side, trims_names=is_delimited)

    ticks = next(layout.convert([sample]))
    written = [column.drop_nulls() for column in prices if column.count()]
    if written and not any(ticks[field].count() for field in VALUES if field in ticks.columns):
        raise InputError(
            f"{table.name}: {written[0].name} holds no prices, but {str(written[0][0])[:40]!r}; "
            "check --column and --decimal-mark"
        )
    is_newest_first = options.order == "newest-first" if options.order else _runs_backwards(ticks)
    layout = dataclasses.replace(layout, is_newest_first=is_newest_first)
    return Guess(table, layout, ticks, _describe(table, layout, clock.read(sample)[1].any()))


def _side_column(sample: pl.DataFrame) -> str | None:
    for name in (name for name in sample.columns if simplify(name) in _SIDE_NAMES):
        sides = as_text(sample[name]).str.strip_chars().str.to_lowercase()
        quotes = sides.is_in([word for word, field in SIDES.items() if field != "price"])
        if quotes.any() and sides.is_in(list(SIDES)).sum() > len(sides) / 2:
            return name
    return None


def _runs_backwards(ticks: pl.DataFrame) -> bool:
    steps = ticks.select(pl.col("time").to_physical().diff().over("instrument").sign()).to_series()
    back, forward = (steps == -1).sum(), (steps == 1).sum()
    return back > max(4 * forward, 1)


def _describe(table: Table, layout: Layout, needs_zone: np.bool_) -> str:
    clock = layout.clock
    remarks = [*table.remarks, layout.vendor.name]
    remarks += ["decimal commas"] * (layout.decimal_mark == ",")
    remarks += ["newest first"] * layout.is_newest_first
    fields = {"time": "+".join(clock.columns)} | layout.columns
    named = [field if name == field else f"{field}={name!r}" for field, name in fields.items()]
    named += [f"bid, ask or trade by {layout.side!r}"] * (layout.side is not None)
    named += [f"instrument {layout.instrument!r}"] * ("instrument" not in fields)
    zone = "in UTC or with their offsets"
    if needs_zone:
        zone = f"in {clock.zone or 'UTC (assumed; else give --time-zone)'}"
    times = f"times as {clock.format} {zone}" if clock.format else f"times {zone}"
    return "; ".join(filter(None, [", ".join(filter(None, remarks)), ", ".join(named), times]))
