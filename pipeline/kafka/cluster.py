"""The way to a Kafka cluster: its clients and its topics."""

import contextlib
import re
import time
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from confluent_kafka import (
    Consumer,
    IsolationLevel,
    KafkaError,
    KafkaException,
    Producer,
    TopicCollection,
    TopicPartition,
)
from confluent_kafka.admin import AdminClient, ConfigResource, NewTopic, OffsetSpec

from pipeline.errors import InputError
from pipeline.kafka.options import client_options

TIMEOUT = 30.0
"""Seconds to wait for the answer to a request."""

_CONNECT_SECONDS = 6.0
_LEADER_HAS_CHANGED = (
    KafkaError.FENCED_LEADER_EPOCH,
    KafkaError.UNKNOWN_LEADER_EPOCH,
    KafkaError.OFFSET_NOT_AVAILABLE,
    KafkaError.NOT_LEADER_FOR_PARTITION,
    KafkaError.LEADER_NOT_AVAILABLE,
    KafkaError.UNKNOWN_TOPIC_OR_PART,
)

_DEFAULTS = {
    "log_level": 0,  # errors reach the user through exceptions
    "allow.auto.create.topics": False,
    "reconnect.backoff.max.ms": 500,
    "socket.nagle.disable": True,
    # Having bootstrapped anew, librdkafka 2.16 may wait for ever on a connection that it gave up.
    "metadata.recovery.strategy": "none",
}


class Topic(NamedTuple):
    name: str
    partitions: int
    id: str
    """Tells a topic from a deleted one of the same name."""


