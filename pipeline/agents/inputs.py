"""Which fetched records come next on a partition: none twice, and none passed over."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

from pipeline.agents.stage import Batch, Job, Wiring
from pipeline.errors import InputError
from pipeline.kafka.cluster import Cluster
from pipeline.kafka.reading import read_partitions, to_record
from pipeline.wire.records import Record
from pipeline.wire.table import Position


class Fetch(NamedTuple):
    """All the committed records of a partition from offset `start` up to `end`; perhaps none."""

    topic: str
    partition: int
    start: int
    end: int
    records: list[Record]
    size: int
    log_end: int
    """The partition's last stable offset, when the broker answered."""

    answered_at: float
    is_garbled: bool = False
    """Faust's client cannot read the records at `start`, and waits to be sought past them."""


class OutOfStep(Exception):
    """The partition has to be opened afresh."""


class Inputs:
    """The table's offsets are the truth. Faust may repeat fetches, or drop them in a rebalance."""

    def __init__(
        self,
        cluster: Cluster,
        job: Job,
        wiring: Wiring,
        partition: int,
        seek: Callable[[str, int], None],
    ) -> None:
        self.offsets: dict[str, int] = {}
        self.topic_ids: dict[str, str] = {}
        self.lag: dict[str, int] = {}
        self._cluster, self._job, self._wiring = cluster, job, wiring
        self._partition, self._seek = partition, seek
        self._complete_until = {topic.name: 0.0 for topic in wiring.inputs}
        self._held_back = [t.name for t in wiring.inputs if t.name not in wiring.leading]
        self._ended: set[str] = set()
        self._lost: list[str] = []

    def open(self, position: Position, group: str) -> None:
        """Start where the table says, or where the job says on a topic that is new to it."""
        self.offsets, self.topic_ids = dict(position.offsets), dict(position.topic_ids)
        for name in self._complete_until:
            topic_id, end = self._cluster.topic(name).id, self._offset(name, "latest")
            committed = self._cluster.group_offsets(group, name, [self._partition])[self._partition]
            if committed > self.offsets.get(name, -1):
                raise InputError(
                    f"group {group} has read further in {name}[{self._partition}] than its state "
                    "knows: restore the state topic, or delete the group to start anew"
                )
            if name not in self.offsets:
                start = self._offset(
                    name, self._job.start if name in self._wiring.raw else "earliest"
                )
                self.offsets[name] = end if start < 0 else start
            elif self.topic_ids[name] != topic_id:
                self._resume(name, 0, "was deleted and created again")
            elif self.offsets[name] > end:
                self._resume(name, end, "was truncated")
            self.topic_ids[name] = topic_id
        self._leads = {name: self._offset(name, "latest") for name in self._wiring.leading}
        for name in self._leads:
            self._seek(name, self.offsets[name])
        self._release()

    def take(self, fetches: Iterable[Fetch], now: float) -> Batch:
        """The batch that these fetches make."""
        records: dict[str, list[Record]] = {}
        for fetch in fetches:
            if fresh := self._fresh(fetch):
                records.setdefault(fetch.topic, []).extend(fresh)
        self._release()
        lost, self._lost = self._lost, []
        final = bool(self._ended) and len(self._ended) == len(self._wiring.raw)
        complete_until = min(self._complete_until.values())
        return Batch(records, dict(self.offsets), now, complete_until, lost, final)

    def _fresh(self, fetch: Fetch) -> list[Record]:
        topic = fetch.topic
        if topic in self._held_back or topic in self._ended:
            return []
        if fetch.start > self.offsets[topic]:
            earliest = self._offset(topic, "earliest")
            if earliest > self.offsets[topic]:
                self._resume(topic, earliest, "has expired")
            self._seek(topic, self.offsets[topic])
            return []
        expected = self.offsets[topic]
        if fetch.is_garbled:
            fetch = self._fetch_again(fetch, expected)
        if max(fetch.log_end, fetch.end) < expected and self._offset(topic, "latest") < expected:
            raise OutOfStep(f"{topic} ends before offset {expected}")
        records, end = fetch.records, max(fetch.end, expected)
        if fetch.start < expected:
            records = [record for record in records if record.offset >= expected]
        if end >= fetch.log_end:
            self._complete_until[topic] = fetch.answered_at
        if (until := self._job.until) is not None and topic in self._wiring.raw:
            late = next((i for i, record in enumerate(records) if record.timestamp >= until), None)
            if late is not None:
                records, end = records[:late], records[late].offset
            if late is not None or self._complete_until[topic] * 1000 >= until:
                self._ended.add(topic)
        self.offsets[topic], self.lag[topic] = end, max(fetch.log_end - end, 0)
        return records

    def _fetch_again(self, fetch: Fetch, start: int) -> Fetch:
        starts, ends = {self._partition: start}, {self._partition: fetch.log_end}
        found = next(filter(None, read_partitions(self._cluster, fetch.topic, starts, ends)), [])
        records = [to_record(message) for message in found]
        end = records[-1].offset + 1 if records else max(start, fetch.log_end)
        self._seek(fetch.topic, end)
        return fetch._replace(start=start, end=end, records=records)

    def _release(self) -> None:
        if self._held_back and all(self.offsets[name] >= end for name, end in self._leads.items()):
            for name in self._held_back:
                self._seek(name, self.offsets[name])
            self._held_back = []

    def _resume(self, topic: str, offset: int, what: str) -> None:
        self._lost.append(
            f"{topic}[{self._partition}] {what} at offset {self.offsets[topic]}, "
            f"and is read on from {offset}"
        )
        self.offsets[topic] = offset

    def _offset(self, topic: str, at: str | int) -> int:
        return self._cluster.offsets(topic, [self._partition], at)[self._partition]
