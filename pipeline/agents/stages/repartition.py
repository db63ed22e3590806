"""Bringing the accepted ticks of a group of instruments together, through one partition.

Ticks from several partitions have no order that could be repeated after a crash. Once they have
been written to one partition they have one for good. A stage that works on groups reads that
partition, and may put its ticks in time order with an `EventTimeMerge`.
"""

import abc
import glob
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import ClassVar

from pipeline.agents.stage import Batch, Job, Outbox, Stage, Topology
from pipeline.agents.stages.derived import verdicts_to
from pipeline.agents.stages.live_series import LiveSeries, warm_up_series
from pipeline.compiled import Array
from pipeline.kafka.cluster import Cluster
from pipeline.kafka.sending import BY_KEY, partition_of
from pipeline.settings import Settings
from pipeline.ticks.accepted import Accepted
from pipeline.wire.records import Record
from pipeline.wire.results.gathered import decode_gathered, encode_gathered


class Repartition(Stage):
    """Writes the market's series of each group to one partition of the topic PREFIX.NAME.

    A subclass gives a `name` and the `groups`. The stage that follows it calls `received`.
    """

    source: ClassVar[str] = "realtime"

    @classmethod
    @abc.abstractmethod
    def groups(cls, settings: Settings) -> Mapping[str, Sequence[str]]:
        """Each group's instruments, at least one. Without a group the stage is off."""

    @classmethod
    def received(cls, job: Job, batch: Batch) -> dict[str, Array]:
        """Each group's ACCEPTED ticks in a batch of the stage that follows, as they arrived.

        `member` counts in the group's instruments. What the settings no longer name is left out.
        """
        records: dict[bytes | None, list[Record]] = defaultdict(list)
        for record in batch.records.get(job.topic(cls.name), ()):
            records[record.key].append(record)
        return {
            group: decode_gathered(records[group.encode()]).of(members)
            for group, members in cls.groups(job.settings).items()
            if group.encode() in records
        }

    @classmethod
    def topology(cls, job: Job, cluster: Cluster) -> Topology | None:
        is_on = cls.groups(job.settings)
        return verdicts_to(job, cluster, cls.source, cls.name) if is_on else None

    @classmethod
    def warm_up(cls, job: Job) -> None:
        warm_up_series()

    def restore(self, state: Mapping[str, bytes]) -> None:
        names = {name for members in self.groups(self.job.settings).values() for name in members}
        self._series = LiveSeries(self.job, self.source, list(map(glob.escape, names)), state)

    def process(self, batch: Batch, out: Outbox) -> None:
        for series in self._series.process(batch, out):
            for group, members in self.groups(self.job.settings).items():
                frames = encode_gathered(group, Accepted(members, series.of(members)))
                out.send(self.job.topic(self.name), frames, self._partition_of(group))

    def save(self) -> dict[str, bytes]:
        return self._series.save()

    def _partition_of(self, group: str) -> int:
        """A group's partition, among those that the pipeline began with: its state cannot move."""
        if self.job.first_partitions is None:
            return BY_KEY
        return partition_of(
            group, self.job.first_partitions, self.job.settings.kafka.get("partitioner")
        )
