"""The table of vendors' layouts: how each is recognised, and what its vendor says of it.

An entry has only what the usual names do not tell. To add a vendor, add an entry here and a row in
docs/layouts.md.
"""

import functools
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

from pipeline.errors import InputError
from pipeline.layout.names import last_part, simplify


@dataclass(frozen=True, eq=False)
class Vendor:
    """One layout. Its patterns are regular expressions, and those for names fit simplified ones."""

    name: str = ""

    has: tuple[str, ...] = ()
    """A layout with a header has a column for each of these patterns."""

    lacks: str = ""
    """And it has none for this one."""

    row: str = ""
    """In a layout without a header, most rows fit this, with their cells joined by tabs."""

    names: str = ""
    """The names of its first columns."""

    file_name: str = ""
    """What the vendor calls its files. A group named `instrument` gives the instrument."""

    volumes: tuple[bool, ...] = (False, True)
    """A file with another name fits only if this says whether any last cell is other than 0."""

    fields: Mapping[str, str] = field(default_factory=dict)
    """The pattern for a field's column. An empty one says that the layout lacks the field."""

    calendar: str = ""
    """One of FEED_CALENDARS, if all the vendor's instruments share it."""

    zone: str | None = None
    may_keep_summer_time: bool = False
    is_month_first: bool = False

    clock_digits: int = 0
    """Of a time of day that is written as HHMMSS and a fraction, without a mark."""

    clock_unit: int = 0
    """In ns, of a time of day that counts from midnight."""

    divisor: float = 1.0
    """Of prices that are written as whole numbers."""

    placeholders: tuple[float, ...] = ()
    """The numbers that stand for "no price"."""

    trades: tuple[str, Collection[str]] | None = None
    """A column, and its values in the rows whose price is a trade's. By default every price is."""

    omits_unchanged_side: bool = False
    has_taq_codes: bool = False

    trailer: str = ""
    """The first cell of a last line that counts the rows."""

    refusal: str = ""
    """Why a layout holds no ticks, and what to give in its place."""

    def columns(self, names: Collection[str]) -> dict[str, str]:
        """The column of each of `fields` that is there, and "" for those that the layout lacks."""
        found = {
            own: pattern and column_for(pattern, names) for own, pattern in self.fields.items()
        }
        return {own: name for own, name in found.items() if name is not None}


NO_VENDOR = Vendor()

NUMBER = r"-?\d+(?:[.,]\d+)?(?:[eE][-+]?\d+)?"
EPOCH = r"\d{10}(?:\d{3}){0,3}"
STAMP = r"\d[\d./-]{7,9}[T ]\d[^\t]+"
DATE_AND_TIME = r"\d[\d./-]{7,9}\t\d\d?:\d\d[^\t]*"
TICKER = r"[A-Za-z][\w/.-]*"

_NEW_YORK = "America/New_York"
_COMPACT_STAMP = r"\d{8} \d{6}"
_NINJA_STAMP = rf"{_COMPACT_STAMP}(?: \d{{7}})?"
_TRUTHS = r"(?:\t(?i:true|false)){1,2}"
_HISTDATA_FILE = r"(?i)histdata|DAT_(?:ASCII|MT|NT|MS|XLSX)_"
_NINJA_FILE = r"(?i)\.(?:last|bid|ask)\.txt"
_DATABENTO = ("tsevent", "rtype|bidpx00")
_DATABENTO_BOOK = "bidpx00|levels"
_DATABENTO_QUOTE = {"bid": _DATABENTO_BOOK, "ask": "askpx00|levels", "origin": "publisherid"}
_LARGEST_INTEGER = (float(2**63 - 1),)
_WRDS = ("timem", "symroot|ex|trscond|trcorr")


def numbers(count: int) -> str:
    """The pattern for so many more cells that hold numbers."""
    return rf"(?:\t{NUMBER}){{{count}}}"


