"""The names that columns go by: the usual ones, and compounds such as `BestBidPx`."""

import functools
import re
from collections.abc import Iterable

SYNONYMS = {
    "time": "time timestamp datetime gmttime utctime timeutc timestamputc datetimeutc timegmt "
    "tsevent eventtime exchangetime transacttime tradetime quotetime siptimestamp timemsc timems "
    "timestampms timestampus timestampns ts dt localtime opentime unixtime unixtimestamp unix "
    "epoch timem zeit uhrzeit heure hora t",
    "date": "date tradedate day datum fecha",
    "instrument": "instrument symbol ticker sym pair currencypair ccypair ric security contract "
    "symroot instrumentid productid isin",
    "bid": "bid bidprice bidpx bestbid bestbidprice bidpx00 bid1 bidprice1 geld",
    "ask": "ask askprice askpx bestask bestaskprice askpx00 ask1 askprice1 offer offerprice ofr "
    "bestoffer brief",
    "price": "price tradeprice last lastprice lastpx px",
    "origin": "origin contributor source venue exchange exch ex dealer provider bank",
    "open": "open openprice o",
    "high": "high highprice h",
    "low": "low lowprice l",
    "close": "close closeprice closelast c",
}
"""Each field's usual names as `simplify` leaves them, the likeliest first."""

FALLBACK_PRICES = (
    "close closeprice closelast mid midprice rate value quote yield kurs preis prix precio"
)
"""Names taken for the price of a table that has no other."""

FALLBACK_INSTRUMENTS = "root underlyingsymbol underlying"
"""Names taken for the instrument of a table that has no other, if they hold words."""

KNOWN_NAMES = frozenset(" ".join([*SYNONYMS.values(), FALLBACK_PRICES]).split())

_FIXED_POINT = r"x?1?e\d\d?|x10{1,12}|nanos|micros|mantissa"
_OF_PRICE = f"price|px|prc|pr|rate|{_FIXED_POINT}"
_OF_SIDE = rf"{_OF_PRICE}|best|top|quote|national|nbbo|bbo|md|book|level|lvl|l|\d|of|inside|spot"
_OF_EVENT = (
    "quote|trade|tick|event|evt|exchange|exch|update|last|market|data|md|entry|bar|price|rate|"
    "display|observation|obs"
)
_RECEIVED = "local|recv|received?|arrival|capture|ingest|insert"
_COMPOUNDS = {
    "time": (
        "datetime|timestamp|tstamp|time|stamp|epoch|ts",
        f"{_OF_EVENT}|{_RECEIVED}|transact(?:ion)?|exec(?:ution)?|deal|sending|source|sip|server|"
        "participant|origin|created?|publish(?:ed)?|start|open|at|of|in|unix|utc|gmt|est|et|cet|ny|date|"
        "sec(?:ond)?s?|msc|[mun]s|(?:milli|micro|nano)s?",
    ),
    "date": ("date|day|dt", f"{_OF_EVENT}|trading|trd|action|business|session|asof|utc"),
    "instrument": (
        "symbol|sym|ticker|instrument|instr|inst|pair|securit(?:y|ies)|contract|product|ric|isin|cusip|"
        "permno|stock|secid|seccode|tscode|windcode",
        "id|name|code|desc(?:ription)?|ccy|currency|trading|fx|root|raw|option|futures?|exchange|"
        "local|ticker|symbol|stock|security|instrument|contract|asset|market",
    ),
    "bid": (r"bids?|nbb|^bp\d*$|^b\d+p$|^buyprice\d+$", _OF_SIDE),
    "ask": (r"asks?|offers?|ofr|nbo|^ap\d*$|^a\d+p$|^sellprice\d+$", _OF_SIDE),
    "price": (
        "price|px|prc|ltp",
        f"traded?|trd|last|exec(?:ution)?|deal|fill|transaction|tick|sale|md|entry|match|{_FIXED_POINT}",
    ),
    "origin": (
        "exchange|exch|venue|source|contributor|provider|dealer|bank|lp|mic|marketcenter",
        "id|code|name|trade|quote|data|liquidity|price",
    ),
    **{lane: (lane, f"{_OF_PRICE}|bar|trade") for lane in ("open", "high", "low", "close")},
}
"""For each field, the words that name it and those that may stand before and after them."""

_PATTERNS = {
    field: re.compile(f"(?:{others}){{0,5}}(?:{head})(?:{others}){{0,5}}")
    for field, (head, others) in _COMPOUNDS.items()
}
_LONGEST_NAME = 40
_PRICE_WORDS = {"bid": {"bid"}, "ask": {"ask", "offer", "ofr"}, "price": {"price", "px", "prc"}}
_NO_PRICE = (
    "size?|sz|qty|quantity|vol|volume|amount|amt|count|ct|cnt|num|orders?|depth|id|ex|exch|exchange|"
    "venue|source|time|date|ts|cond|condition|flag|type|spread|change|chg|prev|previous|limit"
)


@functools.lru_cache(4096)
def simplify(name: str) -> str:
    """A name without its letter case, its punctuation, and any unit in brackets.

    >>> simplify("<Bid_Price> (USD)")
    'bidprice'
    """
    return re.sub(r"(?<=.)[(\[].*[)\]]|[\W_]", "", name).casefold()


def last_part(path: str) -> str:
    """The own name of a nested field, as `bid` is of `quote.bid`."""
    return path.rpartition(".")[2]


def compounds(field: str, names: Iterable[str]) -> list[str]:
    """The names that spell a field, the likeliest first: a book's top level, the source's time.

    >>> compounds("bid", ["bids[1].price", "bids[0].amount", "bids[0].price", "BidSize"])
    ['bids[0].price', 'bids[1].price']
    >>> compounds("time", ["recv_time", "QuoteDateTime", "time_in_force"])
    ['QuoteDateTime', 'recv_time']
    """
    ranks = {}
    for name in names:
        word = simplify(re.sub(r"\[(\d+)\]", r"\1", name))
        if len(word) <= _LONGEST_NAME and _PATTERNS[field].fullmatch(word):
            level = int(re.sub(r"\D", "", word) or 0)
            # In Chinese futures data, the night session's TradingDay is the next one.
            ranks[name] = is_time_of_receipt(name), "trading" in word and field == "date", level
    return sorted(ranks, key=ranks.__getitem__)


def mentions(field: str, names: Iterable[str]) -> list[str]:
    """The names in which one word is a bid, an ask or a price, and none says that it is no price.

    >>> mentions("bid", ["DealerBidLevel", "DealerBidSize", "forbidden"])
    ['DealerBidLevel']
    """
    words = _PRICE_WORDS[field]
    return [name for name in names if words.intersection(_words(name)) and may_be_price(name)]


def may_be_price(name: str) -> bool:
    """Whether no word of a name says that it holds something else, such as a volume."""
    return not named(_words(name), _NO_PRICE)


def _words(name: str) -> list[str]:
    return [word.lower() for word in re.findall("[A-Z]+(?![a-z])|[A-Z]?[a-z]+", name)]


def is_time_of_receipt(name: str) -> bool:
    """Whether a time column says when a tick arrived, and not when it happened."""
    return bool(re.search(_RECEIVED, simplify(name)))


def speaks_of_time(name: str) -> bool:
    """Whether a name has a word for time anywhere. Only the values can tell if it is the tick's."""
    return bool(re.search("time|stamp|epoch|date|^ts|ts$|^index$", simplify(name)))


def named(names: Iterable[str], pattern: str) -> str | None:
    """The first name whose simple form fits a regular expression."""
    return next((name for name in names if re.fullmatch(pattern, simplify(name))), None)
