"""Which column holds which field of a tick, told by its name."""

import re
from collections.abc import Sequence

from pipeline.errors import InputError
from pipeline.settings.input import InputSettings
from pipeline.ticks.records import BAR_LANES, QUOTE_LANES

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
    "close": "close closeprice c",
}
"""Each field's usual names as `simplify` leaves them, the likeliest first."""

LAST_RESORTS = "close closeprice mid midprice rate value quote yield kurs preis prix precio"
"""Names taken for the price of a table that has no other."""

VALUES = (*QUOTE_LANES, *BAR_LANES)
FIELDS = ("time", "instrument", *VALUES, "origin")
KNOWN_NAMES = frozenset(" ".join([*SYNONYMS.values(), LAST_RESORTS]).split())


def simplify(name: str) -> str:
    """A name without its letter case, its punctuation, and any unit in brackets.

    >>> simplify("<Bid_Price> (USD)")
    'bidprice'
    """
    return re.sub(r"(?<=.)[(\[].*[)\]]|[\W_]", "", name).casefold()


def given_names(settings: InputSettings) -> dict[str, str]:
    """The columns that the user named. An empty name says that the field is absent."""
    return {field: name for field in FIELDS if (name := getattr(settings, field)) is not None}


def match_columns(where: str, names: Sequence[str], given: dict[str, str]) -> dict[str, str]:
    """The column of each field that a table has, with `date` if that stands apart."""
    given = dict(given)
    if "+" in given.get("time", "") and given["time"] not in names:
        given["date"], _, given["time"] = given["time"].partition("+")
    columns = {field: _find(where, field, name, names) for field, name in given.items() if name}

    def guess(field: str, synonyms: str) -> None:
        free = [name for name in reversed(names) if name not in columns.values()]
        simple = {simplify(name.rpartition(".")[2]): name for name in free}
        simple |= {simplify(name): name for name in free} | {name: name for name in free}
        found = next((simple[each] for each in synonyms.split() if each in simple), None)
        if found is not None and field not in given:
            columns.setdefault(field, found)

    wants_bars = any(given.get(field) for field in BAR_LANES)
    for field, synonyms in SYNONYMS.items():
        if field not in BAR_LANES and not (wants_bars and field in QUOTE_LANES):
            guess(field, synonyms)
    if wants_bars and columns.keys() & QUOTE_LANES:
        raise InputError(f"{where}: name columns of quotes or of bars, not of both")
    if not columns.keys() & QUOTE_LANES:
        for field in BAR_LANES:
            guess(field, SYNONYMS[field])
        if not wants_bars and not columns.keys() >= BAR_LANES.keys():
            columns = {field: name for field, name in columns.items() if field not in BAR_LANES}
            guess("price", LAST_RESORTS)
    if "time" not in columns and "date" in columns:
        columns["time"] = columns.pop("date")

    if "time" not in columns:
        raise _not_found(where, "the time", names, "--column time=NAME")
    if not columns.keys() & VALUES:
        flags = "--column price=NAME, or --column bid=NAME --column ask=NAME"
        raise _not_found(where, "the prices", names, flags)
    for field in (field for field in VALUES if field in columns and field not in given):
        _refuse_namesake(where, field, columns[field], names)
    return columns


def _refuse_namesake(where: str, field: str, name: str, names: Sequence[str]) -> None:
    """A header's second `bid` has been given its column's number, as in `bid_5`."""
    first = names.index(name) + 1
    for number, other in enumerate(names[first:], first + 1):
        if other == f"{name}_{number}":
            raise InputError(
                f"{where}: columns {first} and {number} are both named {name!r}; "
                f"choose one by its number, as with --column {field}={first}"
            )


def _find(where: str, field: str, wanted: str, names: Sequence[str]) -> str:
    if wanted in names:
        return wanted
    if wanted.isdecimal() and 1 <= int(wanted[:9]) <= len(names):
        return names[int(wanted) - 1]
    for name in names:
        if simplify(name) == simplify(wanted):
            return name
    raise _not_found(where, repr(wanted), names, f"--column {field}=NAME")


def _not_found(where: str, what: str, names: Sequence[str], flags: str) -> InputError:
    listed = ", ".join(repr(name[:40]) for name in names[:30]) + ", ..." * (len(names) > 30)
    return InputError(
        f"{where}: cannot find {what} among the columns {listed}; "
        f"give its name or number with {flags} (or in the [input] settings)"
    )
