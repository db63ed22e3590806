"""How state downstream of the filter is stored: [name, version, crc32, body] in msgpack."""

import zlib
from typing import Any

import msgpack

from pipeline.errors import InputError


def pack(name: str, content: Any, version: int = 1) -> bytes:
    """Store plain values. A NumPy array among them is stored as its bytes."""
    body = msgpack.packb(content, default=lambda array: array.tobytes())
    return msgpack.packb([name, version, zlib.crc32(body), body])


def unpack(name: str, data: bytes, version: int = 1) -> Any:
    """What `pack` was given.

    >>> unpack("prices", pack("prices", {"bid": 1.25}))
    {'bid': 1.25}
    """
    try:
        found, its_version, crc, body = msgpack.unpackb(data)
        is_whole = found == name and zlib.crc32(body) == crc
    except (ValueError, TypeError, msgpack.UnpackException):
        is_whole = False
    if not is_whole:
        raise InputError(f"not a checkpoint of the kind {name}, or a damaged one")
    if its_version != version:
        raise InputError(f"the checkpoint {name} has format {its_version!r}; upgrade to read it")
    return msgpack.unpackb(body)
