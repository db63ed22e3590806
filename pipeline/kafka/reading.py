"""Reading a topic's committed records."""

import contextlib
import time
from collections.abc import Iterator, Mapping
from typing import Any

import msgspec
from confluent_kafka import OFFSET_BEGINNING, KafkaError, KafkaException, Message, TopicPartition

from pipeline.kafka.cluster import TIMEOUT, Cluster
from pipeline.kafka.topics import instruments_topic
from pipeline.wire.messages import Assignment
from pipeline.wire.records import Record

_AT_ONCE = 2000
_POLL_SECONDS = 0.02


def read_topic(cluster: Cluster, name: str, follow: bool = False) -> Iterator[list[Message]]:
    """All that a topic holds now, in batches. With `follow`, all that comes later too."""
    partitions = range(cluster.topic(name).partitions)
    starts = dict.fromkeys(partitions, OFFSET_BEGINNING)
    if follow:
        return _follow(cluster, name, starts)
    ends = cluster.offsets(name, partitions, "latest", committed=True)
    return read_partitions(cluster, name, starts, ends)


def read_range(
    cluster: Cluster, topic: str, partition: int, start: int, end: int
) -> Iterator[Record]:
    """One partition's records from offset `start` up to `end`."""
    for messages in read_partitions(cluster, topic, {partition: start}, {partition: end}):
        for record in map(to_record, messages):
            if record.offset >= end:
                return
            yield record


def read_assignments(cluster: Cluster, prefix: str) -> dict[str, int]:
    """Every instrument that the workers have seen, with the partition that it last appeared on."""
    partitions = {}
    for records in read_topic(cluster, instruments_topic(cluster, prefix).name):
        for record in records:
            with contextlib.suppress(ValueError, RecursionError):  # a stray, and no worker's
                seen = msgspec.json.decode(record.value() or b"", type=Assignment)
                partitions[seen.instrument] = seen.partition
    return partitions


def to_record(message: Message) -> Record:
    """A message as the pipeline sees it. Headers are left out if a name among them is not UTF-8."""
    try:
        headers: Any = message.headers() or ()
    except (UnicodeDecodeError, SystemError):
        headers = ()
    offset, timestamp = message.offset() or 0, message.timestamp()[1]
    return Record(offset, timestamp, message.key(), message.value(), headers)


def read_partitions(
    cluster: Cluster,
    topic: str,
    starts: Mapping[int, int],
    ends: Mapping[int, int] | None,
    committed: bool = True,
) -> Iterator[list[Message]]:
    """Records from `starts` until each partition has reached its end; without `ends`, for ever.

    A batch is empty when nothing came for a moment, which lets the caller give up. Reading may
    go past an end, but then it takes whole transactions.
    """
    unread = {p for p in starts if ends is None or ends[p] > max(starts[p], 0)}
    if not unread:
        return
    level = "read_committed" if committed else "read_uncommitted"
    config = {"enable.partition.eof": True, "isolation.level": level}
    with contextlib.closing(cluster.consumer(config=config)) as consumer:
        consumer.assign([TopicPartition(topic, p, starts[p]) for p in unread])
        last_record_at = time.monotonic()
        while unread:
            records = []
            for message in consumer.consume(_AT_ONCE, _POLL_SECONDS):
                error = message.error()
                if error is None:
                    records.append(message)
                elif error.code() != KafkaError._PARTITION_EOF:
                    raise KafkaException(error)
                elif ends and (message.offset() or 0) >= ends[message.partition() or 0]:
                    unread.discard(message.partition() or 0)
            if records:
                last_record_at = time.monotonic()
            elif ends and time.monotonic() - last_record_at > TIMEOUT:
                raise KafkaException(KafkaError(KafkaError._TIMED_OUT, f"{topic} gives nothing"))
            yield records


def _follow(cluster: Cluster, topic: str, starts: dict[int, int]) -> Iterator[list[Message]]:
    """Read for ever. After a long silence a new client takes over, in case this one is cut off."""
    while True:
        last_record_at = time.monotonic()
        for records in read_partitions(cluster, topic, starts, None):
            if records:
                starts |= {each.partition() or 0: (each.offset() or 0) + 1 for each in records}
            yield records
            if records:
                last_record_at = time.monotonic()
            elif time.monotonic() - last_record_at > TIMEOUT:
                break
