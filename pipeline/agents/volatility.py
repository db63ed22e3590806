"""The stage that writes each instrument's volatility at every accepted tick."""

from collections.abc import Mapping

import numpy as np

from pipeline.agents.publishing import chosen_ticks, wire_through
from pipeline.agents.stage import Batch, Job, Outbox, Stage, Wiring
from pipeline.kafka.cluster import Cluster
from pipeline.operators.meters import Meters
from pipeline.ticks.accepted import ACCEPTED, Accepted
from pipeline.wire.rows import Volatility, encode_rows


class Measuring(Stage):
    """From PREFIX.realtime to PREFIX.volatility. Its table has an entry for each instrument."""

    name = "volatility"

    @classmethod
    def wire(cls, job: Job, cluster: Cluster) -> Wiring | None:
        is_on = job.settings.volatility.publish
        return wire_through(job, cluster, "realtime", cls.name) if is_on else None

    @classmethod
    def warm_up(cls, job: Job) -> None:
        Meters(job.settings).measure(Accepted(["X"], np.zeros(1, ACCEPTED)))

    def restore(self, state: Mapping[str, bytes]) -> None:
        self._meters = Meters(self.job.settings, state)

    def process(self, batch: Batch, out: Outbox) -> None:
        job = self.job
        accepted = chosen_ticks(batch, job.topic("realtime"), job.settings.volatility.publish)
        if accepted.names:
            rows = self._meters.measure(accepted)
            out.send(job.topic(self.name), encode_rows(Volatility, rows, "instrument"))

    def save(self) -> dict[str, bytes]:
        return self._meters.save()
