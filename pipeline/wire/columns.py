"""A field's values for many verdicts: as Python objects, or packed straight into msgpack."""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import msgspec
import numpy as np

from pipeline.compiled import Array, entry_point
from pipeline.ticks.records import NO_TIME
from pipeline.wire.encoding import ENCODE

_NIL, _FLOAT_64, _INT_64, _ARRAY_32 = 0xC0, 0xCB, 0xD3, b"\xdd"


class Coded(NamedTuple):
    """Each row holds one of a few values."""

    codes: Array
    values: Sequence[Any]


Column: TypeAlias = list[Any] | Coded | Array
"""An array holds 64-bit numbers, with NaN or NO_TIME for null."""


def as_list(column: Column) -> list[Any]:
    """
    >>> as_list(np.array([1.5, np.nan])), as_list(Coded(np.array([1, 0]), "ab"))
    ([1.5, None], ['b', 'a'])
    """
    if isinstance(column, list):
        return column
    if isinstance(column, Coded):
        return np.fromiter(column.values, object).take(column.codes).tolist()
    listed = column.tolist()
    for row in _is_null(column).nonzero()[0].tolist():
        listed[row] = None
    return listed


class Packed:
    """A column in msgpack, with no Python object for a value. A slice of it is a msgpack array.

    >>> msgspec.msgpack.decode(Packed(np.array([1.5, np.nan, 3]))[1:3])
    [None, 3.0]
    """

    def __init__(self, column: Coded | Array) -> None:
        if isinstance(column, Coded):
            words = [ENCODE["msgpack"](value) for value in column.values]
            text = np.frombuffer(b"".join(words), np.uint8)
            starts = np.cumsum([0, *map(len, words)])
            packed, self._starts = _pack_words(column.codes.astype(np.int64), text, starts)
        else:
            tag = _FLOAT_64 if column.dtype.kind == "f" else _INT_64
            numbers = column.copy()
            packed, self._starts = _pack_numbers(numbers.view(np.int64), tag, _is_null(numbers))
        self._bytes = packed.data

    def __getitem__(self, rows: slice) -> msgspec.Raw:
        head = _ARRAY_32 + (rows.stop - rows.start).to_bytes(4)
        return msgspec.Raw(head + self._bytes[self._starts[rows.start] : self._starts[rows.stop]])


def _is_null(numbers: Array) -> Array:
    return np.isnan(numbers) if numbers.dtype.kind == "f" else numbers == NO_TIME


@entry_point
def _pack_numbers(bits: Array, tag: int, is_null: Array) -> tuple[Array, Array]:
    packed, starts = np.empty(9 * len(bits), np.uint8), np.empty(len(bits) + 1, np.int64)
    at = starts[0] = 0
    for row in range(len(bits)):
        number = bits[row]
        packed[at] = _NIL if is_null[row] else tag
        for byte in range(8):
            packed[at + 1 + byte] = number >> (56 - 8 * byte)
        at = starts[row + 1] = at + (1 if is_null[row] else 9)
    return packed, starts


@entry_point
def _pack_words(codes: Array, text: Array, words: Array) -> tuple[Array, Array]:
    starts = np.empty(len(codes) + 1, np.int64)
    starts[0] = 0
    for row, code in enumerate(codes):
        starts[row + 1] = starts[row] + words[code + 1] - words[code]
    packed = np.empty(starts[-1], np.uint8)
    for row, code in enumerate(codes):
        for byte in range(words[code + 1] - words[code]):
            packed[starts[row] + byte] = text[words[code] + byte]
    return packed, starts
