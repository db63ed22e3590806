"""Working out a table's layout from its first rows, and saying what was assumed."""

import dataclasses
import math
from collections.abc import Iterator
from dataclasses import dataclass

import msgspec
import polars as pl

from pipeline.errors import InputError
from pipeline.files.options import ReadOptions
from pipeline.files.result_columns import holds_verdicts
from pipeline.files.spool import backwards
from pipeline.layout.clock import Batches, guess_clock
from pipeline.layout.columns import (
    FIELDS,
    VALUES,
    find_columns,
    given_names,
    match_columns,
)
from pipeline.layout.histdata import with_histdata_zone
from pipeline.layout.instruments import (
    Qualifier,
    find_loose_name,
    find_pair,
    find_qualifiers,
    find_root,
    refuse_hidden_instruments,
)
from pipeline.layout.layout import UNNAMED, TableLayout, with_vendor_names
from pipeline.layout.names import named
from pipeline.layout.notation import (
    Notation,
    are_whole,
    ends_with_best,
    find_exponent,
    guess_notation,
)
from pipeline.layout.numbers import guess_decimal_mark
from pipeline.layout.sides import find_side_column
from pipeline.layout.table import Table, with_constants, with_flattened
from pipeline.layout.time_columns import date_in_name, lacks_date
from pipeline.layout.vendors import HISTDATA, Vendor, recognise
from pipeline.settings.input import InputSettings
from pipeline.tape.fields import TAPE_FIELDS, tape_columns
from pipeline.ticks.prices import read_prices

SAMPLE_ROWS = 5000


@dataclass(frozen=True, eq=False)
class Guess:
    """A table, how to read it, and its first ticks."""

    table: Table
    layout: TableLayout
    sample: pl.DataFrame
    needs_zone: bool
    tape: dict[str, str]
    """The columns of a trade's size, conditions and the like, as found by their names."""

    @property
    def description(self) -> str:
        """What was assumed, in one line."""
        return _describe(self.table, self.layout, self.needs_zone, self.tape)

    def ticks(self) -> Iterator[pl.DataFrame]:
        """All the table's ticks, oldest first."""
        batches = self.table.batches()
        return self.layout.convert(backwards(batches) if self.layout.is_newest_first else batches)

    def with_layout(self, layout: TableLayout) -> "Guess":
        origin = {"origin": pl.lit(None, pl.String)} if layout.origin else {}
        return dataclasses.replace(self, layout=layout, sample=self.sample.with_columns(**origin))


def guess_layout(table: Table, settings: InputSettings, options: ReadOptions) -> Guess:
    """Guess what `settings` and `options` leave open. What is ambiguous is an error."""
    batches = table.batches()
    first = next(batches)
    if first.is_empty():
        first = next((batch for batch in batches if batch.height), first)
    sample = first.head(SAMPLE_ROWS).drop(name for name in first.columns if name.startswith("\0"))
    if holds_verdicts(sample.columns):  # whose fields have their own names by now
        given = given_names(settings).items()
        gone = [field for field, name in given if name and name not in sample.columns]
        settings = msgspec.structs.replace(settings, **dict.fromkeys(gone))
    vendor = recognise(sample, table.has_header, table.name)
    sample = with_vendor_names(sample, vendor)

    def whole() -> Iterator[pl.DataFrame]:
        return (with_vendor_names(batch, vendor) for batch in table.batches())

    if paths := _needed_paths(sample, settings):
        return guess_layout(with_flattened(table, paths), settings, options)
    columns = match_columns(table.name, sample, given_names(settings))
    if lacks_date(columns, sample, settings.time) and (date := date_in_name(table.name)):
        dated = with_constants(table, {"date": date})
        remarks = (*table.remarks, "the date from the file's name")
        return guess_layout(dataclasses.replace(dated, remarks=remarks), settings, options)
    clock = guess_clock(table.name, columns, sample, whole, settings, options.time_format)
    if vendor.name == HISTDATA and clock.zone is None:
        clock = with_histdata_zone(clock, whole())
    columns = {field: columns[field] for field in (*FIELDS[1:], *TAPE_FIELDS) if field in columns}
    prices = [sample[columns[field]] for field in VALUES if field in columns]
    notation = _notation(
        table, prices, vendor, options.decimal_mark or settings.decimal_mark, options
    )
    if options.price_unit is None and notation == Notation() and are_whole(prices):
        notation = Notation(exponent=find_exponent(sample))
    if notation.has_levels:
        sides = {columns[side]: side for side in ("bid", "ask") if side in columns}
        best_last = (name for name, side in sides.items() if ends_with_best(sample[name], side))
        notation = dataclasses.replace(notation, best_last=tuple(best_last))
    qualifiers = _qualifiers(table.name, sample, columns, settings.instrument)
    is_one_price = columns.keys() & VALUES == {"price"}
    layout = TableLayout(
        columns,
        clock,
        vendor,
        options.instrument or UNNAMED,
        notation,
        find_side_column(sample)
        if is_one_price and "" not in (settings.bid, settings.ask)
        else None,
        trims_names=table.separator is not None,
        qualifiers=qualifiers,
        sizes=tuple(_size_types(sample, columns, settings, notation, whole))
        if table.separator
        else (),
        side_sizes=tuple(_side_sizes(sample.columns, columns)),
    )

    ticks = next(layout.convert([first.head(SAMPLE_ROWS)]))
    written = [column.drop_nulls() for column in prices if column.count()]
    if written and not any(ticks[field].count() for field in VALUES if field in ticks.columns):
        raise InputError(
            f"{table.name}: {written[0].name} holds no prices, but {str(written[0][0])[:40]!r}; "
            "check --column and --decimal-mark"
        )
    is_unnamed = "instrument" not in columns and settings.instrument is options.instrument is None
    if is_unnamed and (name := find_loose_name(ticks)):
        layout = dataclasses.replace(layout, columns=columns | {"instrument": name})
        ticks = next(layout.convert([first.head(SAMPLE_ROWS)]))
    if is_unnamed and "instrument" not in layout.columns:
        refuse_hidden_instruments(table.name, ticks)
    is_newest_first = options.order == "newest-first" if options.order else _runs_backwards(ticks)
    layout = dataclasses.replace(layout, is_newest_first=is_newest_first)
    tape = tape_columns(ticks.columns, settings) if "price" in ticks else {}
    renamed = {field: names[0] for field, names in tape.items() if names[0] != field}
    return Guess(table, layout, ticks, bool(clock.read(sample)[1].any()), renamed)


