"""The quick way through the usual batch, in which every record is one sound tick of one form.

The first record's fields make a type, which the decoder checks the others against as it reads.
On any doubt this gives up, and the records are read one by one.
"""

import functools
from collections.abc import Callable
from operator import attrgetter
from typing import Any, NamedTuple

import msgspec

from pipeline.settings import Settings
from pipeline.wire import limits as check
from pipeline.wire.encoding import Encoding, decode_map
from pipeline.wire.records import Record

_LEAST_RECORDS = 8
_PLAIN = str | int | float | bool | None
_key, _value, _headers = (attrgetter(name) for name in ("key", "value", "headers"))


class Alike(NamedTuple):
    """Single ticks that have the same fields, encoding and headers, and are within the limits."""

    columns: dict[str, list[Any]]
    encoding: Encoding
    names: list[str]
    keys: list[bytes]


def read_alike(records: list[Record], settings: Settings) -> Alike | None:
    """The records' ticks, or None if they need a closer look."""
    if len(records) < _LEAST_RECORDS:
        return None
    try:
        return _read(records, settings)
    except (msgspec.MsgspecError, ValueError, TypeError, KeyError, OverflowError):
        return None


def _read(records: list[Record], settings: Settings) -> Alike | None:
    limits, headers = settings.limits, records[0].headers
    values, keys = list(map(_value, records)), list(map(_key, records))
    outer = check.header_bytes(headers) + max(len(key or b"") for key in set(keys))
    if (
        max(map(len, values)) > min(limits.tick_bytes, limits.record_bytes)
        or outer > limits.tick_bytes
        or list(map(_headers, records)).count(headers) < len(records)
    ):
        return None
    first, encoding = decode_map(values[0])
    rows = list(map(_decoder(tuple(first), encoding), values))
    columns = {name: list(map(attrgetter(f"_{k}"), rows)) for k, name in enumerate(first)}

    for origin in set(columns.get(settings.input.origin or "origin", ())):
        if origin is not None and (type(origin) is not str or len(origin) > limits.name_length):
            return None
    given = columns.pop(settings.input.instrument) if settings.input.instrument else keys
    name_of = {each: check.as_name(each, "instrument", limits) for each in set(given)}
    if not all(name and type(each) in (str, bytes) for each, name in name_of.items()):
        return None
    names = list(map(name_of.__getitem__, given))
    if columns.pop("instrument", names) != names:
        return None
    if not all(keys):
        keys = [key or name.encode() for key, name in zip(keys, names, strict=True)]
    return Alike(columns, encoding, names, keys)


@functools.lru_cache(256)
def _decoder(names: tuple[str, ...], encoding: Encoding) -> Callable[[bytes], Any]:
    """Takes a map with just these fields, none of them a map or a list."""
    own = {f"_{k}": name for k, name in enumerate(names)}
    fields: Any = [(field, _PLAIN) for field in own]
    row = msgspec.defstruct("Tick", fields, rename=own, forbid_unknown_fields=True, gc=False)
    return (msgspec.json.Decoder if encoding == "json" else msgspec.msgpack.Decoder)(row).decode
