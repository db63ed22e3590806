"""Working out how to read a table from its names and its first rows."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import PurePath
from typing import NamedTuple

import msgspec
import polars as pl

from pipeline.errors import InputError
from pipeline.files.options import ReadOptions
from pipeline.files.order import find_order
from pipeline.files.result_columns import holds_verdicts
from pipeline.files.tick_table import TickTable
from pipeline.layout.cells import text_of
from pipeline.layout.columns import VALUES, given_names, joined_names
from pipeline.layout.evidence.instruments import (
    find_loose_name,
    refuse_hidden_instruments,
    settle_instruments,
)
from pipeline.layout.evidence.prices import find_side_column, settle_notation
from pipeline.layout.evidence.times import lacks_date, only_column_of_times, settle_clock
from pipeline.layout.headerless import is_numbered, new_names, vendor_of_rows
from pipeline.layout.layout import UNNAMED, Layout, find_layout
from pipeline.layout.names import simplify
from pipeline.layout.table import Change, Table, as_text, flatten
from pipeline.layout.tape import tape_columns
from pipeline.layout.vendors import Vendor, vendor_of_header
from pipeline.settings.input import InputSettings
from pipeline.ticks.prices import read_prices

SAMPLE_ROWS = 5000
_ROWS_FOR_VENDOR = 200


class Survey(NamedTuple):
    """How a table is read, and its first ticks."""

    source: TickTable
    sample: pl.DataFrame
    has_local_times: bool
    """Whether some times name no zone."""


def survey_table(table: Table, settings: InputSettings, options: ReadOptions) -> Survey:
    """Find what `settings` and `options` leave open. What is ambiguous is an error."""
    try:
        return _survey(_Sampled.of(table), settings, options)
    except InputError as error:
        is_placed = str(error).startswith(table.name)
        raise InputError(str(error) if is_placed else f"{table.name}: {error}") from None


class _Sampled(NamedTuple):
    """A table and its first rows, which change together."""

    table: Table
    rows: pl.DataFrame

    @classmethod
    def of(cls, table: Table) -> "_Sampled":
        batches = table.batches()
        first = next(batches)
        if first.is_empty():
            first = next((batch for batch in batches if batch.height), first)
        return cls(table, first.head(SAMPLE_ROWS))

    @property
    def sample(self) -> pl.DataFrame:
        """The rows, less the columns that the readers add."""
        return self.rows.drop(name for name in self.rows.columns if name.startswith("\0"))

    def changed(self, change: Change, remark: str = "") -> "_Sampled":
        return _Sampled(self.table.changed(change, remark), change(self.rows))


def _survey(sampled: _Sampled, settings: InputSettings, options: ReadOptions) -> Survey:
    if holds_verdicts(sampled.rows.columns):
        settings = _for_results(settings, sampled.rows.columns)
    sampled, vendor = _with_vendor(_with_nested_fields(sampled, settings), settings)
    settings = _with_exact_names(settings, sampled.sample.columns)
    layout = _named_layout(sampled.sample, settings, vendor)
    assert layout.clock is not None
    date = _date_in_name(sampled.table.name)
    if date and lacks_date(layout.clock, sampled.sample):
        remark = "the date from the file's name"
        sampled = sampled.changed(lambda batch: batch.with_columns(date=pl.lit(date)), remark)
        layout = _named_layout(sampled.sample, settings, vendor)

    table, sample = sampled.table, sampled.sample
    free = [name for name in sample.columns if name not in layout.columns.values()]
    sizes = tape_columns(sample.columns if "size" in layout.columns else free, settings).get(
        "size", ()
    )
    layout = replace(
        layout,
        clock=settle_clock(layout, sample, table.batches, settings),
        notation=settle_notation(layout, sample, table.separator),
        side=find_side_column(layout, sample, sizes),
    )
    if settings.instrument is None:
        layout = settle_instruments(layout, sample)
    source = TickTable(
        table,
        layout,
        instrument=options.instrument or _instrument_in_name(table.name, vendor),
        origin="" if vendor.fields.get("origin") == "" or settings.origin == "" else None,
        sizes=dict(_size_types(table, sample, sizes[:1], layout)),
    )

    ticks = next(source.convert([sampled.rows]))
    _require_prices(layout, sample)
    if "instrument" not in layout.columns and settings.instrument is options.instrument is None:
        name = find_loose_name(ticks)
        if name:
            columns = {**layout.columns, "instrument": name}
            source = replace(source, layout=replace(layout, columns=columns))
            ticks = next(source.convert([sampled.rows]))
        else:
            refuse_hidden_instruments(ticks)
    source = replace(source, order=options.order or find_order(ticks))
    return Survey(source, ticks, bool(source.clock.as_shown(sample.get_column)[1].any()))


def _for_results(settings: InputSettings, names: Sequence[str]) -> InputSettings:
    """Results have the fields under their own names, and their prices in their own unit."""
    gone = [field for field, name in given_names(settings).items() if name and name not in names]
    cleared = dict.fromkeys([*gone, "price_unit", "time_format"])
    prices = {field: field if field in names else "" for field in VALUES}
    return msgspec.structs.replace(settings, layout="none", **(cleared | prices))


def _with_nested_fields(sampled: _Sampled, settings: InputSettings) -> _Sampled:
    """Add the fields of nested columns, as in `quote.bid`, if the tick has any of its own there."""
    names = sampled.sample.columns
    paths = [path for column in sampled.sample for path in _paths(column) if path not in names]
    nested = sampled.sample.select(pl.selectors.struct()).columns
    plain = [name for name in names if name not in nested]
    if not paths or set(paths).isdisjoint(find_layout([*plain, *paths], settings).names):
        return sampled
    return sampled.changed(lambda batch: flatten(batch, paths))


def _paths(column: pl.Series) -> Iterator[str]:
    if column.dtype == pl.Struct:
        for inner in column.struct.unnest():
            for path in list(_paths(inner)) or [inner.name]:
                yield f"{column.name}.{path}"


def _with_vendor(sampled: _Sampled, settings: InputSettings) -> tuple[_Sampled, Vendor]:
    """The table's vendor, and the table with that vendor's names and without its trailer."""
    table, sample = sampled.table, sampled.sample
    if not table.has_header or (is_numbered(sample.columns) and not settings.time):
        rows = pl.DataFrame(map(as_text, sample.head(_ROWS_FOR_VENDOR))).rows()
        vendor = vendor_of_rows(rows, PurePath(table.name).name, settings.layout)
        names = new_names(sample.columns, vendor)
        return sampled.changed(lambda batch: batch.rename(names)), vendor
    vendor = vendor_of_header(sample.columns, settings.layout)
    if vendor.trailer and sample.dtypes[0] == pl.String:
        is_tick = pl.col(sample.columns[0]).ne_missing(vendor.trailer)
        sampled = sampled.changed(lambda batch: batch.filter(is_tick))
    return sampled, vendor


def _with_exact_names(settings: InputSettings, names: Sequence[str]) -> InputSettings:
    """The user may give a column by its number, or in another letter case."""
    exact = {
        field: "+".join(_exact(field, part, names) for part in joined_names(field, given, names))
        for field, given in given_names(settings).items()
        if given
    }
    return msgspec.structs.replace(settings, **exact)


def _exact(field: str, wanted: str, names: Sequence[str]) -> str:
    if wanted in names:
        return wanted
    if wanted.isdecimal() and 1 <= int(wanted[:9]) <= len(names):
        return names[int(wanted) - 1]
    for name in names:
        if simplify(name) == simplify(wanted):
            return name
    raise _not_found(repr(wanted), names, f"--column {field}=NAME")


def _named_layout(sample: pl.DataFrame, settings: InputSettings, vendor: Vendor) -> Layout:
    """The layout that the names give. It must have a time and a price."""
    names = sample.columns
    layout = find_layout(names, settings, vendor, sample)
    if layout.clock is None:
        time = only_column_of_times(sample)
        if time is None:
            raise _not_found("the time", names, "--column time=NAME")
        layout = find_layout(names, msgspec.structs.replace(settings, time=time), vendor, sample)
    if not layout.price_fields:
        flags = "--column price=NAME, or --column bid=NAME --column ask=NAME"
        raise _not_found("the prices", names, flags)
    for field in layout.price_fields:
        if getattr(settings, field) is None:
            _refuse_second_column(field, layout.columns[field], names)
    return layout


def _not_found(what: str, names: Sequence[str], flags: str) -> InputError:
    listed = ", ".join(repr(name[:40]) for name in names[:30])
    if len(names) > 30:
        listed += ", ..."
    return InputError(
        f"cannot find {what} among the columns {listed}; "
        f"give its name or number with {flags} (or in the [input] settings)"
    )


def _refuse_second_column(field: str, name: str, names: Sequence[str]) -> None:
    """A header's second `bid` has been given its column's number, as in `bid_5`."""
    first = names.index(name) + 1
    for number, other in enumerate(names[first:], first + 1):
        if other == f"{name}_{number}":
            raise InputError(
                f"columns {first} and {number} are both named {name!r}; "
                f"choose one by its number, as with --column {field}={first}"
            )


def _require_prices(layout: Layout, sample: pl.DataFrame) -> None:
    written = layout.written_prices(sample.get_column)
    texts = [text_of(sample[layout.columns[field]]).drop_nulls() for field in written]
    filled = [column for column in texts if len(column)]
    if filled and all(pl.Series(prices).is_nan().all() for prices in written.values()):
        raise InputError(
            f"{filled[0].name} holds no prices, but {filled[0][0][:40]!r}; "
            "check --column and --decimal-mark"
        )


def _date_in_name(path: str) -> str | None:
    """The date in a file's name, if there is just one.

    >>> _date_in_name("taq/EQY_US_ALL_TRADE_20240315.gz"), _date_in_name("2024-03-01_2024-03-15")
    ('2024-03-15', None)
    """
    pattern = r"(?<!\d)((?:19|20)\d\d)[-_.]?(0[1-9]|1[0-2])[-_.]?([0-3]\d)(?!\d)"
    dates = set(re.findall(pattern, PurePath(path).name))
    return "-".join(dates.pop()) if len(dates) == 1 else None


def _instrument_in_name(path: str, vendor: Vendor) -> str:
    found = re.search(vendor.file_name, PurePath(path).name)
    return found.groupdict().get("instrument", UNNAMED) if found else UNNAMED


def _size_types(
    table: Table, sample: pl.DataFrame, names: Sequence[str], layout: Layout
) -> Iterator[tuple[str, pl.DataType]]:
    """Sizes in delimited text are integers if all in the file are, which takes a look at all."""
    mark = layout.notation.decimal_mark
    for name in names if table.separator else ():
        if read_prices(sample[name], mark).count() >= sample[name].count() / 2:
            has_mark = rf"[{mark}]\d|\d[eE]|\d{{19}}"
            is_whole = not any(rows[name].str.contains(has_mark).any() for rows in table.batches())
            yield name, pl.Int64() if is_whole else pl.Float64()
