"""The stage that writes each instrument's consolidated price whenever it changes."""

from collections.abc import Mapping

import numpy as np
import polars as pl

from pipeline.agents.stage import Batch, Job, Outbox, Stage, Topology
from pipeline.agents.stages.derived import matching, verdict_records, verdicts_to
from pipeline.consolidation.consolidator import Consolidator
from pipeline.kafka.cluster import Cluster
from pipeline.ticks.accepted import ACCEPTED, Accepted
from pipeline.wire.results.accepted import decode_verdicts
from pipeline.wire.results.rows import Consolidated, encode_rows


class ConsolidatedStage(Stage):
    """From PREFIX.realtime to PREFIX.consolidated. Its table has an entry for each instrument."""

    name = "consolidated"

    @classmethod
    def topology(cls, job: Job, cluster: Cluster) -> Topology | None:
        is_on = job.settings.consolidated.publish
        return verdicts_to(job, cluster, "realtime", cls.name) if is_on else None

    @classmethod
    def warm_up(cls, job: Job) -> None:
        tick = Accepted(["X"], np.zeros(1, ACCEPTED)).beside({"price": [1.0], "accepted": [True]})
        Consolidator(job.settings).changes(tick)

    def restore(self, state: Mapping[str, bytes]) -> None:
        self._consolidator = Consolidator(self.job.settings, state)

    def process(self, batch: Batch, out: Outbox) -> None:
        records = verdict_records(self.job, batch, "realtime")
        if not records:
            return
        settings = self.job.settings
        ticks, _ = decode_verdicts(records, settings)
        names = matching(ticks["instrument"].unique(), settings.consolidated.publish)
        if names:
            rows = self._consolidator.changes(ticks.filter(pl.col("instrument").is_in(names)))
            rows = rows.filter(pl.col("seq") >= 0)  # the others only build up
            out.send(self.job.topic(self.name), encode_rows(Consolidated, rows, "instrument"))

    def save(self) -> dict[str, bytes]:
        return self._consolidator.save()
