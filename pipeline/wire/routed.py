"""The records of PREFIX.routed.TOPIC and PREFIX.moved: copies of raw records, and progress."""

from collections.abc import Collection

import msgspec

from pipeline.wire.records import MOVED, SHARE, Header, Outgoing, Record

PROGRESS = "olsen.progress"


class RoutingProgress(msgspec.Struct):
    """How far one partition of a raw topic has been routed. Every partition is told."""

    partition: int
    partitions: int
    offset: int
    watermark: float
    """Every record that had reached the raw partition by this time has been routed."""
    lost: list[str] = []


class CopyShare(msgspec.Struct):
    """One copy's part of a record whose instruments are on several partitions."""

    instruments: frozenset[str]
    is_first: bool
    """It also answers for whatever in the record names no instrument."""


def moved_header(topic: str, partition: int, record: Record) -> Header:
    """Says where the copy of a record came from."""
    return MOVED, f"{topic}:{partition}:{record.offset}:{record.timestamp}".encode()


def original_of(copy: Record) -> tuple[str, int, Record] | None:
    """The topic, the partition and the record that was copied; None for any other record."""
    try:
        *headers, (name, place) = copy.headers
        topic, partition, offset, timestamp = (place or b"").decode().split(":")
        record = Record(int(offset), int(timestamp), copy.key, copy.value, headers)
        return (topic, int(partition), record) if name == MOVED else None
    except ValueError:
        return None


def share_header(instruments: Collection[str], is_first: bool) -> Header:
    return SHARE, msgspec.json.encode({"instruments": sorted(instruments), "is_first": is_first})


def share_of(record: Record) -> CopyShare | None:
    if record.headers and record.headers[-1][0] == SHARE:
        return msgspec.json.decode(record.headers[-1][1] or b"", type=CopyShare)
    return None


def progress_record(progress: RoutingProgress) -> Outgoing:
    return None, msgspec.json.encode(progress), [(PROGRESS, b"")]


def progress_in(record: Record) -> RoutingProgress | None:
    if record.headers and record.headers[-1][0] == PROGRESS:
        return msgspec.json.decode(record.value or b"", type=RoutingProgress)
    return None
