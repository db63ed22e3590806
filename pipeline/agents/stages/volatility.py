"""The stage that writes each instrument's volatility at every accepted tick."""

from collections.abc import Mapping

import numpy as np

from pipeline.agents.stage import Batch, Job, Outbox, Stage, Topology
from pipeline.agents.stages.derived import verdicts_to
from pipeline.agents.stages.live_series import LiveSeries, warm_up_series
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
        return verdicts_to(job, cluster, "realtime", cls.name) if is_on else None

    @classmethod
    def warm_up(cls, job: Job) -> None:
        warm_up_series()
        Meters(job.settings).measure(Accepted(["X"], np.zeros(1, ACCEPTED)))

    def restore(self, state: Mapping[str, bytes]) -> None:
        self._meters = Meters(self.job.settings, state)
        self._series = LiveSeries(self.job, "realtime", self.job.settings.volatility.publish, state)

    def process(self, batch: Batch, out: Outbox) -> None:
        for series in self._series.process(batch, out):
            rows = self._meters.measure(series)
            out.send(self.job.topic(self.name), encode_rows(Volatility, rows, "instrument"))

    def save(self) -> dict[str, bytes]:
        return self._meters.save() | self._series.save()
