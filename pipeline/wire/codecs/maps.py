"""Columns to the values of records: a map for each row, or a frame for each run of rows."""

import functools
import io
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from pipeline.compiled import Array, entry_point
from pipeline.wire.codecs.columns import Column, Packed, copy, pack
from pipeline.wire.codecs.encoding import ENCODE, Encoding
from pipeline.wire.records import MAX_VALUE_BYTES

_MAP_32, _ARRAY_32 = b"\xdf", b"\xdd"
_COUNT_BYTES = 4


@dataclass
class Values:
    """Values end to end. Each is cut out only when it is wanted, and so stays in the cache."""

    text: Array
    ends: Array

    def __len__(self) -> int:
        return len(self.ends) - 1

    def __iter__(self) -> Iterator[bytes]:
        return map(io.BytesIO(self.text.data).read, np.diff(self.ends).tolist())


def encode_maps(
    columns: Mapping[str, Column],
    bounds: Array,
    encoding: Encoding,
    is_frame: bool,
    head: bytes = b"",
) -> tuple[Values, Array]:
    """A value for each run of rows between two `bounds`, and the first row of each value.

    Verdicts are larger than ticks, so a frame that would outgrow a record is cut. Each value
    begins with `head`.

    >>> columns = {"a": np.arange(3), "b": ["x", None, 1]}
    >>> list(encode_maps(columns, np.array([0, 2, 3]), "json", is_frame=True)[0])
    [b'{"a":[0,1],"b":["x",null]}', b'{"a":[2],"b":[1]}']
    """
    # A price and its raw value are mostly one column, which is packed once.
    distinct = {id(column): column for column in columns.values()}
    packed = {key: pack(column, encoding) for key, column in distinct.items()}
    texts, starts = zip(*(packed[id(column)] for column in columns.values()), strict=True)
    labels, label_starts = _labels(tuple(columns), encoding, is_frame, head)
    bases = np.cumsum([0, *map(len, texts[:-1])])[:, None]
    if is_frame:
        bounds, at_bounds = _cut_to_fit(bounds, starts, len(labels) + _COUNT_BYTES * len(columns))
        places = bases + at_bounds
    else:
        places = bases + starts

    is_json = encoding == "json"
    counts = np.diff(bounds) if is_frame and not is_json else bounds[:0]
    text, ends = _assemble(np.concatenate(texts), places, labels, label_starts, counts, is_json)
    return Values(text, ends), bounds[:-1]


def join_fields(fields: Sequence[Packed], labels: Sequence[bytes]) -> Values:
    """A value for each row: its fields end to end, with a label before each and after the last."""
    texts, starts = zip(*fields, strict=True)
    places = np.cumsum([0, *map(len, texts[:-1])])[:, None] + starts
    no_counts = np.zeros(0, np.int64)
    return Values(
        *_assemble(np.concatenate(texts), places, *packed_words(labels), no_counts, False)
    )


def packed_words(words: Sequence[bytes]) -> Packed:
    """Words end to end, and where each starts."""
    return np.frombuffer(bytearray().join(words), np.uint8), np.cumsum([0, *map(len, words)])


def _cut_to_fit(bounds: Array, starts: Sequence[Array], overhead: int) -> tuple[Array, Array]:
    """Halve frames until each fits a record. Gives the bounds, and each field's starts at them."""
    while True:
        at_bounds = np.array([each[bounds] for each in starts])
        sizes = np.diff(at_bounds).sum(axis=0) + overhead
        is_large = (sizes > MAX_VALUE_BYTES) & (np.diff(bounds) > 1)
        if not is_large.any():
            return bounds, at_bounds
        bounds = np.union1d(bounds, (bounds[:-1] + bounds[1:])[is_large] // 2)


@functools.lru_cache(256)
def _labels(
    names: tuple[str, ...], encoding: Encoding, is_frame: bool, head: bytes
) -> tuple[Array, Array]:
    """What stands before each field's values and after the last, and where each of these starts."""
    keys = [ENCODE[encoding](name) for name in names]
    if encoding == "json":
        opening, closing = (b":[", b"]") if is_frame else (b":", b"")
        later = (closing + b"," + key + opening for key in keys[1:])
        parts = [b"{" + keys[0] + opening, *later, closing + b"}"]
    else:
        parts = [*(key + _ARRAY_32 if is_frame else key for key in keys), b""]
        parts[0] = _MAP_32 + len(keys).to_bytes(_COUNT_BYTES) + parts[0]
    return packed_words([head + parts[0], *parts[1:]])


@entry_point
def _assemble(
    text: Array, places: Array, labels: Array, starts: Array, counts: Array, commas: bool
) -> tuple[Array, Array]:
    """Interleave the labels with the fields' values. Returns the records, and where each ends.

    `places[field, run]` is where a run's values start in `text`. `counts` has the length of each
    run if msgpack's lists need it, and is empty otherwise.
    """
    fields, maps = len(places), len(places[0]) - 1
    out = np.empty(len(text) + maps * (len(labels) + _COUNT_BYTES * fields), np.uint8)
    ends, at = np.zeros(maps + 1, np.int64), 0
    for run in range(maps):
        for field in range(fields):
            at = copy(labels, starts[field], starts[field + 1], out, at)
            for byte in range(_COUNT_BYTES if len(counts) else 0):
                out[at] = counts[run] >> (24 - 8 * byte)
                at += 1
            at = copy(text, places[field, run], places[field, run + 1] - commas, out, at)
        at = ends[run + 1] = copy(labels, starts[fields], len(labels), out, at)
    return out[:at], ends
