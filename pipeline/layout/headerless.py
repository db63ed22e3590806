"""Names for columns that have none, from a vendor's entry or from the shape of the rows."""

import functools
import math
import re
from collections.abc import Callable, Collection, Sequence

from pipeline.errors import InputError
from pipeline.layout.vendors import (
    DATE_AND_TIME,
    EPOCH,
    NO_VENDOR,
    STAMP,
    TICKER,
    VENDORS,
    Vendor,
    numbers,
    the_only,
    vendor_named,
)

Rows = Sequence[Sequence[str | None]]

_TIME = rf"(?:{STAMP}|{EPOCH}(?:\.\d+)?)"
_STARTS = {"time": _TIME, "date time": DATE_AND_TIME, "instrument time": rf"{TICKER}\t{_TIME}"}
_WIDEST_SPREAD = 0.02


def is_numbered(names: Collection[str]) -> bool:
    """Whether columns have only the numbers that Polars or pandas give them."""
    return ("column_1" in names and "column_2" in names) or ("0" in names and "1" in names)


def new_names(names: Sequence[str], vendor: Vendor) -> dict[str, str]:
    """What a vendor calls each of these numbered columns.

    >>> new_names(["0", "1", "2", "3"], vendor_named("kraken-trades"))
    {'0': 'time', '1': 'price', '2': 'volume'}
    """
    numbered = [name for name in names if re.fullmatch(r"(?:column_)?\d+", name)]
    return dict(zip(numbered, vendor.names.split(), strict=False))


def vendor_of_rows(rows: Rows, file_name: str | None, chosen: str | None) -> Vendor:
    """The entry that most rows fit, or one that is made for their shape, or else NO_VENDOR.

    Without a `file_name`, the rows are a message's.
    """
    lines = ["\t".join((cell or "").strip() for cell in row).rstrip() for row in rows]
    vendor = vendor_named(chosen)
    if vendor.names:
        if not _most_fit(vendor.row, lines):
            raise InputError(f"its rows are not those of {vendor.name}, which has {vendor.names}")
        return vendor
    plain = _plain_layout(lines)
    # A time and two numbers may be a trade or a quote, and only the numbers can tell.
    if chosen or plain.names == "time bid ask":
        return plain
    fitting = [vendor for vendor in VENDORS if vendor.names and _most_fit(vendor.row, lines)]
    vendor = the_only([vendor for vendor in fitting if _is_marked(vendor, lines, file_name)])
    return plain if vendor is NO_VENDOR else vendor


def _most_fit(pattern: str, lines: Sequence[str]) -> bool:
    return sum(bool(re.fullmatch(pattern, line)) for line in lines) > len(lines) / 2


def _is_marked(vendor: Vendor, lines: Sequence[str], file_name: str | None) -> bool:
    """Whether rows of a shape that several vendors write show the mark of this one."""
    if file_name is None:  # one volume of 0 shows nothing
        return bool(vendor.volumes)
    if vendor.file_name and re.search(vendor.file_name, file_name):
        return True
    return any(re.search(r"[1-9][^\t]*$", line) for line in lines) in vendor.volumes


def _plain_layout(lines: Sequence[str]) -> Vendor:
    """After the time comes a price, a quote, a trade and its quote, or a bar."""
    for start, pattern in _STARTS.items():
        skipped = len(start.split())
        for count in {line.count("\t") + 1 - skipped for line in lines}:
            if count > 0 and _most_fit(pattern + numbers(count), lines):
                rows = [_numbers_in(line, skipped, count) for line in lines]
                prices = _names_of_prices(rows, count)
                if prices:
                    return _plain_vendor(f"{start} {prices}")
    return NO_VENDOR


@functools.cache
def _plain_vendor(names: str) -> Vendor:
    return Vendor("no header", names=names)


def _names_of_prices(rows: Sequence[Sequence[float]], count: int) -> str | None:
    def share(is_shape: Callable[..., bool], width: int) -> float:
        return sum(is_shape(*row[:width]) for row in rows) / len(rows) if count >= width else 0

    if len(rows) == 1 and count > 2:  # in one row, two volumes may pass for a low and a close
        return None
    if share(_is_bar, 4) > 0.9:
        return "open high low close volume" if count == 5 else "open high low close"
    if share(_is_trade_and_quote, 3) > 0.5:
        return "price bid ask size" if count == 4 else "price bid ask"
    if share(_is_quote, 2) > 0.5:
        return {3: "bid ask volume", 4: "bid ask bid_volume ask_volume"}.get(count, "bid ask")
    return "price" if count == 1 else None


def _numbers_in(line: str, skipped: int, count: int) -> list[float]:
    try:
        found = [float(cell.replace(",", ".")) for cell in line.split("\t")[skipped:]]
    except ValueError:
        found = []
    return found if len(found) == count else [math.nan] * count


def _is_quote(bid: float, ask: float) -> bool:
    return 0 < bid <= ask <= bid * (1 + _WIDEST_SPREAD)


def _is_trade_and_quote(price: float, bid: float, ask: float) -> bool:
    return _is_quote(bid, ask) and bid <= price <= ask


def _is_bar(first: float, high: float, low: float, last: float) -> bool:
    return low <= first <= high and low <= last <= high and high < 2 * low
