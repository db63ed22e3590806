"""All that leans on the private parts of Faust and aiokafka. Their versions are capped for it.

Faust keeps the group, the assignment, the agents and the tables. Two things are changed. A fetch
is one event, since an event costs more than a hundred ticks do. And each partition recovers its
table itself, since it must fence the last owner first and read to the changelog's true end.
"""

import asyncio
import contextlib
import shutil
import time
from collections.abc import AsyncIterator, Iterable, Mapping
from typing import Any

import aiokafka
import faust
from aiokafka import TopicPartition
from aiokafka.consumer.fetcher import FetchResult
from aiokafka.errors import KafkaError
from faust.app import base
from faust.tables import TableManager
from faust.transport.drivers import aiokafka as driver
from faust.types import TP, Message
from mode.threads import WorkerThread
from rocksdict import Rdict

from pipeline.agents.inputs import Fetch
from pipeline.wire.records import Record

_BEAT_SECONDS = 0.25
_BYTES_BESIDE_A_VALUE = 50


class App(faust.App):
    """A Faust app that reads with `consumer_options` and leaves writing to the partitions."""

    consumer_options: dict[str, Any]

    class BootStrategy(base.BootStrategy):
        enable_kafka_producer = False
        enable_web = False

    def _new_transport(self) -> driver.Transport:
        return _Transport(self.conf.broker_consumer, self)


class Tables(TableManager):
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


class Databases:
    """The RocksDB behind each partition of a Faust table."""

    def __init__(self, table: Any) -> None:
        self._store = table.data

    def open(self, partition: int) -> Rdict:
        return self._store._db_for_partition(partition)

    def close(self, partition: int) -> None:
        if (database := self._store._dbs.pop(partition, None)) is not None:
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
        self._announced: Any = None
        self._reported_at: dict[TP, float] = {}

    def seek_soon(self, topic: str, partition: int, offset: int) -> None:
        """From any thread."""
        self.thread_loop.call_soon_threadsafe(self._seek, TopicPartition(topic, partition), offset)

    def rejoin_soon(self) -> None:
        """From any thread."""
        self.thread_loop.call_soon_threadsafe(self._consumer._coordinator.request_rejoin)

    async def commit_to_group(self, offsets: Mapping[tuple[str, int], int]) -> bool:
        """From any loop. False if the group did not take them, as happens in a rebalance."""
        commit = self._consumer.commit({TopicPartition(*tp): at for tp, at in offsets.items()})
        try:
            await asyncio.wrap_future(asyncio.run_coroutine_threadsafe(commit, self.thread_loop))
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
        await super().on_partitions_assigned(assigned, generation_id)

    async def fetch(self) -> list[Fetch]:
        """What has arrived, after a short wait. A quiet partition gives an empty fetch."""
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
                return Fetch(*tp, start, start, [], 0, state.lso, answered_at, is_garbled=True)
            state.consumed_to(unread.next_fetch_offset)
            if size >= self._consumer._max_partition_fetch_bytes:
                self._consumer._fetcher._records[tp] = result  # the rest is for the next fetch
        elif answered_at - self._reported_at[tp] >= _BEAT_SECONDS:
            records, size = [], 0
        else:
            return None
        self._reported_at[tp] = answered_at
        return Fetch(*tp, start, state.position, records, size, state.lso, answered_at)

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

    def _seek(self, tp: TP, offset: int) -> None:
        if tp in self._consumer.assignment():
            self._consumer.seek(tp, offset)
            self._consumer.resume(tp)
            self._reported_at[tp] = time.time()

    def _create_consumer(self, loop: asyncio.AbstractEventLoop) -> aiokafka.AIOKafkaConsumer:
        app: Any = self.app
        return aiokafka.AIOKafkaConsumer(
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
