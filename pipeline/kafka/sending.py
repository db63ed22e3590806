"""Writing to the topics that a worker reads."""

from collections.abc import Iterable, Mapping
from typing import Any, Self

import msgspec
from confluent_kafka import KafkaError, KafkaException, consistent, fnv1a, murmur2

from pipeline.kafka.cluster import TIMEOUT, Cluster
from pipeline.kafka.topics import ensure_like, raw_topics
from pipeline.settings import Settings
from pipeline.wire.messages import ControlMessage, as_record
from pipeline.wire.records import Outgoing

PARTITIONERS = {"librdkafka": "consistent_random", "java": "murmur2_random"}

BY_KEY = -1
"""In place of a partition: the one that the producer's partitioner chooses."""

_HASHES = {"murmur2": murmur2, "fnv1a": fnv1a}


def partition_of(name: str, partitions: int, partitioner: str | None = None) -> int:
    """Where one of librdkafka's partitioners puts a key.

    >>> [partition_of("EURUSD", 12, each) for each in PARTITIONERS.values()]
    [7, 5]
    """
    hashed = _HASHES.get((partitioner or "").removesuffix("_random"), consistent)
    return hashed(name.encode(), partitions)


class Sender:
    """A producer that loses nothing in silence. Leaving its `with` block waits for the broker."""

    def __init__(self, cluster: Cluster, config: Mapping[str, Any] = {}) -> None:
        self._errors: list[KafkaError] = []
        self._producer = cluster.producer(
            {
                "delivery.report.only.error": True,
                "on_delivery": lambda error, _: self._errors.append(error),
                "message.timeout.ms": int(2 * TIMEOUT * 1000),
                # After a record has failed, sending later ones would leave a hole.
                "enable.gapless.guarantee": True,
                **config,
            }
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type | None, *_: object) -> None:
        if kind is None:
            self.flush()

    def send(self, topic: str, records: Iterable[Outgoing], partition: int = BY_KEY) -> None:
        for key, value, headers in records:
            while True:
                try:
                    self._producer.produce(topic, value, key, partition, headers=headers)  # type: ignore[arg-type]
                    break
                except BufferError:
                    self._poll(0.05)
        self._poll(0)

    def flush(self) -> None:
        while self._producer.flush(0.2):
            self._poll(0)
        self._poll(0)

    def _poll(self, seconds: float) -> None:
        self._producer.poll(seconds)
        if self._errors:
            raise KafkaException(self._errors[0])


def send_control(
    cluster: Cluster, prefix: str, settings: Settings, control: ControlMessage
) -> None:
    """Send a control that takes effect after every tick that is in the raw topics by now.

    It goes to all partitions, so it finds its instruments however their producers hash keys.
    """
    raw = raw_topics(cluster, prefix, settings)
    topic = ensure_like(cluster, f"{prefix}.control", raw[0])
    partitions = range(topic.partitions)
    ends = {each.name: cluster.offsets(each.name, partitions, "latest") for each in raw}
    with Sender(cluster) as sender:
        for partition in partitions:
            after = {name: offsets[partition] for name, offsets in ends.items()}
            own = msgspec.structs.replace(control, after=after)
            sender.send(topic.name, [as_record(own)], partition)
