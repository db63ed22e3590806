"""Which column holds which field of a tick, told by its name."""

import re
from collections.abc import Sequence

import polars as pl

from pipeline.errors import InputError
from pipeline.layout.names import (
    FALLBACK_PRICES,
    SYNONYMS,
    compounds,
    mentions,
    named,
    simplify,
)
from pipeline.layout.time_columns import only_column_of_times
from pipeline.settings.input import InputSettings
from pipeline.tape.fields import TAPE_FIELDS
from pipeline.ticks.records import BAR_LANES, QUOTE_LANES

VALUES = (*QUOTE_LANES, *BAR_LANES)
FIELDS = ("time", "instrument", *VALUES, "origin")


def given_names(settings: InputSettings) -> dict[str, str]:
    """The columns that the user named. An empty name says that the field is absent."""
    fields = (*FIELDS, *TAPE_FIELDS)
    return {field: name for field in fields if (name := getattr(settings, field)) is not None}


def match_columns(where: str, sample: pl.DataFrame, given: dict[str, str]) -> dict[str, str]:
    """The column of each field that a table has, with `date` if that stands apart.

    Of a time or an instrument that is given as several columns, this is the first.
    """
    names = sample.columns
    columns = {
        field: find_columns(where, field, name, names)[0] for field, name in given.items() if name
    }

    def guess(field: str, synonyms: str) -> None:
        free = [name for name in names if name not in columns.values()]
        if field == "price":  # the price of a book's level is no trade's
            free = [name for name in free if not re.search("(?i)bid|ask|offer", name)]
        simple = {simplify(name.rpartition(".")[2]): name for name in reversed(free)}
        simple |= {simplify(name): name for name in reversed(free)} | {name: name for name in free}
        usual = [simple[each] for each in synonyms.split() if each in simple]
        spelt = compounds(field, free)
        is_level = field in ("bid", "ask") and spelt and re.search(r"\d", "".join(usual[:1]))
        found = spelt if is_level else usual or spelt
        if found and field not in given:
            columns.setdefault(field, found[0])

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
            guess("price", FALLBACK_PRICES)
    if not columns.keys() & VALUES and not given.keys() & VALUES:
        columns |= _only_mentions([name for name in names if name not in columns.values()])
    if "time" not in columns and "date" in columns:
        columns["time"] = columns.pop("date")
    coarsest = named(names, "year|yyyy|yr") or named(names, "(?:tv)?secs?|seconds")
    if not (time := columns.get("time") or coarsest or only_column_of_times(sample)):
        raise _not_found(where, "the time", names, "--column time=NAME")
    columns["time"] = time
    if not columns.keys() & VALUES:
        flags = "--column price=NAME, or --column bid=NAME --column ask=NAME"
        raise _not_found(where, "the prices", names, flags)
    for field in (field for field in VALUES if field in columns and field not in given):
        _refuse_duplicate(where, field, columns[field], names)
    return columns


def _only_mentions(names: Sequence[str]) -> dict[str, str]:
    """The prices of a table in which no other column could be meant, whatever else they say."""
    bids, asks, prices = (mentions(field, names) for field in ("bid", "ask", "price"))
    if len(bids) == len(asks) == 1 and bids != asks:
        return {"bid": bids[0], "ask": asks[0]}
    return {"price": prices[0]} if len(prices) == 1 and not bids and not asks else {}


def _refuse_duplicate(where: str, field: str, name: str, names: Sequence[str]) -> None:
    """A header's second `bid` has been given its column's number, as in `bid_5`."""
    first = names.index(name) + 1
    for number, other in enumerate(names[first:], first + 1):
        if other == f"{name}_{number}":
            raise InputError(
                f"{where}: columns {first} and {number} are both named {name!r}; "
                f"choose one by its number, as with --column {field}={first}"
            )


def find_columns(where: str, field: str, wanted: str, names: Sequence[str]) -> list[str]:
    """The column of that name or number. A time or an instrument may be several, joined by +."""
    is_joined = field in ("time", "instrument") and wanted not in names
    return [
        _find(where, field, each, names) for each in (wanted.split("+") if is_joined else [wanted])
    ]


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