def _needed_paths(sample: pl.DataFrame, settings: InputSettings) -> list[str]:
    """The fields of nested columns, as in `quote.bid`, if the plain columns make no tick."""
    paths = [
        path
        for column in sample.select(pl.selectors.struct())
        for field in column.struct.fields
        if "." not in column.name + field and (path := f"{column.name}.{field}") not in sample
    ]
    try:
        if paths:
            match_columns("", sample.drop(pl.selectors.struct()), given_names(settings))
    except InputError:
        return paths
    return []


def _notation(
    table: Table, prices: list[pl.Series], vendor: Vendor, mark: str | None, options: ReadOptions
) -> Notation:
    divisor = vendor.divisor if vendor.divisor and are_whole(prices) else None
    if options.price_unit is not None:
        if not 0 < options.price_unit < math.inf:
            raise InputError(f"--price-unit is {options.price_unit}; give one like 1e-9")
        divisor = float(f"{1 / options.price_unit:.15g}")
    is_given, plain = mark is not None, [each for each in prices if not _holds_lists(each)]
    mark = mark or guess_decimal_mark(table.name, plain, table.separator)
    return guess_notation(prices, mark, is_given, divisor)


def _holds_lists(column: pl.Series) -> bool:
    return column.dtype == pl.String and column.str.starts_with("[").any()


def _qualifiers(
    where: str, sample: pl.DataFrame, columns: dict[str, str], given: str | None
) -> tuple[Qualifier, ...]:
    """What is added to the instrument's name. A pair of currencies also enters `columns`."""
    if given is not None:
        names = find_columns(where, "instrument", given, sample.columns) if given else []
        return tuple(Qualifier(name, ".") for name in names[1:])
    if "instrument" not in columns and (pair := find_pair(sample, list(columns.values()))):
        columns["instrument"] = pair[0]
        return Qualifier(pair[1], "/"), *find_qualifiers(sample, columns)
    if "instrument" not in columns and (root := find_root(sample, list(columns.values()))):
        columns["instrument"] = root
    return find_qualifiers(sample, columns)


def _size_types(
    sample: pl.DataFrame,
    columns: dict[str, str],
    settings: InputSettings,
    notation: Notation,
    whole: Batches,
) -> Iterator[tuple[str, pl.DataType]]:
    """Sizes are integers if all in the file are, which takes a look at all of it."""
    free = [name for name in sample.columns if name not in columns.values()]
    found = [columns["size"]] if "size" in columns else tape_columns(free, settings).get("size", ())
    for name in found[:1]:
        if read_prices(sample[name], notation.decimal_mark).count() >= sample[name].count() / 2:
            has_mark = rf"[{notation.decimal_mark}]\d|\d[eE]|\d{{19}}"
            is_whole = not any(batch[name].str.contains(has_mark).any() for batch in whole())
            yield name, pl.Int64() if is_whole else pl.Float64()


def _side_sizes(names: list[str], columns: dict[str, str]) -> Iterator[tuple[str, str]]:
    for side, words in (("bid", "bids?"), ("ask", "asks?|ofr|offer")):
        size = named(names, f"(?:best)?(?:{words})(?:size?|sz|qty|quantity|vol(?:ume)?|amount)0*1?")
        if side in columns and size:
            yield side, size


def _runs_backwards(ticks: pl.DataFrame) -> bool:
    steps = ticks.select(pl.col("time").to_physical().diff().over("instrument").sign()).to_series()
    back, forward = (steps == -1).sum(), (steps == 1).sum()
    return back > max(4 * forward, 1)


def _describe(table: Table, layout: TableLayout, needs_zone: bool, tape: dict[str, str]) -> str:
    clock = layout.clock
    remarks = [*table.remarks, layout.vendor.name]
    remarks += layout.notation.remarks()
    remarks += ["newest first"] * layout.is_newest_first
    fields = {"time": "+".join(clock.columns.names)} | layout.columns
    if layout.qualifiers:
        added = (qualifier.column for qualifier in layout.qualifiers)
        fields["instrument"] = "+".join(filter(None, [fields.get("instrument"), *added]))
    found = [field if name == field else f"{field}={name!r}" for field, name in fields.items()]
    found += [f"{field}={name!r}" for field, name in tape.items() if field not in fields]
    found += [f"bid, ask or trade by {layout.side!r}"] * (layout.side is not None)
    found += [f"instrument {layout.instrument!r}"] * ("instrument" not in fields)
    found += [f"origin {layout.origin!r}"] * bool(layout.origin)
    zone = "in UTC or with their offsets"
    if needs_zone:
        zone = f"in {clock.zone or 'UTC (assumed; else give --time-zone)'}"
        zone += f" less {clock.lag // (3600 * 10**9)} hours" * bool(clock.lag)
    times = f"times as {clock.format} {zone}" if clock.format else f"times {zone}"
    return "; ".join(filter(None, [", ".join(filter(None, remarks)), ", ".join(found), times]))
