"""JSON and msgpack. A value's first byte tells which it is."""

import json
from collections.abc import Callable
from typing import Any, Literal

import msgspec

Encoding = Literal["json", "msgpack"]

ENCODE: dict[Encoding, Callable[[Any], bytes]] = {
    "json": msgspec.json.Encoder().encode,
    "msgpack": msgspec.msgpack.Encoder().encode,
}
DECODE: dict[Encoding, Callable[[bytes], Any]] = {
    "json": msgspec.json.decode,
    "msgpack": msgspec.msgpack.decode,
}

_MSGPACK_MAPS = frozenset([*range(0x80, 0x90), 0xDE, 0xDF])
_json_map = msgspec.json.Decoder(dict[str, Any]).decode
_msgpack_map = msgspec.msgpack.Decoder(dict[str, Any]).decode


class BadRecord(ValueError):
    """A record, or one tick of a frame, that becomes a dead letter."""

    def __init__(self, cause: str, detail: str) -> None:
        super().__init__(detail)
        self.cause = cause


def decode_map(value: bytes | None) -> tuple[dict[str, Any], Encoding]:
    """The fields of a record, and their encoding.

    >>> decode_map(b'{"bid": NaN}'), decode_map(b"\\x81\\xa3bid\\x02")
    (({'bid': nan}, 'json'), ({'bid': 2}, 'msgpack'))
    """
    if not value:
        raise BadRecord("undecodable", "the record has no value")
    if value[0] == 0:
        raise BadRecord("undecodable", "not JSON or msgpack: it may be a schema registry's Avro")
    try:
        if value[0] in _MSGPACK_MAPS:
            return _msgpack_map(value), "msgpack"
        try:
            return _json_map(value), "json"
        except msgspec.DecodeError:
            return _lenient_json(value), "json"
    except RecursionError:
        raise BadRecord("too_deep", "its maps and lists are nested too deeply to read") from None
    except (ValueError, TypeError, OverflowError, msgspec.MsgspecError) as error:
        raise BadRecord("undecodable", f"not a JSON or msgpack map: {error}") from None


def _lenient_json(value: bytes) -> dict[str, Any]:
    """Many producers write NaN or Infinity, which JSON forbids. That must not cost a frame."""
    fields = json.loads(value)
    if not isinstance(fields, dict):
        raise ValueError(f"found {type(fields).__name__}")
    ENCODE["json"](fields)  # half a surrogate pair would read well now, and fail to write later
    return fields
