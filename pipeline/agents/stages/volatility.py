"""The stage that writes each instrument's volatility at every accepted tick."""

from collections.abc import Mapping

import numpy as np

from pipeline.agents.stage import Batch, Job, Outbox, Stage, Topology
from pipeline.agents.stages.derived import one_to_one, selected_ticks
from pipeline.kafka.cluster import Cluster
from pipeline.operators.meters import Meters
from pipeline.ticks.accepted import ACCEPTED, Accepted
from pipeline.wire.results.rows import Volatility, encode_rows


class VolatilityStage(Stage):
    """From PREFIX.realtime to PREFIX.volatility. Its table has an entry for each instrument."""

    name = "volatility"

    @classmethod
    def topology(cls, job: Job, cluster: Cluster) -> Topology | None:
        is_on = job.settings.volatility.publish
        return one_to_one(job, cluster, "realtime", cls.name) if is_on else None

    @classmethod
    def warm_up(cls, job: Job) -> None:
        Meters(job.settings).measure(Accepted(["X"], np.zeros(1, ACCEPTED)))

    def restore(self, state: Mapping[str, bytes]) -> None:
        self._meters = Meters(self.job.settings, state)

    def process(self, batch: Batch, out: Outbox) -> None:
        job = self.job
        accepted = selected_ticks(batch, job.topic("realtime"), job.settings.volatility.publish)
        if accepted.names:
            rows = self._meters.measure(accepted)
            out.send(job.topic(self.name), encode_rows(Volatility, rows, "instrument"))

    def save(self) -> dict[str, bytes]:
        return self._meters.save()
