"""Kafka and Faust in memory, so that the real runtime and stages can be tested without a broker.

It has topics, transactions with fencing, and groups of one member. It has no network, no
replicas and no markers between transactions, so what depends on those is tested on a real broker.
"""

import asyncio
import itertools
import shutil
import threading
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from confluent_kafka import KafkaError, KafkaException
from rocksdict import Options, Rdict

from pipeline.agents.plan import make_plan
from pipeline.agents.runtime.source import Fetch, Subscription
from pipeline.agents.stage import Job
from pipeline.agents.worker import Worker
from pipeline.errors import InputError
from pipeline.kafka.cluster import Cluster, Topic, TopicConfig
from pipeline.kafka.reading import to_record
from pipeline.kafka.sending import partition_of

_BEAT_SECONDS = 0.02
_FETCH_RECORDS = 1000


@dataclass
class MemoryMessage:
    """Stands for confluent-kafka's `Message`."""

    fields: dict[str, Any]

    def __getattr__(self, name: str) -> Callable[[], Any]:
        return lambda: self.fields.get(name)


class MemoryCluster(Cluster):
    def __init__(self) -> None:
        self.address, self.options, self.is_dry_run = "memory:0", {}, False
        self.logs: dict[str, list[list[MemoryMessage]]] = {}
        self.groups: dict[tuple[str, str, int], int] = {}
        self.owners: dict[str, object] = {}
        self.lock = threading.Lock()

    def producer(self, config: Mapping[str, Any] = {}) -> Any:
        return _Producer(self, config.get("transactional.id"))

    def consumer(self, group: str = "olsen", config: Mapping[str, Any] = {}) -> Any:
        return _Consumer(self)

    def find_all(self, names: Sequence[str]) -> dict[str, Topic | None]:
        return {n: Topic(n, len(self.logs[n]), n) if n in self.logs else None for n in names}

    def topic(self, name: str) -> Topic:
        found = self.find(name)
        if found:
            return found
        raise InputError(f"{self.address} has no topic {name}")

    def ensure(self, name: str, partitions: int, config: TopicConfig | None = None) -> Topic:
        self.logs.setdefault(name, [[] for _ in range(partitions)])
        return self.topic(name)

    def grow(self, name: str, partitions: int) -> None:
        self.logs[name] += ([] for _ in range(partitions - len(self.logs[name])))

    def offsets(
        self, topic: str, partitions: Iterable[int], at: str | int, committed: bool = False
    ) -> dict[int, int]:
        def find(log: list[MemoryMessage]) -> int:
            if isinstance(at, int):
                return next((each.offset() for each in log if each.timestamp()[1] >= at), -1)
            return len(log) if at == "latest" else 0

        with self.lock:
            return {partition: find(self.logs[topic][partition]) for partition in partitions}

    def group_offsets(self, group: str, topic: str, partitions: Iterable[int]) -> dict[int, int]:
        return {p: self.groups.get((group, topic, p), -1) for p in partitions}

    def group_client(self, group: str) -> Any:
        return None

    def read(self, topic: str, partition: int, start: int) -> tuple[list[MemoryMessage], int]:
        """The next records, and the end of the log."""
        with self.lock:
            log = self.logs[topic][partition]
            return log[start : start + _FETCH_RECORDS], len(log)


class _Producer:
    def __init__(self, cluster: MemoryCluster, transactional_id: str | None) -> None:
        self._cluster, self._id = cluster, transactional_id
        self._unsent: list[tuple[dict[str, Any], Any]] = []

    def __len__(self) -> int:
        return 0

    def produce(
        self,
        topic: str,
        value: bytes | None,
        key: bytes | None,
        partition: int,
        callback: Any = None,
        on_delivery: Any = None,
        timestamp: int = 0,
        headers: Any = None,
    ) -> None:
        if partition < 0:
            name, count = (key or b"").decode("latin-1"), len(self._cluster.logs[topic])
            partition = partition_of(name, count, self._cluster.options.get("partitioner"))
        fields = {"topic": topic, "partition": partition, "key": key, "value": value}
        fields |= {"headers": headers, "timestamp": (1, timestamp or int(time.time() * 1000))}
        self._unsent.append((fields, callback))
        if self._id is None:
            self.commit_transaction()

    def init_transactions(self, _: float = 0) -> None:
        with self._cluster.lock:
            self._cluster.owners[str(self._id)] = self

    def commit_transaction(self, _: float = 0) -> None:
        unsent, self._unsent = self._unsent, []
        with self._cluster.lock:
            if self._id and self._cluster.owners[self._id] is not self:
                raise KafkaException(KafkaError(KafkaError._FENCED))
            for fields, callback in unsent:
                log = self._cluster.logs[fields["topic"]][fields["partition"]]
                log.append(MemoryMessage(fields | {"offset": len(log)}))
                if callback:
                    callback(None, log[-1])

    def _nothing(self, *_: Any, **__: Any) -> int:
        return 0

    begin_transaction = list_topics = flush = poll = purge = _nothing