class Cluster:
    """Connects at once, so that a wrong address or password is reported before anything else."""

    def __init__(self, address: str, table: Mapping[str, Any] = {}) -> None:
        if not re.fullmatch(r"[^\s,/]+:\d{1,5}(,[^\s,/]+:\d{1,5})*", address):
            raise InputError(f"the broker is {address!r}; give HOST:PORT, such as localhost:9092")
        self.address = address
        self.options = client_options(table)
        self.admin = self._connect()
        self._onlookers: dict[str, Consumer] = {}

    def producer(self, config: Mapping[str, Any] = {}) -> Producer:
        """A producer that keeps each partition's order and repeats nothing."""
        usual = {"enable.idempotence": True, "compression.type": "lz4"}
        return Producer(self._config(usual | dict(config)))

    def consumer(self, group: str = "olsen", config: Mapping[str, Any] = {}) -> Consumer:
        """A reader of committed records, to be assigned its partitions. It joins no group."""
        usual = {
            "group.id": group,
            "isolation.level": "read_committed",
            "enable.auto.commit": False,
            "auto.offset.reset": "earliest",
            "fetch.wait.max.ms": 50,
            "fetch.queue.backoff.ms": 10,
        }
        return Consumer(self._config(usual | dict(config)))

    def find(self, name: str) -> Topic | None:
        """A topic, if it exists."""
        try:
            with self._asking() as admin:
                answers = admin.describe_topics(TopicCollection([name]), request_timeout=TIMEOUT)
                found = answers[name].result()
        except KafkaException as error:
            if error.args[0].code() == KafkaError.UNKNOWN_TOPIC_OR_PART:
                return None
            if error.args[0].code() < 0:  # the client's own: the broker is away, and may come back
                raise
            raise InputError(f"topic {name}: {cause(error)}") from None
        return Topic(name, len(found.partitions), str(found.topic_id))

    def topic(self, name: str) -> Topic:
        """A topic that must exist."""
        if found := self.find(name):
            return found
        raise InputError(f"{self.address} has no topic {name}")

    def ensure(self, name: str, partitions: int, config: Mapping[str, str] = {}) -> Topic:
        """A topic as it is, or else newly made with the cluster's own replication factor."""
        if found := self.find(name):
            return found
        new = NewTopic(name, partitions, config=dict(config))
        try:
            self.admin.create_topics([new], request_timeout=TIMEOUT)[name].result()
        except KafkaException as error:
            if error.args[0].code() != KafkaError.TOPIC_ALREADY_EXISTS:
                raise InputError(f"cannot create topic {name}: {cause(error)}") from None
        deadline = time.monotonic() + TIMEOUT
        while not self.find(name) and time.monotonic() < deadline:
            time.sleep(0.02)
        return self.topic(name)

    def topic_config(self, name: str) -> dict[str, str]:
        """A topic's settings on the broker; none if this user may not see them."""
        resource = ConfigResource(ConfigResource.Type.TOPIC, name)
        try:
            entries = self.admin.describe_configs([resource])[resource].result()
        except KafkaException:
            return {}
        return {key: entry.value for key, entry in entries.items()}

    def offsets(
        self, topic: str, partitions: Iterable[int], at: str | int, committed: bool = False
    ) -> dict[int, int]:
        """Each partition's offset at "earliest", "latest" or a time in ms; -1 if none is so late.

        The latest offset lies behind any open transaction, or if `committed`, before it.
        """
        spec = OffsetSpec.for_timestamp(at) if isinstance(at, int) else getattr(OffsetSpec, at)()
        asked = {TopicPartition(topic, partition): spec for partition in partitions}
        level = IsolationLevel["READ_COMMITTED" if committed else "READ_UNCOMMITTED"]
        deadline = time.monotonic() + TIMEOUT
        with self._asking() as admin:
            while True:
                answers = admin.list_offsets(asked, isolation_level=level, request_timeout=TIMEOUT)
                try:
                    return {at.partition: found.result().offset for at, found in answers.items()}
                except KafkaException as error:
                    is_passing = error.args[0].code() in _LEADER_HAS_CHANGED
                    if not is_passing or time.monotonic() > deadline:
                        raise
                time.sleep(0.05)
                admin.list_topics(topic, TIMEOUT)  # else it goes by the old leader for minutes

    def group_offsets(self, group: str, topic: str, partitions: Iterable[int]) -> dict[int, int]:
        """How far a group has committed on each partition; negative where it has not."""
        asked = [TopicPartition(topic, partition) for partition in partitions]
        deadline = time.monotonic() + _CONNECT_SECONDS
        while True:
            try:
                found = self.onlooker(group).committed(asked, TIMEOUT)
                return {at.partition: at.offset for at in found}
            except KafkaException as error:
                self._onlookers.pop(group, None)  # for the reason given in `_asking`
                is_starting = error.args[0].code() == KafkaError.NOT_COORDINATOR
                if not is_starting or time.monotonic() > deadline:
                    raise
            time.sleep(0.05)

    def onlooker(self, group: str) -> Consumer:
        """A client that knows a group without joining it.

        The admin client could ask for offsets too, but it may crash the process while the
        group's coordinator is away.
        """
        if (known := self._onlookers.get(group)) is not None:
            return known
        made = self.consumer(group, {"isolation.level": "read_uncommitted"})
        return self._onlookers.setdefault(group, made)

    @contextlib.contextmanager
    def _asking(self) -> Iterator[AdminClient]:
        """The admin client, which is replaced if it gets no answer.

        A client that lived through an outage may never connect again, while a new one does.
        """
        admin = self.admin
        try:
            yield admin
        except KafkaException as error:
            if error.args[0].code() < 0 and self.admin is admin:
                self.admin = AdminClient(self._config({}))
            raise

    def _config(self, config: Mapping[str, Any]) -> dict[str, Any]:
        return {**_DEFAULTS, **config, **self.options, "bootstrap.servers": self.address}

    def _connect(self) -> AdminClient:
        errors: list[KafkaError] = []
        try:
            admin = AdminClient(self._config({"error_cb": errors.append}))
        except KafkaException as error:
            raise InputError(f"[kafka] {cause(error)}") from None
        deadline = time.monotonic() + _CONNECT_SECONDS
        while time.monotonic() < deadline:
            try:
                admin.list_topics(timeout=1)
            except KafkaException:
                admin.poll(0)
            else:
                return admin
            for refusal in errors:
                if refusal.code() in (KafkaError._AUTHENTICATION, KafkaError._SSL):
                    raise InputError(f"cannot sign in to {self.address}: {_brief(refusal)}")
        told = [error for error in errors if error.code() != KafkaError._ALL_BROKERS_DOWN]
        why = _brief(told[-1]) if told else "no answer"
        raise InputError(f"cannot reach a broker at {self.address}: {why}")


def cause(error: KafkaException) -> str:
    """What went wrong, on one line."""
    found = error.args[0]
    return _brief(found) if isinstance(found, KafkaError) else str(found)


def _brief(error: KafkaError) -> str:
    text = re.sub(r"^\S+/(bootstrap|\d+): | \(after \d+ms.*", "", error.str())
    return " ".join(text.split())
