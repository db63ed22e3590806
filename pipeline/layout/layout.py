"""A `Layout` says which field is what, in which unit and zone, for files, frames and Kafka alike.

It is found from the names of the fields: a vendor's entry comes before the usual names, and the
user's settings override both. Each value is then read on its own, so it means the same in any
batch. What only many rows can show of a table is added in `evidence/`.
"""

import functools
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import polars as pl

from pipeline.errors import InputError
from pipeline.layout.cells import Cells, numbers_of, text_of
from pipeline.layout.clock import Clock, find_zone_column, zone_in_name
from pipeline.layout.columns import VALUES, given_names, joined_names, match_columns
from pipeline.layout.instruments import Qualifier, find_qualifiers, find_stand_in
from pipeline.layout.names import named
from pipeline.layout.notation import Notation, divisor_in_name
from pipeline.layout.sides import LastQuotes, side_columns, split_sides
from pipeline.layout.time_columns import TimeColumns, given_time_columns, time_columns_named
from pipeline.layout.vendors import Vendor, column_for, vendor_of_header
from pipeline.settings.input import InputSettings
from pipeline.ticks.prices import Prices
from pipeline.ticks.records import QUOTE_LANES
from pipeline.ticks.zones import LocalClocks

UNNAMED = "unnamed"
"""The instrument of a row that names none."""

UNREADABLE = "unreadable"
"""The column that quotes what could not be read in a row, so that nothing is lost."""


@dataclass(frozen=True, eq=False)
class Layout:
    """All that is needed to read the ticks of a table, or of messages with the same fields."""

    vendor: Vendor
    columns: Mapping[str, str]
    """The column of each field but the time."""

    clock: Clock | None
    notation: Notation = field(default_factory=Notation)
    qualifiers: tuple[Qualifier, ...] = ()
    """What is added to the instrument's name."""

    side: str | None = None
    """The column that says whether a row's price is a bid, an ask or a trade."""

    possible_sides: tuple[str, ...] = ()
    """The columns that could be that one by their names. Only their values can tell."""

    event: str | None = None
    """The column that says which rows' prices are those of trades, as the vendor defines it."""

    @property
    def price_fields(self) -> tuple[str, ...]:
        """The prices that the ticks have."""
        if self.side:
            return tuple(QUOTE_LANES)
        return tuple(field for field in VALUES if field in self.columns)

    @functools.cached_property
    def names(self) -> tuple[str, ...]:
        """Every column that may be read."""
        found = [*self.columns.values(), *self.possible_sides, self.event]
        found += [qualifier.column for qualifier in self.qualifiers]
        if self.clock:
            found += [*self.clock.columns.names, self.clock.zone_column]
        return tuple(filter(None, found))

    def written_prices(self, cells: Cells) -> dict[str, Prices]:
        """The number in each price's column, or NaN."""
        fields = (field for field in VALUES if field in self.columns)
        return {field: self.notation.read(cells, self.columns[field], field) for field in fields}

    def prices(
        self, cells: Cells, written: Mapping[str, Prices] | None = None
    ) -> dict[str, Prices]:
        """Each of the `price_fields`, with NaN in the rows that lack it."""
        prices = dict(written or self.written_prices(cells))
        for side in ("bid", "ask"):
            if f"{side}_size" in self.columns and side in prices and not prices[side].all():
                sizes = numbers_of(cells(self.columns[f"{side}_size"])).fill_null(0).to_numpy()
                prices[side] = np.where((prices[side] == 0) & (sizes == 0), np.nan, prices[side])
        if self.event and self.vendor.trades:
            is_trade = text_of(cells(self.event)).is_in(list(self.vendor.trades[1]))
            prices["price"] = np.where(
                is_trade.fill_null(False).to_numpy(), prices["price"], np.nan
            )
        if self.side:
            prices = split_sides(prices["price"], cells(self.side), self.side)
        return prices


@dataclass(frozen=True)
class FeedMemory:
    """What reading a tick must know of its instrument's earlier ones."""

    clocks: LocalClocks = field(default_factory=LocalClocks)
    quotes: LastQuotes = field(default_factory=LastQuotes)


