"""The order in which one partition takes its ticks and its controls."""

import bisect
import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from operator import attrgetter
from typing import NamedTuple

import msgspec

from pipeline.agents.stage import Batch
from pipeline.agents.stages.cleaning.topic_merge import RawPartition, TopicMerge
from pipeline.wire.messages import ControlMessage
from pipeline.wire.records import Record
from pipeline.wire.routed import original_of

_LAST_OFFSET = 2**63 - 1


class Run(NamedTuple):
    """Raw records that follow each other on one partition."""

    topic: str
    partition: int
    records: list[Record]


class Merged(NamedTuple):
    """The ticks in the merge that lie before `ends`: those that are due, or else all of them."""

    ends: dict[RawPartition, int]
    is_waiting: bool


class PendingControl(NamedTuple):
    record: Record
    control: ControlMessage | Exception
    """The exception says why the record is no control."""


class Sequencer:
    """A control is held until the ticks that were there before it have been read."""

    def __init__(self, raw: Sequence[str], control: str, moved: str, partition: int) -> None:
        self.held: list[PendingControl] = []
        self._raw, self._control, self._moved, self._partition = raw, control, moved, partition

    def steps(self, batch: Batch) -> Iterator[list[Run] | PendingControl]:
        """A batch's ticks, cut at each control that has become due."""
        yield from self._moved_steps(batch.records.get(self._moved, ()))
        unread = {topic: batch.records[topic] for topic in self._raw if topic in batch.records}
        waiting, self.held = self.held, []
        for pending in (*waiting, *map(read_control, batch.records.get(self._control, ()))):
            after = {} if isinstance(pending.control, Exception) else pending.control.after
            if any(batch.offsets[topic] < at for topic, at in after.items() if topic in self._raw):
                self.held.append(pending)
                continue
            yield self._runs(_take_before(unread, after))
            yield pending
        yield self._runs(unread)

    def routed_steps(
        self, batch: Batch, merge: TopicMerge
    ) -> Iterator[list[Run] | Merged | PendingControl]:
        """Like `steps`, for ticks that come through a merge."""
        yield from self._moved_steps(batch.records.get(self._moved, ()))
        waiting, self.held = self.held, []
        for pending in (*waiting, *map(read_control, batch.records.get(self._control, ()))):
            ends = self._ends_of(pending)
            if not merge.has_reached(ends):
                self.held.append(pending)
                continue
            if ends:
                yield Merged(ends, is_waiting=False)
            yield pending
        yield Merged({} if batch.final else self.ends(), is_waiting=not batch.final)

    def ends(self) -> dict[RawPartition, int]:
        """The offsets from which ticks come after the first held control."""
        return self._ends_of(self.held[0]) if self.held else {}

    def _ends_of(self, pending: PendingControl) -> dict[RawPartition, int]:
        ends = {}
        for place, offset in getattr(pending.control, "after", {}).items():
            topic, _, partition = place.partition(":")
            number = int(partition[:10]) if partition.isdecimal() else self._partition
            ends[topic, number] = min(max(offset, 0), _LAST_OFFSET)
        return ends

    def _runs(self, records: Mapping[str, list[Record]]) -> list[Run]:
        return [Run(topic, self._partition, own) for topic, own in records.items() if own]

    def _moved_steps(self, copies: Iterable[Record]) -> Iterator[list[Run] | PendingControl]:
        """The steps for the copies that `olsen repartition` wrote, which are in order already."""
        runs: list[Run] = []
        originals = filter(None, map(original_of, copies))
        for (topic, partition), group in itertools.groupby(originals, lambda each: each[:2]):
            records = [record for _, _, record in group]
            if topic == self._control:
                yield runs
                yield from map(read_control, records)
                runs = []
            else:
                runs.append(Run(topic, partition, records))
        yield runs


def read_control(record: Record) -> PendingControl:
    try:
        return PendingControl(record, msgspec.json.decode(record.value or b"", type=ControlMessage))
    except (ValueError, RecursionError) as error:
        return PendingControl(record, error)


def _take_before(
    unread: dict[str, list[Record]], ends: Mapping[str, int]
) -> dict[str, list[Record]]:
    taken = {}
    for topic in [topic for topic in unread if topic in ends]:
        count = bisect.bisect_left(unread[topic], ends[topic], key=attrgetter("offset"))
        taken[topic], unread[topic] = unread[topic][:count], unread[topic][count:]
    return taken
