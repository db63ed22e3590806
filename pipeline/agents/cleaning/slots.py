"""Arrays with one record for each instrument, in the order of the filter bank's slots."""

import numpy as np

from pipeline.compiled import Array


def grown(records: Array, length: int) -> Array:
    """The same records with zeros after them, at least `length` in all."""
    if length <= len(records):
        return records
    more = np.zeros(length + length // 4, records.dtype)
    more[: len(records)] = records
    return more


class PerSlot:
    """The base of what keeps a record for each instrument. Zeros mean that nothing has happened.

    A record's bytes are stored, so fields may only be appended to its dtype.
    """

    dtype: np.dtype[np.void]

    def __init__(self) -> None:
        self.records = np.zeros(0, self.dtype)

    def reserve(self, slots: int) -> None:
        self.records = grown(self.records, slots)

    def save(self, slot: int) -> bytes:
        return self.records[slot].tobytes().rstrip(b"\0")

    def load(self, slot: int, data: bytes) -> None:
        self.records[slot] = np.frombuffer(data.ljust(self.dtype.itemsize, b"\0"), self.dtype)[0]
