"""One partition of one stage, in a thread of its own: fence, recover, then batch after batch."""

import contextlib
import logging
import threading
import time
from typing import Protocol

import msgspec
from confluent_kafka import KafkaException

from pipeline.agents import metrics
from pipeline.agents.driver import Databases
from pipeline.agents.inputs import Fetch, Inputs, OutOfStep
from pipeline.agents.recovery import encode_job, revive
from pipeline.agents.stage import Batch, Job, Outbox, Stage, Wiring
from pipeline.agents.store import Store
from pipeline.agents.transactions import Transactions
from pipeline.errors import InputError
from pipeline.kafka.cluster import Cluster, cause
from pipeline.kafka.topics import state_name
from pipeline.wire import table

log = logging.getLogger("olsen")

_BEAT_SECONDS = 0.5
_GRACE_SECONDS = 10.0
_RETRY_SECONDS = 1.0


class Host(Protocol):
    """The agent that a partition runs in. Its methods may be called from any thread."""

    kind: type[Stage]
    job: Job
    wiring: Wiring
    cluster: Cluster
    databases: Databases
    group: str

    def seek(self, topic: str, partition: int, offset: int) -> None: ...
    def rejoin(self) -> None: ...
    def fail(self, error: BaseException) -> None: ...


class Partition(threading.Thread):
    """It lives from one rebalance to the next, and keeps nothing in memory across them."""

    def __init__(self, host: Host, number: int, alive_at: float) -> None:
        super().__init__(name=f"{host.group}[{number}]", daemon=True)
        self.number = number
        self.ready = False
        self.finished = False
        self.complete_until = 0.0
        self.committed: dict[str, int] = {}
        """Each input's next offset, as the table has it."""

        self.alive_at = alive_at
        """When it last made progress. Retrying and starting over are none."""

        self._host = host
        self._changelog = state_name(host.job.prefix, host.kind.name)
        self._inbox: list[Fetch] = []
        self._arrival = threading.Condition()
        self._stopped_at: float | None = None

    def offer(self, fetch: Fetch) -> bool:
        """Hand over a fetch, unless a whole batch is waiting already."""
        with self._arrival:
            if self._stopped_at is not None or self.finished or not self.is_alive():
                return True
            if (
                sum(waiting.size for waiting in self._inbox)
                >= self._host.job.settings.worker.batch_bytes
            ):
                return False
            self._inbox.append(fetch)
            self._arrival.notify()
            return True

    def stop(self) -> None:
        """Have the thread commit the batch in hand, take a snapshot and end."""
        with self._arrival:
            self._stopped_at = self._stopped_at or time.monotonic()
            self._arrival.notify()

    def run(self) -> None:
        host = self._host
        try:
            self._store = Store(host.databases, self._changelog, self.number)
            self._transactions = Transactions(host.cluster, host.group, self.number, self._check)
            with contextlib.closing(self._store), contextlib.closing(self._transactions):
                self._open()
                self._serve()
        except KafkaException as error:
            if "AUTHORIZATION" in error.args[0].name():
                host.fail(InputError(f"{self.name}: {cause(error)}"))
            else:
                self._start_over(cause(error))
        except OutOfStep as error:
            self._start_over(str(error))
        except Exception as error:
            host.fail(error)
        finally:
            self.ready = False

    def _open(self) -> None:
        host, began = self._host, time.monotonic()
        # Fencing comes first: only then can nobody add to the changelog behind our back.
        self._transactions.fence([self._changelog, *(topic.name for topic in host.wiring.outputs)])
        contents = self._store.recover(host.cluster, self._check_recovery)
        self._inputs = Inputs(
            host.cluster,
            host.job,
            host.wiring,
            self.number,
            lambda topic, offset: host.seek(topic, self.number, offset),
        )
        self._inputs.open(contents.position, host.group)
        self._stage, self._unsaved = revive(
            host.kind, host.job, self.number, contents, self._check_recovery
        )
        self._snapshot_cost = 0.0
        self._step(self._inputs.take([], time.time()), snapshot=True)
        self.ready = True
        metrics.RECOVERY.labels(host.kind.name).observe(time.monotonic() - began)
        log.info("%s is ready after %.2f s", self.name, time.monotonic() - began)

    def _serve(self) -> None:
        while not self.finished:
            with self._arrival:
                self._arrival.wait_for(lambda: self._inbox or self._stopped_at, _BEAT_SECONDS)
                fetches, self._inbox = self._inbox, []
            last = self._stopped_at is not None
            batch = self._inputs.take([] if last else fetches, time.time())
            self._step(batch, snapshot=batch.final or self._snapshot_due(last))
            self.finished = batch.final
            if last:
                return

    def _snapshot_due(self, last: bool) -> bool:
        worker = self._host.job.settings.worker
        return self._log_length > 0 and (
            last
            or time.monotonic() - self._snapshot_at > worker.snapshot_seconds
            or self._redo_cost
            > max(worker.redo_seconds, self._snapshot_cost / worker.snapshot_share)
        )

    def _step(self, batch: Batch, snapshot: bool) -> None:
        began, out = time.thread_time(), Outbox(self.number)
        self._stage.process(batch, out)
        if snapshot:
            self._commit_with_snapshot(batch, out)
        elif out.parcels or batch.offsets != self.committed:
            self._redo_cost += time.thread_time() - began
            logged = msgspec.msgpack.encode(msgspec.structs.replace(batch, note=out.note))
            self._log_length += 1
            self._commit(batch, out, {f"{table.LOG}{self._log_length - 1}": logged})
        self._stage.committed(batch)
        self.complete_until, self.alive_at = batch.complete_until, time.monotonic()
        for topic, lag in self._inputs.lag.items():
            metrics.LAG.labels(topic, self.number).set(lag)

    def _commit_with_snapshot(self, batch: Batch, out: Outbox) -> None:
        began = time.thread_time()
        changed, self._unsaved = self._unsaved | self._stage.save(), {}
        entries = {table.STATE + key: value for key, value in changed.items()}
        self._log_length, self._redo_cost = 0, 0.0
        # RocksDB is written after the commit, so it can be behind the changelog but never ahead.
        self._store.write(
            *self._commit(batch, out, entries | {table.JOB: encode_job(self._host.job)})
        )
        self._snapshot_at, self._snapshot_cost = time.monotonic(), time.thread_time() - began

    def _commit(
        self, batch: Batch, out: Outbox, entries: dict[str, bytes]
    ) -> tuple[list[tuple[bytes, bytes]], int]:
        position = table.Position(
            table.VERSION, batch.offsets, self._inputs.topic_ids, self._log_length
        )
        pieces = list(table.to_pieces(entries | {table.POSITION: msgspec.msgpack.encode(position)}))
        with metrics.COMMIT.labels(self._host.kind.name).time():
            next_offset = self._transactions.commit(out, self._changelog, pieces)
        self.committed = batch.offsets
        for metric, amount in out.counts:
            metric.inc(amount)
        metrics.CHANGELOG.labels(self._host.kind.name).inc(sum(len(v) for _, v in pieces))
        return pieces, next_offset

    def _start_over(self, why: str) -> None:
        """After a commit that may have failed, only the group and the changelog know the truth."""
        self.ready = False
        with self._arrival:
            if self._arrival.wait_for(lambda: self._stopped_at, _RETRY_SECONDS):
                return
        log.warning("%s starts over: %s", self.name, why)
        metrics.RESTARTS.labels(self._host.kind.name).inc()
        self._host.rejoin()

    def _check(self, grace: float = _GRACE_SECONDS) -> None:
        if self._stopped_at is not None and time.monotonic() - self._stopped_at >= grace:
            raise OutOfStep("told to stop")

    def _check_recovery(self) -> None:
        self.alive_at = time.monotonic()
        self._check(grace=0)