class _Consumer:
    def __init__(self, cluster: MemoryCluster) -> None:
        self._cluster = cluster

    def assign(self, places: Iterable[Any]) -> None:
        self._next = {(each.topic, each.partition): max(each.offset, 0) for each in places}

    def consume(self, _: int, seconds: float) -> list[MemoryMessage]:
        found = []
        for place, start in self._next.items():
            messages, end = self._cluster.read(*place, start)
            self._next[place] += len(messages)
            found += messages
            if self._next[place] >= end:
                ended = KafkaError(KafkaError._PARTITION_EOF)
                found.append(MemoryMessage({"error": ended, "partition": place[1], "offset": end}))
        if len(found) <= len(self._next):
            time.sleep(seconds / 10)
        return found

    def close(self) -> None:
        pass


class MemorySource:
    """The only member of its group. `members` may be set to pretend that there are others."""

    error = None

    def __init__(self, subscription: Subscription, members: Iterable[str] = ()) -> None:
        assert isinstance(subscription.cluster, MemoryCluster)
        self._cluster, self._subscription = subscription.cluster, subscription
        self._members = {subscription.tag, *members}
        self.databases = _Databases(subscription.folder)
        self._next: dict[tuple[str, int], int | None] = {}
        self._must_join = True

    async def start(self) -> None:
        self._task = asyncio.create_task(self._deliver())

    async def stop(self) -> None:
        self._task.cancel()

    async def commit(self, offsets: Mapping[tuple[str, int], int]) -> bool:
        group = self._subscription.group
        self._cluster.groups |= {(group, *place): at for place, at in offsets.items()}
        return True

    def seek(self, topic: str, partition: int, offset: int | None) -> None:
        self._next[topic, partition] = offset

    def rejoin(self) -> None:
        self._must_join = True

    async def _deliver(self) -> None:
        topics, listener = self._subscription.topics, self._subscription.listener
        partitions = range(self._cluster.topic(topics[0]).partitions)
        while True:
            if self._must_join:
                await listener.revoked()
                self._must_join, self._next = False, {}
                await listener.assigned(partitions, self._members)
            for place in itertools.product(topics, partitions):
                start = self._next.get(place)
                if start is not None:
                    now = time.time()
                    messages, log_end = self._cluster.read(*place, start)
                    records = [to_record(message) for message in messages]
                    end = self._next[place] = start + len(records)
                    size = sum(len(record.value or b"") for record in records)
                    await listener.deliver(Fetch(*place, start, end, records, size, log_end, now))
            await asyncio.sleep(_BEAT_SECONDS)


class _Databases:
    def __init__(self, folder: Path) -> None:
        self._folder, self._open = folder, dict[int, Rdict]()

    def open(self, partition: int) -> Rdict:
        if partition not in self._open:
            path = str(self._folder / str(partition))
            self._open[partition] = Rdict(path, Options(raw_mode=True))
        return self._open[partition]

    def close(self, partition: int) -> None:
        database = self._open.pop(partition, None)
        if database is not None:
            database.close()

    def destroy(self, partition: int) -> None:
        self.close(partition)
        shutil.rmtree(self._folder / str(partition), ignore_errors=True)


class MemoryWorker(threading.Thread):
    """A worker in a thread of this process. Making one raises what would keep it from starting."""

    def __init__(self, cluster: MemoryCluster, job: Job, members: Iterable[str] = ()) -> None:
        super().__init__(daemon=True)
        self._plan = make_plan(job, cluster)
        self.worker = Worker(cluster, job.data, lambda own: MemorySource(own, members))
        self.error: BaseException | None = None
        self.start()

    def run(self) -> None:
        try:
            asyncio.run(self.worker.run(self._plan))
        except Exception as error:
            self.error = error

    def wait_until_ready(self) -> Self:
        while not self.worker.is_ready():
            assert self.is_alive(), self.error
            time.sleep(_BEAT_SECONDS)
        return self

    def wait(self, seconds: float = 120) -> BaseException | None:
        """What ended the worker, once it has ended by itself."""
        self.join(seconds)
        assert not self.is_alive()
        return self.error

    def stop(self) -> None:
        self.worker.stop()
        self.join()

    kill = stop
