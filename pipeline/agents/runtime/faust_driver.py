"""The source that a worker runs on. It leans on private parts of Faust and aiokafka, so their
versions are pinned.

Faust keeps the group, the assignment, the agents and the tables. Two things are changed. A fetch
is one event, since an event costs more than a hundred ticks do. And each partition recovers its
table itself, since it must fence the last owner first and read to the changelog's true end.
"""

import asyncio
import contextlib
import hashlib
import logging
import re
import shutil
import socket
import time
from collections.abc import AsyncIterable, AsyncIterator, Coroutine, Iterable, Mapping
from typing import Any

import aiokafka
import faust
from aiokafka import TopicPartition
from aiokafka.consumer.fetcher import FetchResult
from aiokafka.errors import KafkaError
from aiokafka.protocol.admin import DescribeGroupsRequest
from faust.app import base
from faust.stores.rocksdb import RocksDBOptions
from faust.tables import TableManager
from faust.transport.drivers import aiokafka as driver
from faust.types import TP, Message
from mode.threads import WorkerThread
from rocksdict import Rdict

from pipeline.agents.runtime.aiokafka_client import make_consumer
from pipeline.agents.runtime.security import aiokafka_options
from pipeline.agents.runtime.source import Fetch, Subscription
from pipeline.errors import InputError
from pipeline.wire.records import Record

_BEAT_SECONDS = 0.25
_BYTES_BESIDE_A_VALUE = 50
_TAG = re.compile(r"-tag([0-9a-f]{8})-")  # a broker starts a member's id with its instance id


class FaustSource:
    """A Faust app with a group of its own, one agent and one table."""

    def __init__(self, subscription: Subscription) -> None:
        cluster, group, topics, changelog, folder, fetch_bytes, _, self._listener = subscription
        self._app: Any = App(
            group,
            datadir=folder,
            store="rocksdb://",
            key_serializer="raw",
            value_serializer="raw",
            TableManager=FaustTables,
            table_standby_replicas=0,
            topic_disable_leader=True,
            topic_allow_declare=False,
            stream_buffer_maxsize=2,
            stream_wait_empty=False,
        )
        app = self._app
        app.consumer_options = aiokafka_options(cluster.options) | {
            "bootstrap_servers": cluster.address.split(","),
            "group_instance_id": _instance_id(subscription),
            "max_partition_fetch_bytes": fetch_bytes,
        }
        self.databases = FaustDatabases(app.Table("state", changelog_topic=app.topic(changelog)))
        app.agent(app.topic(*topics, acks=False), name=folder.name)(self._dispatch)
        app.on_partitions_revoked.connect(self._revoked)
        app.on_partitions_assigned.connect(self._assigned)

    @property
    def error(self) -> BaseException | None:
        error = self._app.crash_reason
        if isinstance(error, KafkaError):
            return InputError(f"{self._app.conf.id}: {error}")
        return error

    async def start(self) -> None:
        await self._app.start()

    async def stop(self) -> None:
        if self._fetcher.is_consuming:
            self._fetcher.leave_on_stop()
        await self._app.stop()

    async def commit(self, offsets: Mapping[tuple[str, int], int]) -> bool:
        return await self._fetcher.on_own_loop(self._fetcher.commit_to_group(offsets))

    def seek(self, topic: str, partition: int, offset: int | None) -> None:
        self._fetcher.seek_soon(topic, partition, offset)

    def rejoin(self) -> None:
        self._fetcher.rejoin_soon()

    @property
    def _fetcher(self) -> "Fetcher":
        return self._app.consumer.fetcher

    async def _dispatch(self, fetches: AsyncIterable[Fetch]) -> None:
        async for fetch in fetches:
            await self._listener.deliver(fetch)

    async def _assigned(self, *_: Any, **__: Any) -> None:
        partitions = sorted({tp.partition for tp in self._app.consumer.assignment()})
        await self._listener.assigned(partitions, self._fetcher.members)

    async def _revoked(self, *_: Any, **__: Any) -> None:
        await self._listener.revoked()


def _instance_id(subscription: Subscription) -> str:
    """The same after a crash, so that a restarted worker need not wait for its old session to end.

    Such a member gets its old assignment, so other inputs or partitions need another id.
    """
    partitions = subscription.cluster.topic(subscription.topics[0]).partitions
    told = repr((subscription.folder.parent.resolve(), subscription.topics, partitions)).encode()
    digest = hashlib.blake2b(told, digest_size=8).hexdigest()
    return f"{socket.gethostname()}-{digest}-tag{subscription.tag}"


class App(faust.App):
    """A Faust app that reads with `consumer_options` and leaves writing to the partitions."""

    consumer_options: dict[str, Any]

    class BootStrategy(base.BootStrategy):
        enable_kafka_producer = False
        enable_web = False

    def _new_transport(self) -> driver.Transport:
        return _Transport(self.conf.broker_consumer, self)


