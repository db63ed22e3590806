"""One partition of one stage, in a thread of its own: fence, recover, then batch after batch."""

import contextlib
import itertools
import logging
import math
import threading
import time
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Protocol

import msgspec
from confluent_kafka import KafkaError, KafkaException

from pipeline.agents import metrics
from pipeline.agents.runtime import table
from pipeline.agents.runtime.inputs import Inputs, ReopenPartition
from pipeline.agents.runtime.recovery import encode_batch, encode_job, restore_stage, stored_job
from pipeline.agents.runtime.retries import Retries
from pipeline.agents.runtime.source import Fetch, Source
from pipeline.agents.runtime.store import TableStore
from pipeline.agents.runtime.transactions import Transactions
from pipeline.agents.stage import Batch, Job, Outbox, Stage, Topology
from pipeline.errors import InputError
from pipeline.kafka.cluster import Cluster, cause
from pipeline.kafka.partitioning import check_partition_count
from pipeline.kafka.registry import RegistryUnavailable
from pipeline.kafka.topics import raw_names, state_name

log = logging.getLogger("olsen")

_BEAT_SECONDS = 0.5
_GRACE_SECONDS = 2.0
_STALLED_SECONDS = 5.0  # even a quiet partition gives several fetches a second
_MAX_PATIENCE = 30


class Host(Protocol):
    """The agent that a partition runs in. It may be used from any thread."""

    kind: type[Stage]
    job: Job
    topology: Topology
    cluster: Cluster
    source: Source
    group: str
    finish_after: float
    """A stage that reads no raw topic ends with the first batch whose watermark is later."""

    state_lock: threading.Lock
    """Held to save or restore. Side by side, partitions would take three times as long over that,
    since it hands the GIL over in many small NumPy calls."""

    def fail(self, error: BaseException) -> None: ...


@dataclass
class History:
    """What is remembered of a partition across rebalances."""

    alive_at: float = field(default_factory=time.monotonic)
    """When it last made progress. Retrying and starting over are none."""

    retries: Retries = field(default_factory=Retries)


