"""Which column holds which field of a tick, told by its name."""

import re
from collections.abc import Collection, Mapping

from pipeline.errors import InputError
from pipeline.layout.names import (
    FALLBACK_PRICES,
    KNOWN_NAMES,
    SYNONYMS,
    compounds,
    last_part,
    may_be_price,
    mentions,
    named,
    simplify,
)
from pipeline.settings.input import InputSettings
from pipeline.ticks.records import BAR_LANES, QUOTE_LANES

VALUES = (*QUOTE_LANES, *BAR_LANES)
FIELDS = ("time", "instrument", *VALUES, "origin")
TAPE_FIELDS = ("size", "conditions", "cancel_flag", "trade_id")
"""What a tape says of a trade besides its price."""

_OF_TICK = "quote|book|bbo|top|best|trade|last|tick|data|payload|market|bid|ask"
_SIDE_WORDS = {"bid": "bids?", "ask": "asks?|ofr|offer"}
_SIZE_WORDS = "size?|sz|qty|quantity|vol(?:ume)?|amount"


def given_names(settings: InputSettings) -> dict[str, str]:
    """The columns that the user named. An empty name says that the field is absent."""
    names = {field: getattr(settings, field) for field in (*FIELDS, *TAPE_FIELDS)}
    return {field: name for field, name in names.items() if name is not None}


def joined_names(field: str, given: str, names: Collection[str]) -> list[str]:
    """The columns that a given name stands for. A time or an instrument may join several by +."""
    is_joined = field in ("time", "instrument") and given not in names
    return given.split("+") if is_joined else [given]


def match_columns(names: Collection[str], given: Mapping[str, str]) -> dict[str, str]:
    """The column of each field that is there, with `date`, `bid_size` and `ask_size`.

    A field that is `given` is not looked for under other names. Of a time or an instrument that is
    given as several columns, this is the first.

    >>> match_columns(["Ticker", "ts", "BestBidPx", "offer", "last"], {"price": ""})
    {'time': 'ts', 'instrument': 'Ticker', 'bid': 'BestBidPx', 'ask': 'offer'}
    """
    firsts = {field: joined_names(field, name, names)[0] for field, name in given.items() if name}
    columns = {field: name for field, name in firsts.items() if name in names}

    unlikely = _unlikely_prices(names, columns)

    def look_for(field: str, synonyms: str) -> None:
        free = [
            name for name in _free(names, columns) if field not in VALUES or name not in unlikely
        ]
        name = _usual_column(field, synonyms, free)
        if name and field not in given:
            columns.setdefault(field, name)

    wants_bars = not columns.keys().isdisjoint(BAR_LANES)
    if wants_bars and not columns.keys().isdisjoint(QUOTE_LANES):
        raise InputError("name columns of quotes or of bars, not of both")
    for field, synonyms in SYNONYMS.items():
        if field not in BAR_LANES and not (wants_bars and field in QUOTE_LANES):
            look_for(field, synonyms)
    if _is_daily_bar(names, columns) and "price" not in given:
        columns["close"] = columns.pop("price")
    if columns.keys().isdisjoint(QUOTE_LANES):
        for field in BAR_LANES:
            look_for(field, SYNONYMS[field])
        if not wants_bars and not columns.keys() >= BAR_LANES.keys():
            columns = {field: name for field, name in columns.items() if field not in BAR_LANES}
            look_for("price", FALLBACK_PRICES)
    if columns.keys().isdisjoint(VALUES) and given.keys().isdisjoint(VALUES):
        columns |= _only_prices(_free(names, columns), _is_daily(columns))
    for side, words in _SIDE_WORDS.items():
        size = named(names, f"(?:best)?(?:{words})(?:{_SIZE_WORDS})0*1?")
        if side in columns and size:
            columns.setdefault(f"{side}_size", size)
    return columns


def _free(names: Collection[str], columns: Mapping[str, str]) -> list[str]:
    taken = set(columns.values())
    return [name for name in names if name not in taken]


def _unlikely_prices(names: Collection[str], given: Mapping[str, str]) -> set[str]:
    """Names that could be a price's, but not here.

    `bp` without `ap` means basis points, and beside a price of its own a tick's `prev.bid` or
    `order.price` is another's.
    """
    short = [named(names, side) for side in (r"bp\d*", r"ap\d*")]
    unlikely = set() if all(short) else set(filter(None, short))
    top = [name for name in names if "." not in name]
    has_price = any(_usual_column(field, SYNONYMS[field], top) for field in QUOTE_LANES)
    if has_price or not given.keys().isdisjoint(VALUES):
        parents = {name: name.rpartition(".")[0] for name in names if "." in name}
        own = (name for name in parents if simplify(last_part(name)) in KNOWN_NAMES)
        unlikely |= {name for name in own if not re.search(_OF_TICK, simplify(parents[name]))}
    return unlikely


def _usual_column(field: str, synonyms: str, names: list[str]) -> str | None:
    if field == "price":  # the price of a book's level is no trade's
        names = [name for name in names if not re.search("(?i)bid|ask|offer", name)]
    simple = {simplify(last_part(name)): name for name in reversed(names)}
    simple |= {simplify(name): name for name in reversed(names)}
    simple |= {name: name for name in names}
    usual = [simple[word] for word in synonyms.split() if word in simple]
    spelt = compounds(field, names)
    is_level = field in ("bid", "ask") and usual and re.search(r"\d", usual[0])
    found = spelt if is_level and spelt else usual or spelt
    return found[0] if found else None


def _is_daily(columns: Mapping[str, str]) -> bool:
    return "date" in columns and "time" not in columns


def _is_daily_bar(names: Collection[str], columns: Mapping[str, str]) -> bool:
    """Whether a `price` is a day's close. Beside a time, `open` and `high` are the day's so far."""
    has_others = all(named(names, lane) for lane in ("open", "high", "low"))
    return _is_daily(columns) and has_others and columns.keys() & VALUES == {"price"}


def _only_prices(names: list[str], is_daily: bool) -> dict[str, str]:
    """The prices of a table in which no other column could be meant, whatever else they say."""
    bids, asks, prices = (mentions(field, names) for field in ("bid", "ask", "price"))
    if len(bids) == len(asks) == 1 and bids != asks:
        return {"bid": bids[0], "ask": asks[0]}
    if is_daily and len(names) == 1 and may_be_price(names[0]):  # a series under its own name
        return {"price": names[0]}
    return {"price": prices[0]} if len(prices) == 1 and not bids and not asks else {}
