"""The quick way through the usual batch, in which every record is one sound tick of one form.

Each step runs over all records inside the interpreter's own loops. On any doubt it gives up, and
the records are read one by one.
"""

from itertools import chain
from operator import attrgetter, itemgetter
from typing import Any, NamedTuple

import msgspec

from pipeline.settings import Settings
from pipeline.wire import limits as check
from pipeline.wire.encoding import STRICT_MAP, BadRecord, Encoding, decode_map
from pipeline.wire.layout import dotted_paths, lift
from pipeline.wire.records import Record

_LEAST_RECORDS = 8
_key, _value, _headers = (attrgetter(name) for name in ("key", "value", "headers"))


class Alike(NamedTuple):
    """Single ticks that have the same fields, encoding and headers, and are within the limits."""

    fields: tuple[str, ...]
    encoding: Encoding
    maps: list[dict[str, Any]]
    names: list[str]
    keys: list[bytes]


def read_alike(records: list[Record], settings: Settings) -> Alike | None:
    """The records' ticks, or None if they need a closer look."""
    if len(records) < _LEAST_RECORDS:
        return None
    try:
        return _read(records, settings)
    except (BadRecord, msgspec.MsgspecError, ValueError, TypeError, OverflowError, RecursionError):
        return None


def _read(records: list[Record], settings: Settings) -> Alike | None:
    limits, values, headers = settings.limits, list(map(_value, records)), records[0].headers
    if max(map(len, values)) > min(limits.tick_bytes, limits.record_bytes):
        return None
    if list(map(_headers, records)).count(headers) < len(records):
        return None
    first, encoding = decode_map(values[0])
    if list in map(type, first.values()):
        return None
    maps = list(map(STRICT_MAP[encoding], values))
    for path in dotted_paths(settings.input):
        for each in maps:
            lift(each, path)
    fields = tuple(maps[0])
    if not all(map(fields.__eq__, map(tuple, maps))):
        return None
    if not check.NESTED.isdisjoint(map(type, chain.from_iterable(map(dict.values, maps)))):
        return None
    if (origin := settings.input.origin or "origin") in fields:
        for given in set(map(itemgetter(origin), maps)):
            if given is not None and (type(given) is not str or len(given) > limits.name_length):
                return None

    keys = list(map(_key, records))
    if check.header_bytes(headers) + max(map(len, filter(None, keys)), default=0) > limits.tick_bytes:
        return None
    field = settings.input.instrument
    if field and field not in fields:
        return None
    given = list(map(itemgetter(field), maps)) if field else keys
    name_of = {each: check.as_name(each, "instrument", limits) for each in set(given)}
    if not all(name and type(each) in (str, bytes) for each, name in name_of.items()):
        return None
    names = list(map(name_of.__getitem__, given))
    if "instrument" in fields and list(map(itemgetter("instrument"), maps)) != names:
        return None
    if not all(keys):
        keys = [key or name.encode() for key, name in zip(keys, names, strict=True)]
    fields = tuple(name for name in fields if name not in (field, "instrument"))
    return Alike(fields, encoding, maps, names, keys)
