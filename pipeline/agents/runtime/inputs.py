"""Which fetched records come next on a partition: none twice, and none passed over."""

import time
from collections.abc import Callable, Iterable, Mapping

from pipeline.agents.runtime.source import Fetch
from pipeline.agents.runtime.table import Position
from pipeline.agents.stage import Batch, Job, Topology
from pipeline.errors import InputError
from pipeline.kafka.cluster import REQUEST_SECONDS, Cluster
from pipeline.kafka.partitioning import check_partition_count
from pipeline.kafka.reading import read_partitions, to_record
from pipeline.kafka.topics import routed_name
from pipeline.wire.records import Record


class ReopenPartition(Exception):
    """The partition has to be opened afresh."""


class Inputs:
    """The table's offsets are the truth, since a source may repeat fetches or drop them."""

    def __init__(
        self,
        cluster: Cluster,
        job: Job,
        topology: Topology,
        partition: int,
        seek: Callable[[str, int | None], None],
    ) -> None:
        self.offsets: dict[str, int] = {}
        self.topic_ids: dict[str, str] = {}
        self.lag: dict[str, int] = {}
        self._cluster, self._job, self._topology = cluster, job, topology
        self._partition, self._seek = partition, seek
        self._watermarks = {topic.name: 0.0 for topic in topology.inputs}
        self._held_back = [topic.name for topic in topology.inputs]
        self._log_ends: dict[str, tuple[int, float]] = {}  # not yet reached, and when each was seen
        self._moved_at: dict[str, float] = {}
        self._ended: set[str] = set()
        self._lost: list[str] = []
        self._paused: str | None = None
        self._cleared: dict[str, int] = {}  # up to here no record waits for the `prior` input

    @property
    def moved_at(self) -> float:
        """When each input that is being read had last either given records or had none waiting."""
        idle = {*self._ended, self._paused}
        return min((at for name, at in self._moved_at.items() if name not in idle), default=0)

    def open(self, position: Position, reported: Mapping[str, int]) -> None:
        """Start where the table says, or where the job says on a topic that is new to it.

        `reported` has the group's offsets from before the table was read.
        """
        self.offsets, self.topic_ids = dict(position.offsets), dict(position.topic_ids)
        for name in self._watermarks:
            topic, end = self._cluster.topic(name), self._offset(name, "latest")
            topic_id = topic.id
            if name in self._topology.raw:
                check_partition_count(topic, self._topology.inputs[0].partitions, self._job.prefix)
            if reported[name] > self.offsets.get(name, -1):
                raise InputError(
                    f"the consumer group has read further in {name}[{self._partition}] than its "
                    "state knows: restore the state topic, or delete the group to start anew"
                )
            if routed_name(self._job.prefix, name) in self.offsets:
                raise InputError(
                    f"other workers now merge {name} with more topics; give this one their settings"
                )
            if name not in self.offsets and (name, self._partition) in self._topology.starts:
                self.offsets[name] = min(self._topology.starts[name, self._partition], end)
            elif name not in self.offsets:
                start = self._offset(
                    name, self._job.start if name in self._topology.raw else "earliest"
                )
                self.offsets[name] = end if start < 0 else start
            elif self.topic_ids[name] != topic_id:
                self._resume(name, 0, "was deleted and created again")
            elif self.offsets[name] > end:
                end = self._confirmed_end(name)
                if self.offsets[name] > end:
                    self._resume(name, end, "was truncated")
            self.topic_ids[name] = topic_id
        self._leads = {name: self._offset(name, "latest") for name in self._topology.leading}
        self._release()

    def close(self) -> None:
        """Have the source fetch no more."""
        for name in self._moved_at:
            self._seek(name, None)

    def pause(self, topic: str | None) -> None:
        """Stop reading one input, and go on with any that was paused before."""
        if topic == self._paused or self._held_back:
            return
        if self._paused:
            self._moved_at[self._paused] = time.monotonic()
            self._seek(self._paused, self.offsets[self._paused])
        if topic:
            self._seek(topic, None)
        self._paused = topic

    def take(self, fetches: Iterable[Fetch], now: float) -> Batch:
        """The batch that these fetches make."""
        records: dict[str, list[Record]] = {}
        for fetch in fetches:
            fresh = self._fresh(fetch)
            if fresh:
                records.setdefault(fetch.topic, []).extend(fresh)
        self._release()
        lost, self._lost = self._lost, []
        final = bool(self._ended) and len(self._ended) == len(self._topology.raw)
        watermark = min(self._watermarks.values())
        return Batch(records, dict(self.offsets), now, watermark, lost, final)

    def _fresh(self, fetch: Fetch) -> list[Record]:
        topic = fetch.topic
        if topic in self._held_back or topic in self._ended or topic == self._paused:
            return []
        if fetch.start > self.offsets[topic]:
            earliest = self._offset(topic, "earliest")
            if earliest > self.offsets[topic]:
                self._resume(topic, earliest, "has expired")
            self._seek(topic, self.offsets[topic])
            return []
        expected = self.offsets[topic]
        if fetch.is_undecodable:
            fetch = self._fetch_again(fetch, expected)
        if max(fetch.log_end, fetch.end) < expected and self._offset(topic, "latest") < expected:
            raise ReopenPartition(f"{topic} ends before offset {expected}")
        records, end = fetch.records, max(fetch.end, expected)
        if fetch.start < expected:
            records = [record for record in records if record.offset >= expected]
        if records and self._topology.prior not in (None, topic):
            records, end = self._after_prior(fetch, records, end)
        if end > expected or end >= fetch.log_end:
            self._moved_at[topic] = time.monotonic()
        self._advance_watermark(fetch, end)
        until = self._job.until
        if until is not None and topic in self._topology.raw:
            late = next((i for i, record in enumerate(records) if record.timestamp >= until), None)
            if late is not None:
                records, end = records[:late], records[late].offset
            if late is not None or self._watermarks[topic] * 1000 >= until:
                self._ended.add(topic)
        self.offsets[topic], self.lag[topic] = end, max(fetch.log_end - end, 0)
        return records

    def _after_prior(
        self, fetch: Fetch, records: list[Record], end: int
    ) -> tuple[list[Record], int]:
        """The records that the `prior` input has been read far enough for, and the next offset.

        If it is behind, the other inputs are held back until it has come to where it ends now.
        """
        topic, prior = fetch.topic, str(self._topology.prior)
        cleared = self._cleared.get(topic, 0)
        if end <= cleared:
            return records, end
        prior_end = self._offset(prior, "latest")
        if self.offsets[prior] >= prior_end:
            return records, end
        self._cleared[topic], self._leads = max(end, fetch.log_end), {prior: prior_end}
        self._held_back.append(topic)
        self._seek(topic, None)
        records = [record for record in records if record.offset < cleared]
        return records, max(cleared, self.offsets[topic])

    def _advance_watermark(self, fetch: Fetch, end: int) -> None:
        """Records that an open transaction holds back have arrived, though they cannot be read."""
        seen = fetch.log_end, fetch.answered_at
        for log_end, seen_at in (self._log_ends.setdefault(fetch.topic, seen), seen):
            if end >= log_end:
                self._watermarks[fetch.topic] = seen_at
                self._log_ends[fetch.topic] = seen

    def _fetch_again(self, fetch: Fetch, start: int) -> Fetch:
        starts, ends = {self._partition: start}, {self._partition: fetch.log_end}
        found = next(filter(None, read_partitions(self._cluster, fetch.topic, starts, ends)), [])
        records = [to_record(message) for message in found]
        end = records[-1].offset + 1 if records else max(start, fetch.log_end)
        self._seek(fetch.topic, end)
        return fetch._replace(start=start, end=end, records=records)

    def _release(self) -> None:
        """Start on the next leading input, or after the last of those on all the others."""
        for name in (*self._leads, *self._held_back):
            if name in self._held_back:
                self._held_back.remove(name)
                self._moved_at[name] = time.monotonic()
                self._seek(name, self.offsets[name])
            if self.offsets[name] < self._leads.get(name, 0):
                return

    def _confirmed_end(self, topic: str) -> int:
        """The topic's end after a pause, as a broker that just lost the lead tells an old one."""
        time.sleep(REQUEST_SECONDS)
        return self._offset(topic, "latest")

    def _resume(self, topic: str, offset: int, what: str) -> None:
        self._lost.append(
            f"{topic}[{self._partition}] {what} at offset {self.offsets[topic]}, "
            f"and is read on from {offset}"
        )
        self.offsets[topic] = offset

    def _offset(self, topic: str, at: str | int) -> int:
        return self._cluster.offsets(topic, [self._partition], at)[self._partition]
