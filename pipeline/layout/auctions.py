"""What a tape says of its trading day: the calendar, and which trades are auctions."""

import functools
from collections.abc import Collection

import numpy as np

from pipeline.compiled import Array
from pipeline.layout.cells import Cells, text_of
from pipeline.layout.tape import condition_codes, has_taq_codes, read_sizes, tape_columns
from pipeline.layout.vendors import vendor_calendar
from pipeline.settings.input import InputSettings
from pipeline.settings.rules import RuleSettings
from pipeline.ticks.accepted import Marks
from pipeline.ticks.auctions import Print
from pipeline.ticks.records import FEED_CALENDARS, PRICE

_TAQ_AUCTIONS = frozenset("O56")  # opening, reopening and closing
_TAQ_REPEATS = frozenset("QM9")  # official open, official close and corrected close
_LARGEST_SIZE = 1e30  # a TICK holds no larger one


def mark_auctions(
    ticks: Array, names: Collection[str], cells: Cells, layout: InputSettings, rules: RuleSettings
) -> None:
    """Set `calendar` in TICK records, and `size` and `print` in those that are trades."""
    is_trade = ~np.isnan(ticks["values"][:, PRICE]) & ~ticks["is_bar"]
    if not (tape_columns(names, layout) and is_trade.any()):
        ticks["calendar"] = FEED_CALENDARS.index(vendor_calendar(tuple(names), layout.layout))
        return
    sizes, prints, ticks["calendar"] = read_marks(names, cells, len(ticks), layout, rules)
    ticks["size"] = np.where(is_trade & (np.abs(sizes) < _LARGEST_SIZE), np.abs(sizes), 0)
    ticks["print"] = is_trade * prints


def read_marks(
    names: Collection[str], cells: Cells, count: int, layout: InputSettings, rules: RuleSettings
) -> Marks:
    """What these columns say of each of `count` rows."""
    sizes = [cells(name) for name in tape_columns(names, layout).get("size", ())]
    calendar = FEED_CALENDARS.index(vendor_calendar(tuple(names), layout.layout))
    prints = _read_prints(names, cells, count, layout, rules)
    return Marks(read_sizes(sizes, count), prints, np.full(count, calendar, np.uint8))


def _read_prints(
    names: Collection[str], cells: Cells, count: int, layout: InputSettings, rules: RuleSettings
) -> Array:
    """The Print of each of `count` rows."""
    prints = np.zeros(count, np.uint8)
    for name in tape_columns(names, layout).get("conditions", ()):
        is_taq = rules.preset == "taq" or has_taq_codes("conditions", name, names, layout)
        auctions = _TAQ_AUCTIONS if is_taq else frozenset()
        if rules.auction_conditions is not None:
            auctions = frozenset(map(str, rules.auction_conditions))
        if auctions or is_taq:
            column = text_of(cells(name))
            prints[prints == Print.UNKNOWN] = Print.ORDINARY
            for cell in column.drop_nulls().unique():
                kind = _print_of(cell, auctions, is_taq)
                if kind != Print.ORDINARY:
                    prints[(column == cell).fill_null(False).to_numpy()] = kind
    return prints


@functools.lru_cache(4096)
def _print_of(cell: str, auctions: frozenset[str], is_taq: bool) -> Print:
    repeats = _TAQ_REPEATS if is_taq else frozenset()
    codes = condition_codes(cell.removesuffix(".0"), {*auctions, *repeats})
    if codes & auctions:
        return Print.AUCTION
    return Print.REPEAT if codes & repeats else Print.ORDINARY
