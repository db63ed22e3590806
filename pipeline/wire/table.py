"""How a stage's state is laid out in its table, and so in the table's changelog.

    position     where each input is to be read next, and how long the log is
    job          the settings under which the log was processed
    state/KEY    the stage's own entries, as of the last snapshot
    log/N        the batches since then

A key is never deleted, since a store that was away could miss the tombstone. The log starts
again at 0 with each snapshot, so compaction keeps it short. The position's version is that of all
the entries. A release that stores what an earlier one cannot read raises it.
"""

from collections.abc import Iterator, Mapping

import msgspec

from pipeline.errors import InputError
from pipeline.wire.records import LARGEST_VALUE

VERSION = 1
POSITION, JOB, STATE, LOG = "position", "job", "state/", "log/"
_COUNT_BYTES = 4


class Position(msgspec.Struct):
    version: int
    offsets: dict[str, int]
    topic_ids: dict[str, str]
    log_length: int


def to_pieces(entries: Mapping[str, bytes]) -> Iterator[tuple[bytes, bytes]]:
    """Cut entries into records that a broker takes. An entry's first piece tells how many.

    >>> list(to_pieces({"job": b"x"}))
    [(b'0/job', b'\\x00\\x00\\x00\\x01x')]
    """
    for key, value in entries.items():
        starts = range(0, len(value) or 1, LARGEST_VALUE)
        for number, start in enumerate(starts):
            count = b"" if number else len(starts).to_bytes(_COUNT_BYTES)
            yield f"{number}/{key}".encode(), count + value[start : start + LARGEST_VALUE]


class Contents:
    """A table's entries, from the latest value of each of its records' keys."""

    def __init__(self, pieces: Mapping[bytes, bytes]) -> None:
        self._pieces = pieces
        self.position = Position(VERSION, {}, {}, 0)
        if f"0/{POSITION}".encode() in pieces:
            fields = msgspec.msgpack.decode(self.entry(POSITION))
            if fields["version"] > VERSION:
                raise InputError("the stored state comes from a later release; upgrade this one")
            self.position = msgspec.convert(fields, Position)

    def entry(self, key: str) -> bytes:
        """One entry, whole."""
        first = self._pieces[f"0/{key}".encode()]
        count = int.from_bytes(first[:_COUNT_BYTES])
        rest = (self._pieces[f"{number}/{key}".encode()] for number in range(1, count))
        return b"".join((first[_COUNT_BYTES:], *rest))

    def state(self) -> dict[str, bytes]:
        """The stage's own entries."""
        start = f"0/{STATE}".encode()
        keys = (key[len(start) :].decode() for key in self._pieces if key.startswith(start))
        return {key: self.entry(STATE + key) for key in keys}

    def log(self) -> Iterator[bytes]:
        """The batches since the last snapshot."""
        return (self.entry(f"{LOG}{number}") for number in range(self.position.log_length))
