"""Which of a record's fields is which, and what its verdict will look like."""

import functools
from typing import Any, NamedTuple

import msgspec

from pipeline.settings.input import InputSettings
from pipeline.tape.fields import TAPE_FIELDS
from pipeline.ticks.records import BAR_LANES, QUOTE_LANES
from pipeline.ticks.verdict_fields import VERDICT_NAMES
from pipeline.wire.codecs.encoding import DECODE, ENCODE, Encoding
from pipeline.wire.records import Header

_VERDICT_NAMES = {"time", "instrument", "origin"} | {
    name for name in VERDICT_NAMES if not name.startswith("raw_")
}
_MAX_LAYOUTS = 1024
_FIELDS = ("time", "instrument", "origin", *QUOTE_LANES, *BAR_LANES, *TAPE_FIELDS)

FieldNames = tuple[tuple[str, str], ...]
"""Each field that the settings name, with its name in the records."""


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
    """A shape, and where its fields are in the record."""

    shape: Shape
    time: str | None
    prices: tuple[str, ...]
    origin: str | None
    others: tuple[str, ...]


@functools.lru_cache(_MAX_LAYOUTS)
def layout_of(
    names: tuple[str, ...], encoding: Encoding, is_frame: bool, given: FieldNames
) -> RecordLayout:
    """Sort a record's field names.

    >>> layout_of(("time", "px", "seq"), "json", False, (("price", "px"),)).shape
    Shape(encoding='json', is_frame=False, prices=('price',), others=('input_seq',))
    """

    def find(*fields: str) -> dict[str, str]:
        own = {field: dict(given).get(field, field) for field in fields}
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
    return RecordLayout(shape, time, tuple(prices.values()), origin, others)


def field_names(settings: InputSettings) -> FieldNames:
    """The names that the settings give to a tick's fields."""
    return tuple((field, name) for field in _FIELDS if (name := getattr(settings, field)))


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
