"""Which of a record's fields is which, and what its verdict will look like."""

import functools
from typing import Any, NamedTuple

import msgspec

from pipeline.settings.input import InputSettings
from pipeline.ticks.records import BAR_LANES, QUOTE_LANES
from pipeline.wire.encoding import Encoding
from pipeline.wire.records import Header

_VERDICT_NAMES = {
    *("time", "instrument", "origin", "accepted", "credibility", "reason", "correction"),
    *(
        "bid_credibility",
        "ask_credibility",
        "spread_credibility",
        "warming_up",
        "decided_at",
        "seq",
    ),
}
_MOST_LAYOUTS = 1024


class Shape(msgspec.Struct, frozen=True, eq=False, array_like=True):
    """The form that a tick came in, and that its verdicts keep. Get one from `shape_of`."""

    encoding: Encoding
    is_frame: bool
    prices: tuple[str, ...]
    others: tuple[str, ...]
    """The origin and the fields that pass through, under the names that they go out with."""


shape_of = functools.lru_cache(_MOST_LAYOUTS)(Shape)
"""Gives the same object for the same form, so that shapes are told apart by identity."""


class Envelope(msgspec.Struct, eq=False, array_like=True, gc=False):
    """What one record's ticks of one instrument have in common. It is stored: only ever append."""

    shape: Shape
    instrument: str
    key: bytes
    headers: list[Header]


class Layout(NamedTuple):
    """A shape, and where its fields are in the record."""

    shape: Shape
    time: str | None
    prices: tuple[str, ...]
    origin: str | None
    others: tuple[str, ...]


@functools.lru_cache(_MOST_LAYOUTS)
def layout_of(
    names: tuple[str, ...], encoding: Encoding, is_frame: bool, settings: InputSettings
) -> Layout:
    """Sort a record's field names.

    >>> layout_of(("time", "px", "seq"), "json", False, InputSettings(price="px")).shape
    Shape(encoding='json', is_frame=False, prices=('price',), others=('input_seq',))
    """

    def find(*fields: str) -> dict[str, str]:
        own = {field: getattr(settings, field) or field for field in fields}
        return {field: name for field, name in own.items() if name in names}

    prices = find(*QUOTE_LANES) or find(*BAR_LANES)
    time, origin = find("time").get("time"), find("origin").get("origin")
    passing = [name for name in names if name not in (time, origin, *prices.values())]
    reserved = _VERDICT_NAMES | {
        name for price in (*QUOTE_LANES, *prices) for name in (price, f"raw_{price}")
    }
    outgoing, taken = ["origin"] if origin else [], {*reserved, *passing}
    for name in passing:
        if name in reserved:
            while name in taken:
                name = f"input_{name}"
            taken.add(name)
        outgoing.append(name)
    shape = shape_of(encoding, is_frame, tuple(prices), tuple(outgoing))
    others = (origin, *passing) if origin else tuple(passing)
    return Layout(shape, time, tuple(prices.values()), origin, others)


def dotted_paths(settings: InputSettings) -> list[str]:
    """The fields' own names that may lead into nested maps."""
    fields = ("time", "instrument", "origin", *QUOTE_LANES, *BAR_LANES)
    return [name for field in fields if "." in (name := getattr(settings, field) or "")]


def lift(fields: dict[str, Any], path: str) -> None:
    """Move a nested value to the top, under its dotted path. Its neighbours stay.

    >>> fields = {"quote": {"bid": 1, "size": 5}}
    >>> lift(fields, "quote.bid"); fields
    {'quote': {'size': 5}, 'quote.bid': 1}
    """
    head, _, rest = path.partition(".")
    inner = fields.get(head)
    if path in fields or not rest or type(inner) is not dict:
        return
    lift(inner, rest)
    if rest in inner:
        fields[path] = inner.pop(rest)
        if not inner:
            del fields[head]