class Partition(threading.Thread):
    """It lives from one rebalance to the next. After a failure it recovers as if it were new.

    `is_agreed` says that all workers have the same settings. If they have not, the partition keeps
    those that it had, and its first batch carries the sentence `mismatch`.
    """

    def __init__(
        self, host: Host, number: int, history: History, is_agreed: bool, mismatch: str | None
    ) -> None:
        super().__init__(name=f"{host.group}[{number}]", daemon=True)
        self.number, self.history = number, history
        self.finished = False
        self.committed: dict[str, int] = {}
        """Each input's next offset, as the table has it."""

        self._host, self._is_agreed, self._mismatch = host, is_agreed, mismatch
        self._changelog = state_name(host.job.prefix, host.kind.name)
        self._flowed_at = -math.inf
        self._inbox: list[Fetch] | None = None  # None while it takes no fetches
        self._arrival = threading.Condition()
        self._stopped_at: float | None = None

    @property
    def is_flowing(self) -> bool:
        """It has recovered, and has lately either done records or had none waiting."""
        return self.finished or time.monotonic() - self._flowed_at < _STALLED_SECONDS

    def offer(self, fetch: Fetch) -> bool:
        """Hand over a fetch, unless a whole batch is waiting already."""
        with self._arrival:
            if self._inbox is None or self._stopped_at is not None:
                return True
            most = self._host.job.settings.worker.batch_bytes
            if sum(waiting.size for waiting in self._inbox) >= most:
                return False
            if self._inbox and not fetch.records and not fetch.is_undecodable:
                # A partition that waits for long must not pile up empty fetches.
                own = fetch.topic, fetch.start, fetch.end, False
                self._inbox = [f for f in self._inbox if (f.topic, f.start, f.end, f[-1]) != own]
            self._inbox.append(fetch)
            self._arrival.notify()
            return True

    def stop(self) -> None:
        """Have the thread commit the batch in hand, take a snapshot and end."""
        with self._arrival:
            self._stopped_at = self._stopped_at or time.monotonic()
            self._arrival.notify()

    def run(self) -> None:
        try:
            while self._attempt():
                metrics.RESTARTS.labels(self._host.kind.name).inc()
        except Exception as error:
            self._host.fail(error)

    def _attempt(self) -> bool:
        """Open the partition and serve it. Returns whether to do so again.

        After a commit that may have failed, only the changelog knows the truth.
        """
        is_outage = is_fenced = False
        try:
            with contextlib.ExitStack() as cleanup:
                self._open(cleanup)
                self._serve()
            return False
        except KafkaException as failure:
            error, why = failure.args[0], cause(failure)
            if "AUTHORIZATION" in error.name():
                raise InputError(f"{self.name}: {why}; `olsen doctor` lists the rights") from None
            is_fenced = error.code() == KafkaError._FENCED
            is_outage = error.code() < 0 or error.retriable() or "NOT_" in error.name()
        except ReopenPartition as error:
            why = str(error)
        if self._stopped_at is not None:
            return False
        if self._rest(self.history.retries.failed(self.name, why, is_outage and not is_fenced)):
            return False
        if is_fenced:  # another worker takes itself for the owner, which only the group can settle
            metrics.RESTARTS.labels(self._host.kind.name).inc()
            self._host.source.rejoin()
        return not is_fenced

    def _open(self, cleanup: contextlib.ExitStack) -> None:
        host, number, began = self._host, self.number, time.monotonic()
        cleanup.callback(self._forget)
        inputs = [topic.name for topic in host.topology.inputs]
        reported = {n: host.cluster.group_offsets(host.group, n, [number])[number] for n in inputs}
        self._check(grace=0)
        patience = min(self.history.retries.count // 2, _MAX_PATIENCE)
        self._transactions = Transactions(host.cluster, host.group, number, self._check, patience)
        cleanup.callback(self._transactions.close)
        # Fencing comes first: only then can nobody add to the changelog behind our back.
        self._transactions.fence([self._changelog, *(t.name for t in host.topology.outputs)])
        self._store = TableStore(host.source.databases, self._changelog, number)
        cleanup.callback(self._store.close)
        end = self._transactions.mark_end(self._changelog)
        contents = self._store.recover(host.cluster, end, self._check_recovery)
        self._job = self._job_for(contents)
        self._inbox = []
        self._inputs = Inputs(host.cluster, host.job, host.topology, number, self._seek)
        cleanup.callback(self._inputs.close)
        self._inputs.open(contents.position, reported)
        with host.state_lock:
            self._stage, self._unsaved = restore_stage(
                host.kind, self._job, number, contents, self._check_recovery
            )
        del contents
        cleanup.callback(self._stage.closed)
        self._snapshot_cost = 0.0
        first = self._inputs.take([], time.time())
        first.mismatch = self._mismatch
        self._step(first, snapshot=True)
        self._mismatch = None
        metrics.RECOVERY.labels(host.kind.name).observe(time.monotonic() - began)
        log.info("%s is ready after %.2f s", self.name, time.monotonic() - began)

    def _job_for(self, contents: table.TableContents) -> Job:
        job = self._host.job
        stored = job if self._is_agreed else stored_job(job, contents)
        is_usable = raw_names(job.prefix, stored.settings) == raw_names(job.prefix, job.settings)
        return stored if is_usable and stored.settings.output == job.settings.output else job

    def _forget(self) -> None:
        """Free the parts that refer back to the partition, as garbage collection is rare."""
        self._inbox, self._flowed_at = None, -math.inf
        for name in ("_stage", "_unsaved", "_inputs", "_transactions", "_store"):
            vars(self).pop(name, None)

    def _serve(self) -> None:
        while not self.finished:
            with self._arrival:
                self._arrival.wait_for(lambda: self._inbox or self._stopped_at, _BEAT_SECONDS)
                fetches, self._inbox = self._inbox or [], []
            is_last = self._stopped_at is not None
            batch = self._inputs.take([] if is_last else fetches, time.time())
            batch.final = batch.final or batch.watermark > self._host.finish_after
            self._step(batch, snapshot=batch.final or self._is_snapshot_due(is_last))
            if batch.records:
                self.history.retries.succeeded()
            self.finished = batch.final
            if is_last:
                return

    def _is_snapshot_due(self, is_last: bool) -> bool:
        worker = self._host.job.settings.worker
        most_redo = max(worker.redo_seconds, self._snapshot_cost / worker.snapshot_share)
        is_old = time.monotonic() - self._snapshot_at > worker.snapshot_seconds
        return self._log_length > 0 and (is_last or is_old or self._redo_cost > most_redo)

    def _step(self, batch: Batch, snapshot: bool) -> None:
        host = self._host
        self._prepare(batch)
        began, out = time.thread_time(), Outbox(self.number)
        self._stage.process(batch, out)
        if out.has_new_instruments:
            for topic in (t for t in host.topology.inputs if t.name in host.topology.raw):
                check_partition_count(
                    host.cluster.topic(topic.name), topic.partitions, host.job.prefix
                )
        if snapshot:
            self._commit_with_snapshot(batch, out)
        elif out.outgoing or out.has_changed_state or batch.offsets != self.committed:
            self._redo_cost += time.thread_time() - began
            self._log_length += 1
            logged = {f"{table.LOG}{self._log_length - 1}": encode_batch(batch, out)}
            self._commit(batch, out, table.to_pieces(logged))
        self._stage.committed(batch)
        self._inputs.pause(self._stage.paused(batch.now))
        self.history.alive_at, self._flowed_at = time.monotonic(), self._inputs.moved_at
        for name, lag in self._inputs.lag.items():
            metrics.LAG.labels(name, self.number).set(lag)

    def _prepare(self, batch: Batch) -> None:
        """Prepare a batch, and wait for an absent schema registry rather than refuse records."""
        retries = Retries()
        while True:
            try:
                return self._stage.prepare(batch)
            except RegistryUnavailable as error:
                self.history.alive_at = time.monotonic()  # a restart would not help
                if self._rest(retries.failed(self.name, str(error), is_outage=True)):
                    raise ReopenPartition("told to stop") from None

    def _commit_with_snapshot(self, batch: Batch, out: Outbox) -> None:
        began = time.thread_time()
        with self._host.state_lock:
            changed, self._unsaved = self._unsaved | self._stage.save(), {}
        job = table.to_pieces({table.JOB: encode_job(self._job)})
        pieces = itertools.chain(table.take_pieces(changed, table.STATE), job)
        self._log_length, self._redo_cost = 0, 0.0
        # RocksDB is written after the commit, so it can be behind the changelog but never ahead.
        self._store.write(*self._commit(batch, out, pieces))
        self._snapshot_at, self._snapshot_cost = time.monotonic(), time.thread_time() - began

    def _commit(
        self, batch: Batch, out: Outbox, changes: Iterable[tuple[bytes, bytes]]
    ) -> tuple[list[tuple[bytes, bytes]], int]:
        ids, stage = self._inputs.topic_ids, self._host.kind.name
        position = table.Position(table.VERSION, batch.offsets, ids, self._log_length)
        pieces = [*changes, *table.to_pieces({table.POSITION: msgspec.msgpack.encode(position)})]
        with metrics.COMMIT.labels(stage).time():
            next_offset = self._transactions.commit(out, self._changelog, pieces)
        self.committed = batch.offsets
        for metric, amount in out.counts:
            metric.inc(amount)
        for stamps in filter(len, out.sent_at):
            now = time.time()
            metrics.LAST_VERDICT.set(now)
            metrics.LATENCY.observe((now - stamps[stamps >= 0] / 1000).clip(0))
        metrics.CHANGELOG.labels(stage).inc(sum(len(value) for _, value in pieces))
        return pieces, next_offset

    def _seek(self, topic: str, offset: int | None) -> None:
        if self._stopped_at is None:  # else the source may have given the partition to a new thread
            self._host.source.seek(topic, self.number, offset)

    def _rest(self, seconds: float) -> bool:
        """Wait. Returns whether the partition was told to stop."""
        with self._arrival:
            return bool(self._arrival.wait_for(lambda: self._stopped_at, seconds))

    def _check(self, grace: float = _GRACE_SECONDS) -> None:
        if self._stopped_at is not None and time.monotonic() - self._stopped_at >= grace:
            raise ReopenPartition("told to stop")

    def _check_recovery(self) -> None:
        self.history.alive_at = time.monotonic()
        self._check(grace=0)
