"""A stage as a Faust app: a group of its own, one agent and one table."""

import asyncio
import hashlib
import logging
import socket
import time
from collections.abc import AsyncIterable, Callable, Mapping
from pathlib import Path
from typing import Any

from pipeline.agents import metrics
from pipeline.agents.driver import App, Databases, Tables
from pipeline.agents.inputs import Fetch
from pipeline.agents.partition import Partition
from pipeline.agents.security import aiokafka_options
from pipeline.agents.stage import Job, Stage, Wiring
from pipeline.kafka.cluster import Cluster
from pipeline.kafka.topics import COMPACTED, check_writable, ensure_like, state_name

log = logging.getLogger("olsen")

_BACK_OFF_SECONDS = 0.005
_REPORT_SECONDS = 0.1
_UNHEARD_SECONDS = 5.0  # even a quiet partition gives several fetches a second
_FETCHES_IN_A_BATCH = 4

# The table is read once, when a partition opens, so RocksDB needs next to no cache.
_ROCKSDB = {"block_cache_size": 2**20, "write_buffer_size": 2**24, "max_open_files": 64}


class Agent:
    """Runs the partitions of a stage that the group gives to this worker."""

    def __init__(
        self,
        kind: type[Stage],
        job: Job,
        wiring: Wiring,
        cluster: Cluster,
        folder: Path,
        fail: Callable[[BaseException], None],
    ) -> None:
        self.kind, self.job, self.wiring, self.cluster, self.fail = kind, job, wiring, cluster, fail
        self.group = job.topic(kind.name)
        self.partitions: dict[int, Partition] = {}
        self.joined = False
        self._heard_at = time.monotonic()
        self._stopping = False
        self._stopped: dict[int, Partition] = {}
        self._reported: dict[tuple[str, int], int] = {}
        self._alive_at: dict[int, float] = {}  # of the partitions before a rebalance

        cluster.onlooker(self.group)  # it finds the coordinator while the rest starts
        changelog = state_name(job.prefix, kind.name)
        ensure_like(cluster, changelog, wiring.inputs[0], COMPACTED)
        check_writable(cluster, changelog, compacted=True)
        for topic in wiring.outputs:
            check_writable(cluster, topic.name)

        inputs = [topic.name for topic in wiring.inputs]
        (folder / kind.name).mkdir(exist_ok=True)
        self.app: Any = App(
            self.group,
            datadir=folder / kind.name,
            store="rocksdb://",
            key_serializer="raw",
            value_serializer="raw",
            TableManager=Tables,
            table_standby_replicas=0,
            topic_disable_leader=True,
            topic_allow_declare=False,
            stream_buffer_maxsize=2,
            stream_wait_empty=False,
        )
        self.app.consumer_options = aiokafka_options(cluster.options) | {
            "bootstrap_servers": cluster.address.split(","),
            "group_instance_id": _member_id(folder, inputs),
            "max_partition_fetch_bytes": job.settings.worker.batch_bytes // _FETCHES_IN_A_BATCH + 1,
        }
        table = self.app.Table(
            "state", changelog_topic=self.app.topic(changelog), options=dict(_ROCKSDB)
        )
        self.databases = Databases(table)
        self.app.agent(self.app.topic(*inputs, acks=False), name=kind.name)(self._dispatch)
        self.app.on_partitions_revoked.connect(self._close_partitions)
        self.app.on_partitions_assigned.connect(self._open_partitions)

    @property
    def ready(self) -> bool:
        """In the group, hearing from the broker, and with every assigned partition recovered."""
        is_heard = time.monotonic() - self._heard_at < _UNHEARD_SECONDS
        parts = self.partitions.values()
        return self.joined and all((part.ready and is_heard) or part.finished for part in parts)

    async def run(self) -> None:
        """Start, and keep the group's offsets up with the table's, for whoever watches the lag."""
        await self.app.start()
        while not self._stopping:
            await asyncio.sleep(_REPORT_SECONDS)
            await self._report(self.partitions)

    async def stop(self) -> None:
        """Commit what is in hand."""
        self._stopping, self._stopped = True, self.partitions
        await self._close_partitions()

    async def leave(self) -> None:
        """Leave the group, so that the others take over at once."""
        await self._report(self._stopped)
        self.app.consumer.fetcher.leave_on_stop()
        await self.app.stop()

    def seek(self, topic: str, partition: int, offset: int) -> None:
        self.app.consumer.fetcher.seek_soon(topic, partition, offset)

    def rejoin(self) -> None:
        self.app.consumer.fetcher.rejoin_soon()

    async def _report(self, partitions: Mapping[int, Partition]) -> None:
        offsets = {
            (topic.name, number): partition.committed[topic.name]
            for number, partition in partitions.items()
            for topic in self.wiring.inputs
            if partition.committed
        }
        is_news = offsets and offsets != self._reported
        if is_news and await self.app.consumer.fetcher.commit_to_group(offsets):
            self._reported = offsets

    async def _dispatch(self, fetches: AsyncIterable[Fetch]) -> None:
        async for fetch in fetches:
            partition = self.partitions.get(fetch.partition)
            while partition and not partition.offer(fetch):
                self._heard_at = time.monotonic()
                await asyncio.sleep(_BACK_OFF_SECONDS)
            self._heard_at = time.monotonic()

    async def _open_partitions(self, *_: Any, **__: Any) -> None:
        await self._close_partitions()
        if self._stopping:
            return
        numbers = sorted({tp.partition for tp in self.app.consumer.assignment()})
        log.info("%s has partitions %s", self.group, numbers)
        since, self._alive_at = self._alive_at, {}
        self.partitions = {n: Partition(self, n, since.get(n, time.monotonic())) for n in numbers}
        for partition in self.partitions.values():
            partition.start()
        self.joined, self._heard_at = True, time.monotonic()
        metrics.PARTITIONS.labels(self.kind.name).set(len(numbers))

    async def _close_partitions(self, *_: Any, **__: Any) -> None:
        """At every rebalance, even those that come back: another worker may have had them since."""
        self.joined = False
        closing = list(self.partitions.values())
        for partition in closing:
            partition.stop()
        for partition in closing:
            await asyncio.to_thread(partition.join)
            self._alive_at[partition.number] = partition.alive_at
        self.partitions = {}
        metrics.PARTITIONS.labels(self.kind.name).set(0)
        metrics.forget_lag([topic.name for topic in self.wiring.inputs])


def _member_id(folder: Path, inputs: list[str]) -> str:
    """The same after a crash, so that a restarted worker need not wait for its old session to end.

    The broker hands such a member its old assignment, so other inputs need another id.
    """
    digest = hashlib.blake2b(repr((folder.resolve(), inputs)).encode(), digest_size=8)
    return f"{socket.gethostname()}-{digest.hexdigest()}"
