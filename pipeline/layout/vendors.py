"""The layouts of data vendors whose files do not explain themselves."""

import re
from dataclasses import dataclass, replace

import polars as pl


@dataclass(frozen=True)
class Vendor:
    """A layout, known by the shape of a row or by its header."""

    name: str
    pattern: str
    """Matches the header, or without one a row, with its cells joined by tabs."""

    names: str = ""
    """The names of the first columns of a file without a header."""

    omits_unchanged_side: bool = False
    divisor: float | None = None
    """Of prices that are written as integers."""


HISTDATA = "HistData"

_NUMBER = r"-?\d+(?:[.,]\d+)?(?:[eE][-+]?\d+)?"
_EPOCH = r"\d{10}(?:\d{3}){0,3}"
_STAMP = r"\d[\d./-]{7,9}[T ]\d[^\t]+"
_DATE_AND_TIME = r"\d[\d./-]{7,9}\t\d\d?:\d\d[^\t]*"
_NINJA_STAMP = r"\d{8} \d{6}(?: \d{7})?"
_PAIR = r"[A-Za-z][\w/.-]*"


def _numbers(count: int) -> str:
    return rf"(?:\t{_NUMBER}){{{count}}}"


VENDORS = (
    Vendor("MetaTrader 5", r"(?=.*<BID>)(?=.*<ASK>).*", omits_unchanged_side=True),
    Vendor("Databento", r"(?=.*TS_EVENT)(?=.*RTYPE)(?=.*PUBLISHER_ID).*", divisor=1e9),
    Vendor(HISTDATA, rf"\d{{8}} \d{{9}}{_numbers(3)}", "time bid ask volume"),
    Vendor(HISTDATA, rf"\d{{8}} \d{{6}}{_numbers(5)}", "time open high low close volume"),
    Vendor("NinjaTrader", rf"{_NINJA_STAMP}{_numbers(2)}", "time price volume"),
    Vendor("NinjaTrader", rf"{_NINJA_STAMP}{_numbers(4)}", "time price bid ask volume"),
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
_NO_VENDOR = Vendor("", "")
_WIDEST_SPREAD = 0.02
_HISTDATA_FILE = r"(?i)histdata|DAT_(?:ASCII|MT|NT|MS|XLSX)_"


def recognise(sample: pl.DataFrame, has_header: bool, file_name: str) -> Vendor:
    """The vendor whose layout most rows have, or one that changes nothing."""
    if has_header:
        rows, vendors = ["\t".join(sample.columns).upper()], [v for v in VENDORS if not v.names]
    else:
        cells = sample.head(50).rows()
        rows = ["\t".join((cell or "").strip() for cell in row).rstrip() for row in cells]
        bare = _bare_layouts(sample)
        vendors = [*bare, *VENDORS] if sample.width == 3 else [*VENDORS, *bare]
    for vendor in vendors:
        if sum(bool(re.fullmatch(vendor.pattern, row)) for row in rows) > len(rows) / 2:
            # HistData also writes other programs' layouts, but never with a volume.
            is_idle = vendor.name == "MetaTrader 4" and all(row.endswith("\t0") for row in rows)
            is_named = vendor.names and re.search(_HISTDATA_FILE, file_name.rpartition("/")[2])
            return replace(vendor, name=HISTDATA) if is_idle or is_named else vendor
    return _NO_VENDOR


def _bare_layouts(sample: pl.DataFrame) -> list[Vendor]:
    """After the time comes a bar, or a bid and an ask just above it, perhaps after a trade."""
    texts = (column.str.strip_chars().str.replace(",", ".") for column in sample)
    numbers = [text.cast(pl.Float64, strict=False) for text in texts]
    layouts = []
    time = rf"(?:{_STAMP}|{_EPOCH}(?:\.\d+)?)"
    starts = {"time": time, "date time": _DATE_AND_TIME, "instrument time": rf"{_PAIR}\t{time}"}
    for names, start in starts.items():
        values, found = numbers[len(names.split()) :], None
        if len(values) >= 2 and _mostly((values[1] / values[0] - 1).is_between(0, _WIDEST_SPREAD)):
            found = "bid ask" + {3: " volume", 4: " bid_volume ask_volume"}.get(len(values), "")
        if len(values) >= 3 and _is_trade_beside_quote(*values[:3]):
            found = "price bid ask" + " size" * (len(values) == 4)
        if len(values) >= 4:
            first, high, low, last = values[:4]
            is_bar = first.is_between(low, high) & last.is_between(low, high) & (2 * low > high)
            if is_bar.sum() > 0.9 * sample.height:
                found = "open high low close" + " volume" * (len(values) == 5)
        if found:
            layouts.append(Vendor("no header", start + _numbers(len(values)), f"{names} {found}"))
    return layouts


def _is_trade_beside_quote(price: pl.Series, bid: pl.Series, ask: pl.Series) -> bool:
    return _mostly((ask / bid - 1).is_between(0, _WIDEST_SPREAD) & price.is_between(bid, ask))


def _mostly(holds: pl.Series) -> bool:
    return holds.sum() > len(holds) / 2