class FaustTables(TableManager):
    """Lets events flow straight after a rebalance, and keeps changelogs out of the group."""

    async def on_start(self) -> None:
        self._tables_finalized.set()
        self._tables_registered.set()

    async def on_rebalance(self, *_: Any) -> None:
        app: Any = self.app
        app.flow_control.resume()
        app.consumer.resume_flow()
        await app._fetcher.maybe_start()
        app.on_rebalance_end()


class _SmallRocksDB(RocksDBOptions):
    """A table is read once, when its partition opens, and the same few keys are written often."""

    def as_options(self) -> Any:
        options = super().as_options()
        options.set_keep_log_file_num(2)  # RocksDB's own diary, of which each opening starts one
        options.set_max_log_file_size(2**18)
        options.set_max_manifest_file_size(2**18)
        options.set_stats_dump_period_sec(0)
        return options


class FaustDatabases:
    """The RocksDB behind each partition of a Faust table."""

    def __init__(self, table: Any) -> None:
        self._store = table.data
        # The write-ahead log grows to the size of the write buffer, and is then begun again.
        self._store.rocksdb_options = _SmallRocksDB(
            block_cache_size=2**20, write_buffer_size=2**21, max_open_files=64
        )

    def open(self, partition: int) -> Rdict:
        return self._store._db_for_partition(partition)

    def close(self, partition: int) -> None:
        database = self._store._dbs.pop(partition, None)
        if database is not None:
            try:
                database.close()
            except Exception:  # a corrupt database may fail to flush, and is rebuilt when next read
                return

    def destroy(self, partition: int) -> None:
        self.close(partition)
        shutil.rmtree(self._store.partition_path(partition), ignore_errors=True)


class _Daemon(WorkerThread):
    def start(self) -> None:
        # A broker that does not answer must not keep the process from ending.
        self.daemon = True
        super().start()

    def run(self) -> None:
        # Leaving is cut short when no broker answers, which is worth no traceback.
        with contextlib.suppress(asyncio.CancelledError):
            super().run()