VENDORS = (
    # NYSE's Daily TAQ, as the exchange writes it and as WRDS does
    Vendor(
        "taq-trades",
        has=("time", "symbol", "tradeprice", "salecondition|tradecorrectionindicator"),
        calendar="XNYS",
        zone=_NEW_YORK,
        clock_digits=15,
        has_taq_codes=True,
        trailer="END",
    ),
    Vendor(
        "taq-quotes",
        has=("time", "symbol", "bidprice", "offerprice", "quotecondition"),
        lacks="bestbidprice",
        calendar="XNYS",
        zone=_NEW_YORK,
        clock_digits=15,
        trailer="END",
    ),
    Vendor(
        "taq-nbbo",
        has=("time", "symbol", "bestbidprice", "bestofferprice", "bestbidexchange|quotecondition"),
        fields={
            "bid": "bestbidprice",
            "ask": "bestofferprice",
            "bid_size": "bestbidsize",
            "ask_size": "bestoffersize",
            "origin": "",  # `Exchange` is the venue whose quote changed the national best
        },
        calendar="XNYS",
        zone=_NEW_YORK,
        clock_digits=15,
        trailer="END",
    ),
    Vendor(
        "wrds-taq", has=_WRDS, lacks="bestbid", calendar="XNYS", zone=_NEW_YORK, has_taq_codes=True
    ),
    Vendor(
        "wrds-taq-nbbo",
        has=(*_WRDS, "bestbid"),
        fields={
            "bid": "bestbid",
            "ask": "bestask",
            "bid_size": "bestbidsiz(?:eshares)?",
            "ask_size": "bestasksiz(?:eshares)?",
            "origin": "",
        },
        calendar="XNYS",
        zone=_NEW_YORK,
    ),
    # Databento
    Vendor(
        "databento-events",
        has=(*_DATABENTO, "action"),
        fields={"time": "tsevent", **_DATABENTO_QUOTE},
        divisor=1e9,
        placeholders=_LARGEST_INTEGER,
        trades=("action", {"T"}),
    ),
    Vendor(
        "databento-bbo",
        has=(*_DATABENTO, _DATABENTO_BOOK),
        lacks="action",
        # `ts_event` and `price` are those of the last trade, however long ago that was.
        fields={"time": "tsrecv|time", "price": "", **_DATABENTO_QUOTE},
        divisor=1e9,
        placeholders=_LARGEST_INTEGER,
    ),
    Vendor(
        "databento",
        has=_DATABENTO,
        lacks=f"action|stattype|bid|{_DATABENTO_BOOK}",
        fields={"time": "tsevent", "origin": "publisherid"},
        divisor=1e9,
        placeholders=_LARGEST_INTEGER,
    ),
    Vendor(
        "databento-statistics",
        has=(*_DATABENTO, "stattype"),
        refusal="its prices are settlements, limits and the like; give the schema trades or mbp-1",
    ),
    # Other layouts with a header
    Vendor(
        "tardis",
        has=("exchange", "symbol", "timestamp", "localtimestamp"),
        lacks="issnapshot",
        calendar="continuous",
    ),
    Vendor(
        "tardis-book-changes",
        has=("localtimestamp", "issnapshot"),
        refusal="its rows are changes at any depth of a book, and no best quotes; "
        "give the data type quotes or book_snapshot_5",
    ),
    Vendor("dukascopy", has=("gmttime", "bid|close"), zone="UTC"),
    Vendor("metatrader5", has=("<time>", "<bid>|<ask>"), omits_unchanged_side=True),
    Vendor("metatrader5-python", has=("timemsc", "bid", "ask"), fields={"time": "timemsc"}),
    Vendor("nasdaq", has=("date", "closelast"), is_month_first=True),
    # Layouts without a header
    Vendor(
        "histdata-quotes",
        row=rf"\d{{8}} \d{{9}}{numbers(3)}",
        names="time bid ask volume",
        zone="UTC-5",
        may_keep_summer_time=True,
    ),
    Vendor(
        "histdata-prices",
        row=_COMPACT_STAMP + numbers(2),
        names="time price volume",
        volumes=(False,),
        file_name=_HISTDATA_FILE,
        zone="UTC-5",
        may_keep_summer_time=True,
    ),
    Vendor(
        "histdata-bars",
        row=_COMPACT_STAMP + numbers(5),
        names="time open high low close volume",
        volumes=(False,),
        file_name=_HISTDATA_FILE,
        zone="UTC-5",
        may_keep_summer_time=True,
    ),
    Vendor(
        "histdata-metatrader",
        row=DATE_AND_TIME + numbers(5),
        names="date time open high low close volume",
        volumes=(False,),
        file_name=_HISTDATA_FILE,
        zone="UTC-5",
        may_keep_summer_time=True,
    ),
    Vendor(
        "histdata-excel",
        row=rf"\d{{4}}-\d\d-\d\d[T ][\d:]+{numbers(5)}",
        names="time open high low close volume",
        volumes=(),
        file_name=_HISTDATA_FILE,
        zone="UTC-5",
        may_keep_summer_time=True,
    ),
    Vendor(
        "metatrader4",
        row=DATE_AND_TIME + numbers(5),
        names="date time open high low close volume",
        volumes=(True,),
    ),
    Vendor(
        "ninjatrader-trades",
        row=_NINJA_STAMP + numbers(2),
        names="time price volume",
        volumes=(True,),
        file_name=_NINJA_FILE,
        zone="UTC",
    ),
    Vendor(
        "ninjatrader-replay",
        row=_NINJA_STAMP + numbers(4),
        names="time price bid ask volume",
        zone="UTC",
    ),
    Vendor(
        "ninjatrader-bars",
        row=_COMPACT_STAMP + numbers(5),
        names="time open high low close volume",
        volumes=(True,),
        file_name=_NINJA_FILE,
        zone="UTC",
    ),
    Vendor(
        "dukascopy-quotes",
        row=rf"\d{{4}}\.\d\d\.\d\d [\d:]+\.\d{{3}}{numbers(4)}",
        names="time bid ask bid_volume ask_volume",
        zone="UTC",
    ),
    Vendor(
        "truefx",
        row=rf"{TICKER}\t{STAMP}{numbers(2)}",
        names="instrument time bid ask",
        calendar="fx",
    ),
    Vendor(
        "binance-trades",
        row=rf"\d+{numbers(3)}\t{EPOCH}{_TRUTHS}",
        names="id price quantity quote_quantity time is_buyer_maker is_best_match",
        calendar="continuous",
    ),
    Vendor(
        "binance-aggregate-trades",
        row=rf"\d+{numbers(4)}\t{EPOCH}{_TRUTHS}",
        names="id price quantity first_id last_id time is_buyer_maker is_best_match",
        calendar="continuous",
    ),
    Vendor(
        "binance-bars",
        row=rf"{EPOCH}{numbers(5)}\t{EPOCH}{numbers(5)}",
        names="time open high low close volume close_time",
        calendar="continuous",
    ),
    Vendor("kraken-trades", row=rf"\d{{10}}(?:[.,]\d+)?{numbers(2)}", names="time price volume"),
    Vendor(
        "ccxt-trades",
        row=rf"\d{{13}}\t[^\t]*\t[A-Za-z]*\t(?i:buy|sell){numbers(3)}",
        names="time id type side price amount cost",
        calendar="continuous",
    ),
    Vendor(
        "lobster",
        row=r"\d{1,5}(?:[.,]\d+)?\t[1-7]\t-?\d+\t\d+\t-?\d+\t-?1(?:\t.*)?",
        names="time type order_id size price direction",
        file_name=r"^(?P<instrument>.+)_\d{4}-\d\d-\d\d_\d+_\d+_message_\d+",
        calendar="XNYS",
        zone=_NEW_YORK,
        clock_unit=10**9,
        divisor=1e4,
        placeholders=(9_999_999_999, -9_999_999_999),
        trades=("type", {"4", "5", "6"}),
    ),
)