def find_layout(
    names: Collection[str],
    settings: InputSettings,
    vendor: Vendor | None = None,
    sample: pl.DataFrame | None = None,
) -> Layout:
    """The layout that these names and settings give. Give the `vendor` if rows have told it.

    >>> layout = find_layout(["ts", "sym", "px", "exchange"], InputSettings())
    >>> layout.clock.columns.names, layout.columns
    (('ts',), {'instrument': 'sym', 'price': 'px', 'origin': 'exchange'})
    """
    if vendor is None:
        vendor = vendor_of_header(names, settings.layout)
    if vendor.refusal:
        raise InputError(f"it has the layout {vendor.name}: {vendor.refusal}")
    given = vendor.columns(names) | given_names(settings)
    columns = match_columns(names, given)
    time, date = columns.pop("time", None), columns.pop("date", None)
    free = [name for name in names if name not in columns.values()]

    time_columns = None
    parts = joined_names("time", settings.time or "", names)
    if len(parts) > 1 and all(part in names for part in parts):
        time_columns = given_time_columns(parts, sample)
    elif time or "time" not in given:
        time_columns = time_columns_named(time, date, free)
    if time_columns and len(parts) == 1 and not _takes_fraction(time_columns, settings, sample):
        time_columns = replace(time_columns, fraction=None)
    clock = None
    if time_columns:
        clock = make_clock(time_columns, free, settings, vendor)

    qualifiers = _qualifiers(columns, free, settings.instrument)
    is_one_price = columns.keys() & VALUES == {"price"} and "" not in (settings.bid, settings.ask)
    return Layout(
        vendor,
        columns,
        clock,
        _notation(columns, settings, vendor),
        qualifiers,
        possible_sides=side_columns(free) if is_one_price and not vendor.name else (),
        event=column_for(vendor.trades[0], names) if vendor.trades and "price" in columns else None,
    )


def make_clock(
    columns: TimeColumns,
    names: Collection[str],
    settings: InputSettings,
    vendor: Vendor,
) -> Clock:
    """The zone is the user's, or that in the time's name, or a column's, or else the vendor's."""
    if vendor.clock_digits or vendor.clock_unit:  # whose times lack a date, unless one is added
        columns = replace(
            columns,
            clock=columns.clock or columns.names[:1],
            digits=vendor.clock_digits,
            count_unit=vendor.clock_unit,
        )
    stated = settings.time_zone or next(filter(None, map(zone_in_name, columns.names)), None)
    return Clock(
        columns,
        settings.time_format,
        settings.time_unit,
        zone=stated or vendor.zone,
        zone_column=None if stated else find_zone_column(names),
        is_month_first=vendor.is_month_first,
        may_be_compact=not (settings.time_format or settings.time_unit),
    )


def _takes_fraction(
    columns: TimeColumns, settings: InputSettings, sample: pl.DataFrame | None
) -> bool:
    """Beside a whole time, a field that is just called `ms` may as well be a latency."""
    is_bare = columns.fraction and named([columns.fraction[0]], "[mun]s") and not columns.clock
    return not settings.time and not (is_bare and sample is None)


def _qualifiers(
    columns: dict[str, str], free: Collection[str], given: str | None
) -> tuple[Qualifier, ...]:
    """Also puts a currency or a root in `columns`, if that is all there is for an instrument."""
    if given is not None:
        parts = given.split("+")[1:] if given != columns.get("instrument") else []
        return tuple(Qualifier(name, ".") for name in parts if name in free)
    pair: tuple[Qualifier, ...] = ()
    if "instrument" not in columns:
        stand_in, pair = find_stand_in(free)
        if stand_in is None:
            return ()
        columns["instrument"] = stand_in
    return pair + find_qualifiers(free)


def _notation(columns: Mapping[str, str], settings: InputSettings, vendor: Vendor) -> Notation:
    """An apostrophe means 32nds, unless the user gave a decimal mark."""
    notation = Notation(
        settings.decimal_mark,
        denominator=0 if settings.decimal_mark else None,
        placeholders=vendor.placeholders,
    )
    if settings.price_unit is not None:
        return replace(notation, divisor=float(f"{1 / settings.price_unit:.15g}"))
    first = next((columns[field] for field in VALUES if field in columns), "")
    divisor = vendor.divisor if vendor.divisor != 1 else divisor_in_name(first)
    return replace(notation, divisor=divisor, divides_only_whole=True)
