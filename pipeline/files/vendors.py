"""The layouts of data vendors whose files do not explain themselves."""

import re
from dataclasses import dataclass

import polars as pl


@dataclass(frozen=True)
class Vendor:
    """A layout, known by the shape of a row or by its header."""

    name: str
    pattern: str
    """Matches the header, or without one a row, with its cells joined by tabs."""

    names: str = ""
    """The names of the first columns of a file without a header."""

    zone: str | None = None
    omits_unchanged_side: bool = False


_NUMBER = r"-?\d+(?:[.,]\d+)?(?:[eE][-+]?\d+)?"
_EPOCH = r"\d{10}(?:\d{3}){0,3}"
_STAMP = r"\d[\d./-]{7,9}[T ]\d[^\t]+"
_DATE_AND_TIME = r"\d[\d./-]{7,9}\t\d\d?:\d\d[^\t]*"
_PAIR = r"[A-Za-z][\w/.-]*"


def _numbers(count: int) -> str:
    return rf"(?:\t{_NUMBER}){{{count}}}"


VENDORS = (
    Vendor("MetaTrader 5", r"(?=.*<BID>)(?=.*<ASK>).*", omits_unchanged_side=True),
    Vendor("HistData", rf"\d{{8}} \d{{9}}{_numbers(3)}", "time bid ask volume", "UTC-5"),
    Vendor(
        "HistData", rf"\d{{8}} \d{{6}}{_numbers(5)}", "time open high low close volume", "UTC-5"
    ),
    Vendor("TrueFX", rf"{_PAIR}\t{_STAMP}{_numbers(2)}", "instrument time bid ask"),
    Vendor(
        "Binance",
        rf"\d+{_numbers(3)}\t{_EPOCH}(?:\t(?i:true|false)){{1,2}}",
        "id price quantity quote_quantity time is_buyer_maker is_best_match",
    ),
    Vendor(
        "Binance",
        rf"\d+{_numbers(4)}\t{_EPOCH}(?:\t(?i:true|false)){{1,2}}",
        "id price quantity first_id last_id time is_buyer_maker is_best_match",
    ),
    Vendor(
        "Binance",
        rf"{_EPOCH}{_numbers(5)}\t{_EPOCH}{_numbers(5)}",
        "time open high low close volume close_time",
    ),
    Vendor("Kraken", rf"\d{{10}}(?:[.,]\d+)?{_numbers(2)}", "time price volume"),
    Vendor(
        "MetaTrader 4", rf"{_DATE_AND_TIME}{_numbers(5)}", "date time open high low close volume"
    ),
    Vendor("no header", rf"(?:{_STAMP}|{_EPOCH}(?:\.\d+)?){_numbers(1)}", "time price"),
)
_BARE_QUOTES = Vendor("no header", rf"(?:{_STAMP}|{_EPOCH}(?:\.\d+)?){_numbers(2)}", "time bid ask")
_NO_VENDOR = Vendor("", "")
_WIDEST_SPREAD = 0.02


def recognise(sample: pl.DataFrame, has_header: bool) -> Vendor:
    """The vendor whose layout most rows have, or one that changes nothing."""
    if has_header:
        rows, vendors = ["\t".join(sample.columns).upper()], [v for v in VENDORS if not v.names]
    else:
        cells = sample.head(50).rows()
        rows = ["\t".join((cell or "").strip() for cell in row).rstrip() for row in cells]
        vendors = [_BARE_QUOTES, *VENDORS] if _looks_like_quotes(sample) else [*VENDORS]
    for vendor in vendors:
        if sum(bool(re.fullmatch(vendor.pattern, row)) for row in rows) > len(rows) / 2:
            return vendor
    return _NO_VENDOR


def _looks_like_quotes(sample: pl.DataFrame) -> bool:
    """Tell a bid and an ask from a price and a volume: they lie close, the bid below."""
    if sample.width != 3:
        return False
    texts = (column.str.strip_chars().str.replace(",", ".") for column in sample[:, 1:])
    bid, ask = (text.cast(pl.Float64, strict=False) for text in texts)
    return (ask / bid - 1).is_between(0, _WIDEST_SPREAD).sum() > sample.height / 2