_TAQ_COLUMNS = (
    ("trscond",),
    ("trcorr",),
    ("tradecorrectionindicator",),
    ("salecondition", "tradecorrectionindicator|tradevolume"),
    ("cond", "corr"),
)
"""Names that only TAQ has, alone or together."""

_TAQ_QUOTE_COLUMNS = (
    ("qucond",),
    ("bidsiz", "ofrsiz|asksiz"),
    ("quotecondition", "offersize"),
    ("bestbidexchange", "bestofferexchange"),
)


def vendor_named(name: str | None) -> Vendor:
    """The entry that the user chose. The name "none" chooses none."""
    if name is None or name.lower() == "none":
        return NO_VENDOR
    for vendor in VENDORS:
        if vendor.name == name.lower():
            return vendor
    known = ", ".join(sorted(vendor.name for vendor in VENDORS))
    raise InputError(f"there is no layout {name[:40]!r}; choose none, or one of {known}")


def vendor_of_header(names: Collection[str], chosen: str | None = None) -> Vendor:
    """The entry that is chosen, or else the one whose columns these are, or NO_VENDOR.

    >>> vendor_of_header(["DATE", "TIME_M", "SYM_ROOT", "PRICE"]).zone
    'America/New_York'
    """
    if chosen:
        return vendor_named(chosen)
    fitting = [
        vendor
        for vendor in VENDORS
        if vendor.has
        and all(column_for(pattern, names) for pattern in vendor.has)
        and not (vendor.lacks and column_for(vendor.lacks, names))
    ]
    return the_only(fitting)


def the_only(fitting: list[Vendor]) -> Vendor:
    """The one entry that fits, or NO_VENDOR. It is an error if several do."""
    if len(fitting) > 1:
        names = " and ".join(vendor.name for vendor in fitting)
        raise InputError(f"it fits the layouts {names}; choose one with --layout NAME")
    return fitting[0] if fitting else NO_VENDOR


@functools.lru_cache(1024)
def taq_columns(names: tuple[str, ...]) -> frozenset[str]:
    """Those of the columns that hold TAQ's sale conditions and correction flags.

    Their names tell, since they stay with the ticks in results and on their way through Kafka.
    """
    present = [each for each in _TAQ_COLUMNS if all(column_for(name, names) for name in each)]
    return frozenset(column_for(name, names) or "" for each in present for name in each)


@functools.lru_cache(1024)
def vendor_calendar(names: tuple[str, ...], layout: str | None) -> str:
    """The calendar of the chosen layout, or else of TAQ if these are its columns, or else "".

    >>> vendor_calendar(("BIDSIZ", "OFRSIZ"), None), vendor_calendar(("size",), "binance-trades")
    ('XNYS', 'continuous')
    """
    if layout:
        return vendor_named(layout).calendar
    groups = (*_TAQ_COLUMNS, *_TAQ_QUOTE_COLUMNS)
    is_taq = any(all(column_for(name, names) for name in group) for group in groups)
    return "XNYS" if is_taq else ""


def column_for(pattern: str, names: Collection[str]) -> str | None:
    """The first column that a pattern stands for, also if it is nested as in `hd.rtype`."""
    fits = re.compile(pattern).fullmatch
    for name in names:
        if fits(simplify(last_part(name))) or fits(name.lower()):
            return name
    return None
