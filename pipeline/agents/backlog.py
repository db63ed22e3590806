"""What the filter's partitions have yet to read, with the instruments that each record is for."""

import heapq
import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from pipeline.agents.stage import Job
from pipeline.agents.stages.cleaning.sequence import read_control
from pipeline.kafka.cluster import Cluster
from pipeline.kafka.reading import read_range
from pipeline.kafka.registry import schema_lookup
from pipeline.kafka.topics import raw_names
from pipeline.wire.messages import ControlMessage
from pipeline.wire.raw.decoder import TickDecoder
from pipeline.wire.records import Record
from pipeline.wire.routed import original_of


class Unread(NamedTuple):
    topic: str
    partition: int
    record: Record
    was_moved: bool = False
    """It is a copy in PREFIX.moved, and so older than what the raw topics have."""


class RawBacklog:
    """The records between given offsets and the ends that the inputs have now."""

    def __init__(self, cluster: Cluster, job: Job, partitions: int) -> None:
        self._cluster, self._settings = cluster, job.settings
        self._schemas_of = schema_lookup(job.settings)
        self._raw = raw_names(job.prefix, job.settings)
        self._control, self._moved = job.topic("control"), job.topic("moved")
        self._names_by_key: dict[tuple[str, bytes | None], list[str]] = {}
        self.ends = {
            name: cluster.offsets(name, range(partitions), "latest", committed=True)
            for name in (*self._raw, self._control, self._moved)
        }

    def read(
        self, partition: int, starts: Mapping[str, int], held: Sequence[Record]
    ) -> Iterator[Unread]:
        """One partition's records, in the order in which a worker would have taken them."""

        def records(topic: str) -> Iterator[Record]:
            start, end = starts.get(topic, 0), self.ends[topic][partition]
            return read_range(self._cluster, topic, partition, start, end)

        for original in filter(None, map(original_of, records(self._moved))):
            yield Unread(*original, was_moved=True)
        controls = [*held, *records(self._control)]
        next_offsets = {topic: starts.get(topic, 0) for topic in self._raw}
        afters = [getattr(read_control(each).control, "after", {}) for each in controls]
        streams = [zip(itertools.repeat(topic), records(topic)) for topic in self._raw]
        for topic, record in heapq.merge(*streams, key=lambda each: each[1].timestamp):
            next_offsets[topic] = record.offset
            while controls and all(next_offsets.get(t, at) >= at for t, at in afters[0].items()):
                afters.pop(0)
                yield Unread(self._control, partition, controls.pop(0))
            yield Unread(topic, partition, record)
            next_offsets[topic] += 1
        yield from (Unread(self._control, partition, record) for record in controls)

    def control_in(self, unread: Unread) -> ControlMessage | None:
        """The control in a record, if it is a sound one."""
        found = read_control(unread.record).control if unread.topic == self._control else None
        return found if isinstance(found, ControlMessage) else None

    def names_in(self, unread: Unread) -> list[str]:
        """The instruments that have ticks in a record."""
        topic, partition, record, _ = unread
        if topic == self._control:
            return []
        is_keyed = record.key and not self._settings.input_for(topic).instrument
        known = self._names_by_key.get((topic, record.key))
        if is_keyed and known:
            return known
        slots: dict[str, int] = {}
        schemas = self._schemas_of([record])
        decoder = TickDecoder(self._settings, lambda name: slots.setdefault(name, 0), None, schemas)
        decoder.read(topic, partition, [record])
        if is_keyed:
            self._names_by_key[topic, record.key] = list(slots)
        return list(slots)