class Fetcher(driver.AIOKafkaConsumerThread):
    """The thread of the aiokafka consumer. A partition is paused until it has been sought."""

    Worker = _Daemon
    _consumer: Any

    def __post_init__(self) -> None:
        super().__post_init__()
        self.members: set[str] | None = None
        self._announced: Any = None
        self._reported_at: dict[TP, float] = {}

    @property
    def is_consuming(self) -> bool:
        return getattr(self._consumer, "_coordinator", None) is not None

    async def on_own_loop(self, work: Coroutine[Any, Any, Any]) -> Any:
        """From any loop."""
        return await asyncio.wrap_future(asyncio.run_coroutine_threadsafe(work, self.thread_loop))

    def seek_soon(self, topic: str, partition: int, offset: int | None) -> None:
        """From any thread."""
        self.thread_loop.call_soon_threadsafe(self._seek, TopicPartition(topic, partition), offset)

    def rejoin_soon(self) -> None:
        """From any thread."""
        self.thread_loop.call_soon_threadsafe(self._consumer._coordinator.request_rejoin)

    async def commit_to_group(self, offsets: Mapping[tuple[str, int], int]) -> bool:
        try:
            await self._consumer.commit({TopicPartition(*tp): at for tp, at in offsets.items()})
        except KafkaError:
            return False
        return True

    def leave_on_stop(self) -> None:
        """A member with a fixed id would keep its partitions until its session ran out."""
        self._consumer._coordinator._group_instance_id = None

    async def on_partitions_assigned(self, assigned: set[TP], generation_id: int = 0) -> None:
        self._consumer.pause(*self._consumer.assignment())
        self._announced = self._consumer._subscription.subscription.assignment
        self._reported_at.clear()
        self.members = await self._member_tags()
        await super().on_partitions_assigned(assigned, generation_id)

    async def fetch(self) -> list[Fetch]:
        """What has arrived, after a short wait. A quiet partition gives an empty fetch."""
        try:
            return await self._fetch()
        except KafkaError as error:
            # aiokafka hands on any answer that it does not expect, such as those of a coordinator
            # that lacks replicas. It tries again once the error has been taken.
            is_final = self._consumer._coordinator._coordination_task.done()
            if is_final or re.search(
                "Authoriz|Authentic|FencedInstance|InvalidSession", repr(error)
            ):
                raise
            logging.getLogger("aiokafka").error("waiting for the cluster: %r", error)
            await asyncio.sleep(_BEAT_SECONDS)
            return []

    async def _member_tags(self) -> set[str] | None:
        coordinator = self._consumer._coordinator
        try:
            answer = await coordinator._send_req(DescribeGroupsRequest([coordinator.group_id]))
            error, _, state, _, _, members, *_ = answer.groups[0]
        except KafkaError:
            error = True
        if error or state != "Stable":
            coordinator.request_rejoin()  # which brings another chance
            return None
        matches = (_TAG.search(member[0]) for member in members)
        return {found[1] for found in matches if found}

    async def _fetch(self) -> list[Fetch]:
        consumer = self._consumer
        consumer._coordinator.check_errors()
        fetcher = consumer._fetcher
        with consumer._subscription.fetch_context():
            if not fetcher._records:
                waiter = fetcher._create_fetch_waiter()
                await asyncio.wait([waiter], timeout=_BEAT_SECONDS)
                if not waiter.cancel():
                    waiter.result()
            if consumer._subscription.reassignment_in_progress:
                await consumer._subscription.wait_for_assignment()
                return []
            # aiokafka yields between putting an assignment in force and announcing it.
            if consumer._subscription.subscription.assignment is not self._announced:
                return []
            arrived = dict(fetcher._records)
            fetcher._records.clear()
            fetches = [self._fold(tp, arrived.get(tp)) for tp in self._reported_at]
            if arrived:
                fetcher._notify(fetcher._wait_consume_future)
            return [fetch for fetch in fetches if fetch is not None]

    def _fold(self, tp: TP, result: Any) -> Fetch | None:
        state = self._announced.state_value(tp)
        if result is not None and not isinstance(result, FetchResult):
            result.check_raise()
        if not state.has_valid_position or state.lso is None:
            return None
        start, answered_at = state.position, state.timestamp / 1000
        if result is not None and result.check_assignment(tp):
            unread = result._partition_records
            unread._consumer_record = _record
            try:
                records, size = self._unpack(unread)
            except UnicodeDecodeError:  # in the name of a header
                self._consumer.pause(tp)
                return Fetch(*tp, start, start, [], 0, state.lso, answered_at, is_undecodable=True)
            state.consumed_to(unread.next_fetch_offset)
            if size >= self._consumer._max_partition_fetch_bytes:
                self._consumer._fetcher._records[tp] = result  # the rest is for the next fetch
        elif answered_at - self._reported_at[tp] >= _BEAT_SECONDS:
            records, size = [], 0
        else:
            return None
        self._reported_at[tp] = answered_at
        return Fetch(*tp, start, state.position, records, size, state.highwater, answered_at)

    def _unpack(self, unread: Any) -> tuple[list[Record], int]:
        """The next of the fetched records, and their bytes.

        The broker counts compressed bytes. All unpacked at once, they would outgrow the
        processor's caches, and might outgrow the memory or a transaction's time.
        """
        records, size, most = [], 0, self._consumer._max_partition_fetch_bytes
        for record in unread._records_iterator:
            records.append(record)
            size += len(record.value or b"") + _BYTES_BESIDE_A_VALUE
            if size >= most:
                break
        return records, size

    def _seek(self, tp: TP, offset: int | None) -> None:
        if tp not in self._consumer.assignment():
            return
        if offset is None:
            self._consumer.pause(tp)
            self._reported_at.pop(tp, None)
        else:
            self._consumer.seek(tp, offset)
            self._consumer.resume(tp)
            self._reported_at[tp] = time.time()

    def _create_consumer(self, loop: asyncio.AbstractEventLoop) -> aiokafka.AIOKafkaConsumer:
        app: Any = self.app
        return make_consumer(
            group_id=app.conf.id,
            partition_assignment_strategy=[app.assignor],
            isolation_level="read_committed",
            enable_auto_commit=False,
            auto_offset_reset="earliest",
            fetch_max_wait_ms=int(_BEAT_SECONDS * 1000),
            **app.consumer_options,
        )


def _record(_: TP, read: Any) -> Record:
    return Record(read.offset, read.timestamp or -1, read.key, read.value, read.headers)


class _Consumer(driver.Consumer):
    _thread: Fetcher
    can_resume_flow: Any

    @property
    def fetcher(self) -> Fetcher:
        return self._thread

    async def getmany(self, timeout: float) -> AsyncIterator[tuple[TP, Message]]:
        if not self.flow_active:
            await self.wait(self.can_resume_flow)
        for fetch in await self._thread.call_thread(self._thread.fetch):
            # Faust drops an event whose offset goes back, as it does after a seek; so all have 0.
            message = Message(fetch.topic, fetch.partition, 0, 0, 0, None, None, fetch, None, 0, 0)
            message.generation_id = self.app.consumer_generation_id
            yield message.tp, message

    def on_buffer_full(self, tp: TP) -> None:
        """The full queue holds the fetcher back by itself."""

    def resume_partitions(self, tps: Iterable[TP]) -> None:
        """Seeking does that."""

    def verify_event_path(self, now: float, tp: TP) -> None:
        """Faust would take the lack of its own commits for a hang."""

    def _new_consumer_thread(self) -> Fetcher:
        return Fetcher(self, loop=self.loop, beacon=self.beacon)


class _Transport(driver.Transport):
    Consumer = _Consumer
