"""Tables of numbers packed into a page, in chunks that the browser unpacks only when it needs them.

`assets/store.js` is the other half. A chunk is deflated. In it each column has a header, then its
values' bytes plane by plane, which puts the zeros of small numbers together.
"""

import base64
import struct
import zlib
from collections import defaultdict
from typing import Any

import numpy as np
import numpy.typing as npt
import polars as pl

CHUNK_ROWS = 1 << 14
_HEADER = struct.Struct("<dddBB")  # divisor (0 for plain floats), step, first, planes, has gaps


class Store:
    """Numeric columns, with the ranges of rows that belong to each instrument."""

    def __init__(self) -> None:
        self._columns: list[str] = []
        self._chunks: list[str] = []
        self._ranges: dict[int, list[tuple[int, int]]] = defaultdict(list)

    def add(self, frame: pl.DataFrame) -> None:
        """Append rows that are sorted by the number in their column `instrument`."""
        start = len(self._chunks) * CHUNK_ROWS
        for count, instrument in frame["instrument"].rle().struct.unnest().iter_rows():
            self._ranges[instrument].append((start, count))
            start += count
        numbers = frame.drop("instrument").cast(pl.Float64)
        self._columns = numbers.columns
        for chunk in numbers.iter_slices(CHUNK_ROWS):
            packed = [struct.pack("<I", chunk.height), *(_pack(each.to_numpy()) for each in chunk)]
            self._chunks.append(base64.b64encode(zlib.compress(b"".join(packed), 1)).decode())

    def as_json(self) -> dict[str, Any]:
        """What the page needs."""
        return {
            "columns": self._columns,
            "chunkRows": CHUNK_ROWS,
            "chunks": self._chunks,
            "ranges": self._ranges,
        }


def _pack(values: npt.NDArray[np.float64]) -> bytes:
    """Decimals as the steps between them, and anything else as it is. Both are exact."""
    gaps = np.isnan(values)
    present = values[~gaps]
    divisor = _divisor(present)
    if not divisor:
        return _HEADER.pack(0, 0, 0, 8, False) + _planes(values.astype("<f8"), 8)
    whole = np.rint(present * divisor).astype(np.int64)
    moves = np.diff(whole, prepend=whole[:1])
    step = max(int(np.gcd.reduce(moves)), 1)
    moves //= step
    unsigned = ((moves << 1) ^ (moves >> 63)).astype("<u8")
    planes = (int(unsigned.max(initial=0)).bit_length() + 7) // 8
    header = _HEADER.pack(divisor, step, whole[:1].sum(), planes, bool(gaps.any()))
    return header + (gaps.tobytes() if gaps.any() else b"") + _planes(unsigned, planes)


def _divisor(values: npt.NDArray[np.float64]) -> float:
    """The least power of ten that makes all values whole numbers which JavaScript holds, or 0."""
    largest = float(np.abs(values).max(initial=0))
    for divisor in (10.0**digits for digits in range(10)):
        if largest * divisor < 2**50 and all(
            (np.rint(part * divisor) / divisor == part).all() for part in (values[:64], values)
        ):
            return divisor
    return 0


def _planes(values: npt.NDArray[Any], count: int) -> bytes:
    return values.view(np.uint8).reshape(-1, 8)[:, :count].T.tobytes()
