"""All that a tape says of its rows besides their prices, for the filter and for later stages."""

from collections.abc import Collection

import numpy as np

from pipeline.compiled import Array
from pipeline.layout.auctions import read_prints
from pipeline.layout.cells import Cells
from pipeline.layout.tape import mark_trades, read_sizes, tape_columns
from pipeline.layout.vendors import vendor_calendar
from pipeline.settings.input import InputSettings
from pipeline.settings.rules import RuleSettings
from pipeline.ticks.accepted import Marks
from pipeline.ticks.records import FEED_CALENDARS, PRICE

_LARGEST_SIZE = 1e30  # a TICK holds no larger one


def mark_ticks(
    ticks: Array, names: Collection[str], cells: Cells, layout: InputSettings, rules: RuleSettings
) -> None:
    """Set what these columns say in TICK records."""
    ticks["calendar"] = _calendar_code(names, layout)
    tape = tape_columns(names, layout)
    if not tape:
        return
    is_trade = ~np.isnan(ticks["values"][:, PRICE]) & ~ticks["is_bar"]
    needs_sizes = is_trade.any() or "trade_id" in tape  # a notice may correct just a size
    size_columns = tape.get("size", ()) if needs_sizes else ()
    sizes = read_sizes([cells(name) for name in size_columns], len(ticks))
    mark_trades(ticks, is_trade, sizes, names, cells, layout, rules)
    if is_trade.any():
        ticks["size"] = np.where(is_trade & (np.abs(sizes) < _LARGEST_SIZE), np.abs(sizes), 0)
        ticks["print"] = is_trade * read_prints(names, cells, len(ticks), layout, rules)


def read_marks(
    names: Collection[str], cells: Cells, count: int, layout: InputSettings, rules: RuleSettings
) -> Marks:
    """What these columns say of each of `count` verdicts."""
    sizes = [cells(name) for name in tape_columns(names, layout).get("size", ())]
    prints = read_prints(names, cells, count, layout, rules)
    calendars = np.full(count, _calendar_code(names, layout), np.uint8)
    return Marks(read_sizes(sizes, count), prints, calendars)


def _calendar_code(names: Collection[str], layout: InputSettings) -> int:
    return FEED_CALENDARS.index(vendor_calendar(tuple(names), layout.layout))
