"""The stage that notices one instrument on two partitions, which no single partition can."""

from collections.abc import Mapping

import msgspec

from pipeline.agents import metrics
from pipeline.agents.cleaning.turn import clock_text
from pipeline.agents.stage import Batch, Job, Outbox, Stage, Wiring
from pipeline.kafka.cluster import Cluster
from pipeline.kafka.topics import sightings_topic
from pipeline.wire.messages import Alert, Sighting, as_record


class Directory(Stage):
    """Remembers the partition on which each instrument was first seen."""

    name = "directory"

    @classmethod
    def wire(cls, job: Job, cluster: Cluster) -> Wiring:
        return Wiring([sightings_topic(cluster, job.prefix)], [cluster.topic(job.topic("alerts"))])

    def restore(self, state: Mapping[str, bytes]) -> None:
        self._homes = {name: int(partition) for name, partition in state.items()}
        self._unsaved: dict[str, bytes] = {}

    def process(self, batch: Batch, out: Outbox) -> None:
        for record in batch.records.get(self.job.topic("instruments"), ()):
            try:
                seen = msgspec.json.decode(record.value or b"", type=Sighting)
            except (ValueError, RecursionError):
                continue  # only workers write here, so this is a stray that nobody waits on
            home = self._homes.setdefault(seen.instrument, seen.partition)
            self._unsaved[seen.instrument] = b"%d" % home
            if home != seen.partition:
                detail = (
                    f"it arrives on partitions {home} and {seen.partition}, so two filters each "
                    "see a part of it; its producers must hash keys alike"
                )
                alert = Alert(
                    seen.instrument, "two_partitions", clock_text(batch.now), None, detail
                )
                out.send(self.job.topic("alerts"), [as_record(alert)])
                out.count(metrics.ALERTS.labels(alert.kind), 1)

    def save(self) -> dict[str, bytes]:
        unsaved, self._unsaved = self._unsaved, {}
        return unsaved
