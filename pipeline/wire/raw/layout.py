"""Which of a record's fields is which, and what its verdict will look like."""

import functools
from typing import Any, NamedTuple

import msgspec

from pipeline.layout.columns import FIELDS
from pipeline.layout.layout import Layout
from pipeline.ticks.records import QUOTE_LANES
from pipeline.ticks.verdict_fields import VERDICT_NAMES
from pipeline.wire.codecs.encoding import DECODE, ENCODE, Encoding
from pipeline.wire.records import Header

_VERDICT_NAMES = {"time", "instrument", "origin"} | {
    name for name in VERDICT_NAMES if not name.startswith("raw_")
}
_MAX_LAYOUTS = 1024
_COPY = "\0"


class Shape(msgspec.Struct, frozen=True, eq=False, array_like=True):
    """The form that a tick came in, and that its verdicts keep. Get one from `shape_of`."""

    encoding: Encoding
    is_frame: bool
    prices: tuple[str, ...]
    others: tuple[str, ...]
    """The origin and the fields that pass through, under the names that they go out with."""


shape_of = functools.lru_cache(_MAX_LAYOUTS)(Shape)
"""Gives the same object for the same form, so that shapes are told apart by identity."""


class RecordContext(msgspec.Struct, eq=False, array_like=True, gc=False):
    """What one record's ticks of one instrument have in common. It is stored: only ever append."""

    shape: Shape
    instrument: str
    key: bytes
    headers: list[Header]

    @property
    def source(self) -> bytes | None:
        """TOPIC:PARTITION:OFFSET, which is always the last header."""
        return self.headers[-1][1]

    def share_shape(self) -> None:
        """Give a context that was stored the one object for its form."""
        self.shape = shape_of(*msgspec.structs.astuple(self.shape))

    def encode_others(self, values: Any) -> bytes:
        """A tick's other fields, to be stored. Each encoding holds values that the other cannot."""
        return b"" if values is None else ENCODE[self.shape.encoding](values)

    def decode_others(self, stored: bytes) -> Any:
        return DECODE[self.shape.encoding](stored) if stored else None


class RecordLayout(NamedTuple):
    """The layout of a record's ticks, and the form of their verdicts."""

    layout: Layout
    shape: Shape
    others: tuple[str, ...]
    """The record's names for the shape's `others`."""

    has_own_origin: bool
    """Whether the origin has its own name or the settings' name, and so has to be a sound one."""


@functools.lru_cache(_MAX_LAYOUTS)
def record_layout(
    layout: Layout,
    names: tuple[str, ...],
    given: frozenset[str],
    encoding: Encoding,
    is_frame: bool,
) -> RecordLayout:
    """Sort a record's fields. One that was found by a usual name is read, and also passes through.

    >>> from pipeline.layout.layout import InputSettings, find_layout
    >>> names = ("time", "px", "seq")
    >>> layout = find_layout(names, InputSettings())
    >>> record_layout(layout, names, frozenset(), "json", False).shape
    Shape(encoding='json', is_frame=False, prices=('price',), others=('px', 'input_seq'))
    """
    read = [(field, name) for field, name in layout.columns.items() if field in FIELDS]
    read += [("time", name) for name in (layout.clock.columns.names if layout.clock else ())]
    used = {name for field, name in read if name == field or name in given}
    used.discard(layout.columns.get("instrument"))
    if layout.event:  # the price of an order is not among the verdict's
        used.discard(layout.columns["price"])
    passing = [name for name in names if name not in used and not is_copy(name)]

    prices, origin = layout.price_fields, layout.columns.get("origin")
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
    shape = shape_of(encoding, is_frame, prices, tuple(outgoing))
    others = (origin, *passing) if origin else tuple(passing)
    return RecordLayout(layout, shape, others, origin in used)


def nested_values(fields: dict[str, Any], stem: str = _COPY, depth: int = 3) -> dict[str, Any]:
    """The values inside a message's maps, under names that `is_copy` knows.

    >>> nested_values({"time": 1, "quote": {"bid": 2}})
    {'\\x00quote.bid': 2}
    """
    found: dict[str, Any] = {}
    for name, inner in fields.items():
        if type(inner) is dict and depth:
            path = f"{stem}{name}."
            found |= {f"{path}{key}": each for key, each in inner.items() if type(each) is not dict}
            found |= nested_values(inner, path, depth - 1)
    return found


def is_copy(name: str) -> bool:
    """Whether a field is a nested value that was copied to the top, to be read there."""
    return name.startswith(_COPY) and "." in name


def value_at(message: Any, path: str) -> Any:
    """The value at a dotted path, in which a number counts in a list; None if there is none.

    >>> value_at({"bids": [["1.25", "7"]]}, "bids.0.0"), value_at({"bids": []}, "bids.0.0")
    ('1.25', None)
    """
    if type(message) is dict and path in message:
        return message[path]
    for step in path.split("."):
        if type(message) is dict:
            message = message.get(step)
        elif type(message) is list and step.isdecimal() and int(step) < len(message):
            message = message[int(step)]
        else:
            return None
    return message


def lift(fields: dict[str, Any], path: str) -> None:
    """Move a nested value to the top, under its dotted path. Its neighbours stay.

    >>> fields = {"quote": {"bid": 1, "size": 5}}
    >>> lift(fields, "quote.bid"); fields
    {'quote': {'size': 5}, 'quote.bid': 1}
    """
    head, _, rest = path.partition(".")
    inner = fields.get(head)
    if path in fields or not rest or type(inner) not in (dict, list):
        return
    if isinstance(inner, list):
        fields[path] = value_at(inner, rest)
        return
    assert isinstance(inner, dict)
    lift(inner, rest)
    if rest in inner:
        fields[path] = inner.pop(rest)
        if not inner:
            del fields[head]
