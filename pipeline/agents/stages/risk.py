"""The two stages that write each portfolio's value at risk."""

from collections.abc import Mapping, Sequence

import numpy as np

from pipeline.agents.stage import Batch, Job, Outbox, Stage, Topology
from pipeline.agents.stages.derived import Uptime, one_to_one
from pipeline.agents.stages.event_time_merge import EventTimeMerge
from pipeline.agents.stages.repartition import Repartition
from pipeline.kafka.cluster import Cluster
from pipeline.operators.portfolio import Portfolio
from pipeline.settings import Settings
from pipeline.ticks.accepted import ACCEPTED
from pipeline.wire.results.rows import Risk, encode_rows

_UPTIME, _MERGE, _COVARIANCE = "uptime", "lineup/", "covariance/"


class PortfolioRepartition(Repartition):
    """From PREFIX.realtime to PREFIX.portfolios."""

    name = "portfolios"

    @classmethod
    def groups(cls, settings: Settings) -> Mapping[str, Sequence[str]]:
        return {name: sorted(own.positions) for name, own in settings.portfolios.items()}


class RiskStage(Stage):
    """From PREFIX.portfolios to PREFIX.risk."""

    name = "risk"

    @classmethod
    def topology(cls, job: Job, cluster: Cluster) -> Topology | None:
        is_on = job.settings.portfolios
        return one_to_one(job, cluster, PortfolioRepartition.name, cls.name) if is_on else None

    @classmethod
    def warm_up(cls, job: Job) -> None:
        for name in job.settings.portfolios:
            Portfolio(job.settings, name).measure(np.zeros(1, ACCEPTED))

    def restore(self, state: Mapping[str, bytes]) -> None:
        self._state, self._uptime = state, Uptime(state.get(_UPTIME))
        self._portfolios: dict[str, tuple[EventTimeMerge, Portfolio]] = {}
        self._changed: set[str] = set()
        for name in self.job.settings.portfolios:
            if _MERGE + name in state:
                self._open(name)

    def process(self, batch: Batch, out: Outbox) -> None:
        now = self._uptime.read(batch, out)
        received = PortfolioRepartition.received(self.job, batch)
        for name in received:
            self._changed.add(name)
            if name not in self._portfolios:
                self._open(name)
        for name, (merge, portfolio) in self._portfolios.items():
            due = merge.advance(received.get(name), now, batch.final)
            if len(due):
                self._changed.add(name)
                out.has_changed_state = True
                rows = portfolio.measure(due)
                out.send(self.job.topic(self.name), encode_rows(Risk, rows, "portfolio"))

    def save(self) -> dict[str, bytes]:
        entries = {_UPTIME: self._uptime.save()}
        while self._changed:
            name = self._changed.pop()
            merge, portfolio = self._portfolios[name]
            entries |= {_MERGE + name: merge.save(), _COVARIANCE + name: portfolio.save()}
        return entries

    def _open(self, name: str) -> None:
        settings = self.job.settings
        portfolio = Portfolio(settings, name, self._state.get(_COVARIANCE + name))
        wait = settings.portfolios[name].wait_seconds
        merge = EventTimeMerge(portfolio.names, wait, self._state.get(_MERGE + name))
        self._portfolios[name] = merge, portfolio
